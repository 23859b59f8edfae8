import numpy as np
import pytest

import diffjax as dj
from diffjax import sims

B = np.linspace(0, 300, 100)
X = np.tile([1.0, 0, 0], (100, 1))


def powers(pack, points):
    """The power of each point with respect to each cylinder, by brute force."""
    apart = (points[..., None, :2] - pack.centres + pack.box / 2) % pack.box - pack.box / 2
    return (apart**2).sum(axis=-1) - pack.radii**2


@pytest.mark.parametrize(("count", "shape"), [(30, 6.91), (100, 2.3), (100, 50), (1000, 6.91)])
def test_random_packs_reach_seven_tenths_without_contact(count, shape):
    for seed in range(3):
        pack = sims.gamma_pack(count, 0.7, shape=shape, scale=1 / shape, seed=seed)
        assert np.pi * (pack.radii**2).sum() / pack.box.prod() == pytest.approx(0.7)
        distances = np.sqrt(np.maximum(powers(pack, pack.centres) + pack.radii**2, 0))
        np.fill_diagonal(distances, np.inf)
        assert (distances > pack.radii + pack.radii[:, None]).all()


@pytest.mark.parametrize(
    ("pack", "conductivity"),
    # Rayleigh's series for the conductivity of a lattice of insulating cylinders.
    [
        (sims.square_pack(1, 0.6), 1 - 1.2 / (1.6 - 0.305827 * 0.6**4 - 0.013362 * 0.6**8)),
        (sims.hexagonal_pack(1, 0.7), 1 - 1.4 / (1.7 - 0.075422 * 0.7**6)),
    ],
    ids=["square", "hexagonal"],
)
def test_water_between_lattices_has_rayleighs_tortuosity(pack, conductivity):
    acq = dj.Acquisition(B, np.tile(np.eye(3)[:2], (50, 1)), 4, 12)
    sim = dj.simulate(pack, acq, start="outside", walkers=12_000)
    apparent = -np.log(sim.signal[20:40]) / B[20:40] / 2e-3
    assert apparent.mean() == pytest.approx(conductivity / (1 - pack.fraction), rel=0.03)
    assert (sim.leaked, sim.capped) == (0, 0)


@pytest.mark.filterwarnings("ignore:a step of")
@pytest.mark.slow
def test_no_walker_changes_cylinder_at_any_moment_even_with_long_steps():
    pack = sims.swell(sims.gamma_pack())[-1]
    sim = dj.simulate(pack, dj.Acquisition(B, X, 40, 60), walkers=4096, steps=250, trajectories=256)
    power = powers(pack, sim.trajectories.astype(float))
    regions = np.where(power.min(axis=-1) < 0, power.argmin(axis=-1), -1)
    assert (regions == regions[:, :1]).all()
    assert sim.leaked == 0
    assert sim.compartments["inside"].fraction == pytest.approx(pack.fraction, abs=0.022)


def test_walls_hold_far_from_the_origin_of_a_large_pack():
    rows = np.indices((150, 150)).reshape(2, -1).T * 2.2
    pack = sims.CylinderPack(rows, 1, 330)
    acq = dj.Acquisition(B * 10, X, 2, 4)
    sim = dj.simulate(pack, acq, walkers=4096)
    assert (sim.leaked, sim.capped) == (0, 0)
    inside = sim.compartments["inside"]
    error = np.abs(inside.signal[-1] - sims.exact_signal(sims.Cylinder(1), acq[-1]))
    assert error < 3 * inside.standard_error[-1]


def test_the_grid_of_a_larger_pack_lists_hardly_more_cylinders_in_a_cell():
    small, large = (sims.gamma_pack(n).walls(0.3, ()).near.shape[1] for n in (100, 2000))
    assert large <= small + 1 <= 5


@pytest.mark.slow
def test_density_stays_uniform_between_permeable_abutting_cylinders():
    pack = sims.swell(sims.gamma_pack(permeability=0.3))[5]
    unequal = {"inside": 5e-4, "outside": 2e-3}
    sim = dj.simulate(pack, dj.Acquisition(B, X, 2, 4), diffusivity=unequal, walkers=6000)
    assert sim.final_fractions["inside"] == pytest.approx(pack.fraction, abs=0.016)
    assert sim.leaked == 0
