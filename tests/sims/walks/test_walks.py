import jax
import numpy as np
import pytest
from scipy import stats

import diffjax as dj
from diffjax import sims
from diffjax.core.execution import programs
from diffjax.core.maths.sphere import hemisphere
from diffjax.sims import draws
from diffjax.sims.walks import setup, walker
from diffjax.sims.walks.encoding import Encoding

# One shape of table serves most tests, so that they share their compiled kernels.
B = np.linspace(1e-6, 3000, 100)
X = np.tile([1.0, 0, 0], (100, 1))
SPREAD = hemisphere(100)


def pulses(small=10, big=40, bvecs=X, **options):
    return dj.Acquisition(B, bvecs, small, big, **options)


def agree(sim, expected, slack=0.0):
    np.testing.assert_array_less(
        np.abs(sim.signal - expected), 3 * sim.standard_error + slack + 1e-7
    )


def test_free_water_decays_as_exp_minus_bd_with_the_predicted_error():
    sim = dj.simulate(sims.Free(), pulses(bvecs=SPREAD), diffusivity=2e-3, walkers=400_000)
    exact = np.exp(-B * 2e-3)
    agree(sim, exact, 5e-4)
    assert sim.standard_error[1:] == pytest.approx((1 - exact[1:] ** 2) / 800_000**0.5, rel=0.02)


def test_the_standard_error_is_the_spread_between_seeds():
    runs = [dj.simulate(sims.Free(), pulses(), walkers=1500, seed=seed) for seed in range(150)]
    spread = np.std([run.signal[20] for run in runs], ddof=1)
    assert spread == pytest.approx(runs[0].standard_error[20], rel=0.17)


@pytest.mark.parametrize("small", [1, 30])
@pytest.mark.parametrize("shape", ["cylinder", "sphere"])
def test_the_default_step_and_the_matrix_formalism_reproduce_misst(data, shape, small):
    name = f"misst_{shape}_signal_smalldelta_{small}ms_bigdelta_40ms_radius_5um.txt"
    published = np.loadtxt(data / "misst" / name)
    pore = sims.Cylinder(radius=5, axis=[0, 0, 1]) if shape == "cylinder" else sims.Sphere(5)
    sim = dj.simulate(pore, pulses(small), diffusivity=2e-3, walkers=100_000, seed=0)
    agree(sim, published, 0.002)
    assert (sim.leaked, sim.capped) == (0, 0)
    exact = sims.exact_signal(pore, pulses(small)[::9])
    assert exact == pytest.approx(published[::9], abs=0.002)
    assert (np.abs(sim.signal[::9] - exact) < 3 * sim.standard_error[::9] + 1e-7).all()


@pytest.mark.parametrize(
    "pore", [sims.Slab(8, [1, 2, 2]), sims.Cylinder(4, [-3, 1, 2]), sims.Sphere(6)], ids=repr
)
def test_turned_pores_match_the_matrix_formalism_in_every_direction(pore):
    acq = pulses(bvecs=SPREAD)
    agree(dj.simulate(pore, acq, walkers=40_000), sims.exact_signal(pore, acq), 5e-4)


def test_an_ellipsoid_reaches_the_narrow_pulse_limit():
    semiaxes, axis = np.array([2, 3, 4.0]), [1, 1, 0]
    pore = sims.Ellipsoid(semiaxes, axis)
    acq = dj.Acquisition(B * 6, SPREAD, 0, 30)
    sim = dj.simulate(pore, acq, diffusivity=3e-3, walkers=10_000)
    x = np.sqrt(acq.bvals / 30e3) * np.linalg.norm(SPREAD @ pore.frame.T * semiaxes, axis=1)
    x = np.maximum(x, 1e-3)
    agree(sim, (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2, 1e-3)
    assert pore.frame[2] == pytest.approx(np.array(axis) / 2**0.5)


@pytest.mark.parametrize(
    ("substrate", "walkers"), [(sims.Cylinder(5), 60_000), (sims.gamma_pack(), 8000)], ids=repr
)
def test_halving_the_step_changes_nothing_beyond_the_error(substrate, walkers):
    acq = pulses(3, 7) if substrate.periodic else pulses()
    coarse = dj.simulate(substrate, acq, walkers=walkers)
    fine = dj.simulate(substrate, acq, walkers=walkers, time_step=coarse.time_step / 2, seed=1)
    assert fine.steps == 2 * coarse.steps
    error = np.hypot(coarse.standard_error, fine.standard_error)
    assert (np.abs(coarse.signal - fine.signal) <= 3 * error).all()


@pytest.mark.parametrize(
    "pore",
    [sims.Slab(0.1), sims.Cylinder(0.05), sims.Sphere(3000), sims.Ellipsoid([1, 2, 30])],
    ids=repr,
)
def test_walls_hold_at_any_scale_through_several_reflections_a_step(pore):
    # Steps three times the radius.
    time = 1000 * (3 * pore.size) ** 2 / 12
    acq = dj.Acquisition(np.minimum(B, time**3), X, time / 2, time / 2)
    with pytest.warns(dj.DiffjaxWarning, match="too long for this substrate"):
        sim = dj.simulate(pore, acq, walkers=2048, steps=1000)
    assert sim.leaked == 0
    assert sim.capped < 200


def test_trajectories_stay_inside_fill_the_pore_and_give_the_signal():
    pore, acq = sims.Cylinder(5, [0, 1, 1]), pulses(bvecs=SPREAD)
    sim = dj.simulate(pore, acq, walkers=3000, trajectories=True)
    paths = sim.trajectories.astype(float)
    assert paths.shape == (3000, sim.steps + 1, 3)
    radii = np.linalg.norm(np.cross(paths, pore.axis), axis=-1)
    assert 4.999 < radii.max() < 5.0001
    assert stats.kstest(radii[:, -1] ** 2 / 25, "uniform").pvalue > 0.01
    t = (np.arange(sim.steps) + 0.5) * sim.time_step
    q = np.interp(t, [0, 10, 40, 50], [0, 1, 1, 0]) * np.sqrt(B[:, None] / 1e3 / (40 - 10 / 3))
    phase = np.einsum("nt,wtc,nc->nw", q, np.diff(paths, axis=1), SPREAD, optimize=True)
    assert np.cos(phase).mean(axis=1) == pytest.approx(sim.signal, abs=2e-3)


def test_a_walker_that_escapes_or_runs_out_of_flights_is_counted():
    class Porous(sims.walls.Quadric):
        def hit(self, x, d, region):
            hit = super().hit(x, d, region)
            return hit._replace(time=hit.time + 2, wall=hit.wall & False)

    class Broken(sims.Slab):
        def walls(self, step, starts):
            return Porous(**vars(super().walls(step, starts)))

    with pytest.warns(dj.DiffjaxWarning, match="leaked"):
        assert 600 < dj.simulate(Broken(5), pulses(), walkers=1000).leaked < 1000
    with pytest.warns(dj.DiffjaxWarning) as caught:
        sim = dj.simulate(sims.Cylinder(0.05), pulses(), walkers=100, steps=2)
    assert 150 < sim.capped <= 200
    assert any("cut short" in str(w.message) for w in caught)


def test_density_stays_uniform_across_a_permeable_wall_between_unequal_diffusivities():
    pore = sims.Cylinder(3, permeability=0.1, box=8)
    unequal = {"inside": 5e-4, "outside": 3e-3}
    sim = dj.simulate(pore, pulses(), diffusivity=unequal, walkers=20_000)
    volume = np.pi * 9 / 64
    assert sim.compartments["inside"].fraction == pytest.approx(volume, abs=0.011)
    assert sim.final_fractions["inside"] == pytest.approx(volume, abs=0.011)
    assert sim.leaked == 0
    # They do mix in this time, so a wrong rule would show.
    mixed = dj.simulate(pore, pulses(), diffusivity=unequal, walkers=5000, start="inside")
    assert mixed.final_fractions["inside"] == pytest.approx(volume, abs=0.03)


@pytest.mark.parametrize("kappa", [0.3, 1.0])
def test_a_stack_of_membranes_has_cricks_diffusivity(kappa):
    # Resistances add: 1 / D∞ = 1 / D + 1 / (κ a), for membranes a = 2 µm apart.
    stack = sims.Slab(2, [1, 0, 0], permeability=kappa, box=4)
    sim = dj.simulate(stack, pulses(8, 16), walkers=15_000)
    assert -np.log(sim.signal[10]) / B[10] == pytest.approx(1e-3 / (0.5 + 0.5 / kappa), rel=0.04)


def test_each_sealed_compartment_has_its_own_diffusivity_t2_and_signal():
    pore, acq = sims.Cylinder(3, box=8), pulses(bvecs=np.roll(X, 2, axis=1), echo_time=80)
    d, t2 = {"inside": 1e-3, "outside": 2e-3}, {"inside": 80, "outside": 40}
    sim = dj.simulate(pore, acq, diffusivity=d, t2=t2, walkers=10_000)
    for name, part in sim.compartments.items():
        agree(part, np.exp(-80 / t2[name] - B * d[name]), 2e-4)
    total = sum(part.fraction * part.signal for part in sim.compartments.values())
    assert sim.signal == pytest.approx(total)
    assert list(dj.simulate(pore, acq, walkers=100, start="outside").compartments) == ["outside"]


def test_t2_with_exchange_follows_the_two_site_equations():
    from scipy.linalg import expm

    kappa, echoes = 0.02, np.repeat([20.0, 60], 50)
    stack = sims.Slab(2, permeability=kappa, box=4)
    acq = dj.Acquisition(B * 1e-6, X, 5, 10, echo_time=echoes)
    sim = dj.simulate(
        stack,
        acq,
        t2={"inside": 15, "outside": 200},
        start="inside",
        walkers=4000,
        diffusivity=1e-3,
    )
    rates = kappa * np.array([[-1, 1], [1, -1]]) - np.diag([1 / 15, 1 / 200])
    agree(sim, [expm(rates * t)[:, 0].sum() for t in echoes], 2e-3)


def test_results_depend_on_the_seed_and_not_on_the_tiles(monkeypatch):
    def run(seed):
        return dj.simulate(sims.Free(), pulses(), walkers=3000, seed=seed).signal

    first = run(7)
    assert (run(7) == first).all()
    assert np.abs(run(8) - first).max() > 1e-3
    monkeypatch.setattr(setup, "_width", lambda walkers: 256)
    assert run(7) == pytest.approx(first, abs=1e-5)


def test_directions_are_uniform_and_independent_between_steps_and_walkers():
    key = draws.walker_keys(np.arange(4, dtype=np.uint32), np.arange(1024, dtype=np.uint32))
    u = np.array(jax.jit(draws.direction)(key, np.arange(1024)[:, None]), float)
    assert np.linalg.norm(u, axis=0) == pytest.approx(1, abs=1e-5)
    for axis in u:
        assert stats.kstest(axis.ravel(), "uniform", (-1, 2)).pvalue > 1e-3
    # Every correlation over any lag in steps and walkers, as standard normal numbers.
    spectra = np.fft.rfft2(u)
    for a, b in ((0, 0), (2, 2), (0, 1), (0, 2)):
        scores = np.fft.irfft2(spectra[a] * spectra[b].conj()).ravel()[1:] * 3 / 1024
        assert np.abs(scores).max() < 6
        assert scores.std() == pytest.approx(1, abs=0.01)


def test_other_sizes_steps_walkers_and_seeds_do_not_compile_again(monkeypatch):
    dj.simulate(sims.Cylinder(5), pulses(), walkers=100)
    driver_misses = programs._program.cache_info().misses
    monkeypatch.setattr(walker, "walk_tile", lambda *a: pytest.fail("traced again"))
    dj.simulate(sims.Cylinder(3, [1, 1, 1]), pulses(4, 21, SPREAD), walkers=5000, seed=3, t2=50)
    dj.simulate(sims.Cylinder(7), pulses(), diffusivity=1e-3, walkers=70, steps=2001)
    assert programs._program.cache_info().misses == driver_misses


def kernel_arguments(substrate, walkers=1000, steps=None):
    encoding = Encoding.of(sims.pgse(pulses()))
    plan = setup.WalkPlan.of(substrate, encoding, 2e-3, None, walkers, 0, steps, None)
    mix, profiles = encoding.sample(plan.steps)
    shared = (plan.walk(profiles), mix.reshape(100, -1), np.zeros(100, np.int32))
    return shared, np.array([[0], [1]], np.int32), np.int32(1)


@pytest.mark.parametrize(
    "substrate",
    [
        sims.Free(),
        sims.Ellipsoid([2, 3, 4], permeability=0.1, box=10),
        sims.swell(sims.gamma_pack(), 3)[-1],
        sims.tubes([[0, 0, 0], [0, 0, 9]], 2, permeability=0.1),
    ],
    ids=lambda substrate: type(substrate).__name__,
)
def test_the_kernel_lowers_for_cuda_and_tpu_at_full_precision(substrate):
    export = jax.export.export(jax.jit(walker.signal_kernel), platforms=["cuda", "tpu"])
    text = export(*kernel_arguments(substrate)).mlir_module()
    assert "callback" not in text
    assert "f64" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_the_kernels_working_memory_does_not_grow_with_steps_or_walkers():
    def scratch(**sizes):
        program = jax.jit(walker.signal_kernel).lower(*kernel_arguments(sims.Free(), **sizes))
        return program.compile().memory_analysis().temp_size_in_bytes

    assert scratch(walkers=10**9, steps=200_000) <= 1.05 * scratch(walkers=1000, steps=100) < 2**22


def test_float64_gives_the_same_walk():
    single = dj.simulate(sims.Slab(8, [1, 0, 0]), pulses(), walkers=2000)
    with jax.enable_x64():
        double = dj.simulate(sims.Slab(8, [1, 0, 0]), pulses(), walkers=2000)
    assert double.settings["precision"] == "float64"
    assert double.signal == pytest.approx(single.signal, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diffusivity": 2e-9}, "m²/s"),
        ({"diffusivity": 2}, "µm²/ms"),
        ({"diffusivity": {"inside": 1e-3}}, "outside, inside"),
        ({"t2": 0.08}, "seconds"),
        ({"start": "outside"}, "box"),
        ({"start": "between"}, "everywhere"),
        ({"walkers": 0}, "walkers"),
        ({"steps": 10, "time_step": 1}, "not both"),
        ({"trajectories": True, "walkers": 10**7}, "GB"),
        ({"acq": dj.Acquisition(B, X)}, "small_delta"),
        ({"acq": dj.Acquisition(B, X, 0.01, 0.04)}, "in s, not in ms"),
        ({"substrate": "cylinder"}, "substrate"),
    ],
)
def test_bad_requests_are_refused_with_their_cause(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.simulate(**{"substrate": sims.Cylinder(5), "acq": pulses()} | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sims.Cylinder(5e-6), "looks like m"),
        (lambda: sims.Sphere(-1), "positive"),
        (lambda: sims.Cylinder(5, [0, 0, 0]), "axis"),
        (lambda: sims.Sphere(5, box=9), "no room"),
        (lambda: sims.Slab(5, permeability=-1), "permeability"),
        (lambda: sims.hexagonal_pack(1, 0.91), "0.9069"),
        (lambda: sims.CylinderPack([[0, 0], [0.1, 0]], [1, 2], 20), "overlap"),
    ],
)
def test_bad_substrates_are_refused_with_their_cause(make, message):
    with pytest.raises(dj.InputError, match=message):
        make()
