"""Hall and Alexander (2008), "A tissue model of white matter undergoing tissue swelling"."""

import numpy as np
import pytest
from scipy import stats

import diffjax as dj
from diffjax import sims

# The paper gives no sequence. This one measures across the fibres and then along them.
ACQ = dj.Acquisition(
    [3000] * 5, [[1, 0, 0], [0, 1, 0], [0.6, 0.8, 0], [0.8, -0.6, 0], [0, 0, 1]], 12, 20
)


@pytest.fixture(scope="module")
def stages():
    return sims.swell(sims.gamma_pack(100, 0.7))


def test_the_corrected_gamma_parameters_fill_the_papers_box_to_seven_tenths():
    pack = sims.gamma_pack(2000, 0.7)
    assert stats.kstest(pack.radii, "gamma", (6.91, 0, 0.2331)).pvalue > 0.01
    assert pack.box[0] * np.sqrt(100 / 2000) == pytest.approx(36.5, rel=0.02)


def test_cylinders_grow_by_volume_and_stop_at_a_right_angle(stages):
    first = stages[0].radii
    assert (stages[1].radii - first) / first**2 == pytest.approx(0.02 / first.mean())
    stopped = np.zeros(100, bool)
    for now, after in zip(stages, stages[1:]):  # noqa: RUF007
        for i, j, apart in zip(*now.contacts):
            # Half the chord, by Heron's formula, subtends 45° where it is r / √2.
            a, b, c = now.radii[i], now.radii[j], np.linalg.norm(apart)
            half = np.sqrt((a + b + c) * (b + c - a) * (a + c - b) * (a + b - c)) / (2 * c)
            stopped[[i, j]] |= half > min(a, b) / 2**0.5
        assert ((after.radii == now.radii) == stopped).all()
    assert 20 < stopped.sum() < 100


def test_abutment_spreads_into_a_barrier_and_the_volume_counts_overlaps_once(stages):
    assert (stages[0].abutting, stages[0].percolates) == (0, False)
    assert [pack.percolates for pack in stages].index(True) in (2, 3, 4)
    last = stages[-1]
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (40_000, 1, 2)) * last.box
    apart = (points - last.centres + last.box / 2) % last.box - last.box / 2
    covered = (np.linalg.norm(apart, axis=-1) < last.radii).any(axis=1).mean()
    assert last.fraction == pytest.approx(covered, abs=0.005)
    assert np.pi * (last.radii**2).sum() / last.box.prod() > covered + 0.015


def test_the_analytic_models_inside_is_the_signal_of_its_cylinders():
    # The phase is Gaussian in the limit of weak gradients.
    pack, acq = sims.square_pack(4, 0.5), dj.Acquisition([100], [[1, 0, 0]], 12, 20)
    inside = (sims.hall_signal(pack, acq) - 0.5 * np.exp(-100 * 2e-3 * 0.5)) / 0.5
    assert 1 - inside == pytest.approx(1 - sims.exact_signal(sims.Cylinder(4), acq), rel=1e-3)


def test_simulation_and_model_agree_before_contact_and_part_afterwards(stages):
    excess = []
    for pack in (stages[0], stages[5]):
        sim, model = dj.simulate(pack, ACQ, walkers=4096), sims.hall_signal(pack, ACQ)
        assert sim.leaked == 0
        assert model[4] == pytest.approx(np.exp(-6))
        assert sim.signal[4] == pytest.approx(np.exp(-6), abs=3 * sim.standard_error[4])
        excess.append((sim.signal - model)[:4].mean())
    assert abs(excess[0]) < 0.035
    assert excess[1] > max(0.035, excess[0] + 0.05)
