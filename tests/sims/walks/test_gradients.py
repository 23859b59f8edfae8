import jax
import numpy as np
import pytest

import diffjax as dj
from diffjax import sims
from diffjax.core.maths.sphere import hemisphere

DIRECTIONS = [[1, 0, 0], [0, 1, 0], [1, 0, 0], [0.8, 0, 0.6]]


def table(small, big):
    return dj.Acquisition([500, 1500, 3000, 1000], DIRECTIONS, small, big)


def slope(function, x):
    return (function(1.001 * x) - function(0.999 * x)) / (0.002 * x)


def exact_slopes(kind, acq, radius, d):
    return (
        slope(lambda r: sims.exact_signal(kind(r), acq, diffusivity=d), radius),
        slope(lambda x: sims.exact_signal(kind(radius), acq, diffusivity=x), d),
    )


@pytest.fixture(scope="module")
def walk():
    return sims.record(sims.Cylinder(5), table(10, 30), walkers=200_000)


@pytest.mark.parametrize(("radius", "d"), [(5.0, 2e-3), (5.4, 1.8e-3)])
@pytest.mark.parametrize("timing", [(10, 30), (20, 20)])
def test_gradients_in_radius_and_diffusivity_match_the_matrix_formalism(walk, timing, radius, d):
    acq = table(*timing)

    def signal(radius, d):
        return walk.signal(acq, radius=radius, diffusivity=d)

    exact = sims.exact_signal(sims.Cylinder(radius), acq, diffusivity=d)
    assert np.asarray(signal(radius, d)) == pytest.approx(exact, abs=0.005)
    slopes = jax.jacfwd(signal, (0, 1))(radius, d)
    for ours, theirs in zip(slopes, exact_slopes(sims.Cylinder, acq, radius, d)):
        assert np.asarray(ours) == pytest.approx(theirs, rel=0.05)


@pytest.mark.parametrize("timing", [(1, 40), (2, 20), (3, 30)])
def test_gradients_hold_for_short_pulses_where_the_diffusivity_hardly_matters(timing):
    acq = table(*timing)
    walk = sims.record(sims.Cylinder(5), acq)
    slopes = jax.jacfwd(lambda r, d: walk.signal(acq, radius=r, diffusivity=d), (0, 1))(5.0, 2e-3)
    for ours, theirs in zip(slopes, exact_slopes(sims.Cylinder, acq, 5, 2e-3)):
        assert np.asarray(ours) == pytest.approx(theirs, rel=0.05)


@pytest.mark.slow
def test_the_spectrum_adds_no_bias_where_walkers_are_of_two_kinds_or_a_pore_is_oblique():
    acq = table(3, 12)
    for substrate, start in (
        (sims.square_pack(3, 0.6), "everywhere"),
        (sims.Ellipsoid([2, 3, 8], [1, 1, 1]), None),
    ):
        sim = dj.simulate(substrate, acq, start=start, walkers=40_000, seed=1)
        signal = sims.record(substrate, acq, start=start, walkers=40_000).signal(acq)
        assert (np.abs(signal - sim.signal) < 4.5 * sim.standard_error).all()


def test_the_gradient_in_the_waveform_matches_the_matrix_formalism(walk):
    t = (np.arange(20) + 0.5) / 20
    modes = np.cos(np.pi * np.arange(1, 4)[:, None] * t)

    def waveform(weights):
        return sims.Waveform((weights @ modes)[:, None] * np.array([0.8, 0.6, 0]), 2.0)

    weights = np.array([50.0, 80, -60])
    ours = jax.grad(lambda w: walk.signal(waveform(w))[0])(weights)
    steps = [(weights + step, weights - step) for step in 0.05 * np.eye(3)]
    exact = [[sims.exact_signal(sims.Cylinder(5), waveform(w))[0] for w in pair] for pair in steps]
    assert np.asarray(ours) == pytest.approx(-np.diff(exact)[:, 0] / 0.1, rel=0.05)


def test_the_gradient_in_b_is_finite_at_references_and_right_elsewhere(walk):
    def signal(b):
        return walk.signal(dj.Acquisition(b, DIRECTIONS, 10, 30)).sum()

    b = np.array([0, 1500, 3000, 1000.0])
    ours = np.asarray(jax.grad(signal)(b))
    exact = slope(
        lambda k: sims.exact_signal(sims.Cylinder(5), dj.Acquisition(k * b, DIRECTIONS, 10, 30)), 1
    )
    assert np.isfinite(ours).all()
    assert ours * b == pytest.approx(exact, rel=0.03)


def test_a_recorded_walk_refuses_what_it_cannot_give(walk):
    with pytest.raises(dj.InputError, match="headroom"):
        walk.signal(table(10, 30), radius=3)
    assert np.isnan(jax.jit(lambda r: walk.signal(table(10, 30), radius=r))(3.0)).all()
    leaky = sims.record(sims.Slab(9, permeability=0.1), table(1, 2), walkers=10, modes=8)
    with pytest.raises(dj.InputError, match="permeable"):
        leaky.signal(table(1, 2), scale=1.1)
    with pytest.raises(dj.InputError, match="record"):
        jax.grad(lambda d: dj.simulate(sims.Free(), table(1, 2), diffusivity=d).signal[0])(2e-3)


def test_a_recorded_walk_in_free_space_is_exact():
    free = sims.record(sims.Free(), table(10, 30), walkers=10)
    signal = np.asarray(free.signal(table(5, 20), diffusivity=1e-3))
    assert signal == pytest.approx(np.exp(-table(5, 20).bvals * 1e-3), rel=1e-5)


SHELLS = dj.Acquisition(
    np.repeat([0, 1000, 3000], [4, 18, 18]),
    np.r_[np.zeros((4, 3)), hemisphere(36)[::2], hemisphere(36)[1::2]],
    10,
    30,
)


@pytest.fixture(scope="module")
def model():
    return sims.simulated_model(sims.Cylinder(1, [1, 0, 0]), SHELLS, radius=(3, 9), walkers=50_000)


@pytest.mark.slow
def test_the_models_gradients_match_the_matrix_formalism(model):
    def signal(radius, d):
        return model({"s0": 1, "radius": radius, "d": d, "v": [0, 0, 1]}, table(10, 30))

    slopes = jax.jit(jax.jacfwd(signal, (0, 1)))(5.0, 2e-3)
    for ours, theirs in zip(slopes, exact_slopes(sims.Cylinder, table(10, 30), 5, 2e-3)):
        assert np.asarray(ours) == pytest.approx(theirs, rel=0.05)


@pytest.mark.slow
def test_fitting_a_simulated_cylinder_recovers_its_radius_as_well_as_the_bound_allows(model):
    axis = np.array([2, -1, 2]) / 3
    sim = dj.simulate(sims.Cylinder(6, axis), SHELLS, diffusivity=1.7e-3, seed=1)
    noise = dj.Rician(0.01)
    fit = dj.fit(model, noise.sample(0, np.tile(sim.signal, (200, 1))), SHELLS, noise=noise)
    assert fit.maps["radius"].mean() == pytest.approx(6, rel=0.015)
    assert fit.maps["d"].mean() == pytest.approx(1.7e-3, rel=0.015)
    assert np.abs(fit.maps["v"] @ axis).min() > 0.999
    bound = dj.crlb(model, {"radius": 6, "d": 1.7e-3, "v": axis}, SHELLS, noise=noise)
    assert fit.maps["radius"].std() == pytest.approx(float(bound.sd["radius"]), rel=0.2)


@pytest.mark.slow
def test_a_protocol_can_be_designed_for_the_radius(model):
    noise, tissue = dj.Rician(0.02), {"radius": 4, "d": 2e-3, "v": [0, 0, 1]}
    low = dj.Acquisition(SHELLS.bvals / 3, SHELLS.bvecs, 10, 30)
    options = {"targets": "radius", "max_b": 3000, "shells": 2, "starts": 1}
    better = dj.design(model, tissue, noise=noise, current=low, **options).acq
    before, after = (dj.crlb(model, tissue, a, noise=noise).sd["radius"] for a in (low, better))
    assert after < 0.7 * before


@pytest.mark.slow
def test_the_model_refuses_measurements_beyond_its_table(model):
    for acq in (table(3, 30), dj.Acquisition(SHELLS.bvals * 2, SHELLS.bvecs, 10, 30)):
        with pytest.raises(dj.InputError, match="beyond"):
            model.check(acq)
    assert np.isnan(model({"s0": 1, "radius": 1, "d": 2e-3, "v": [0, 0, 1]}, table(10, 30))).all()


@pytest.mark.parametrize("kind", ["sphere", "slab", "spheroid"])
@pytest.mark.slow
def test_models_of_other_shapes_hold_between_the_timings_they_were_given(kind):
    make = {
        "sphere": lambda size, axis: sims.Sphere(size),
        "slab": lambda size, axis: sims.Slab(2 * size, axis),
        "spheroid": lambda size, axis: sims.Ellipsoid([size, size, 2 * size], axis),
    }[kind]
    span = table([5, 5, 12, 12], [15, 25, 15, 25])
    model = sims.simulated_model(
        make(1, [0, 1, 0]), span, radius=(5, 8), diffusivity=(1e-3, 2e-3), walkers=8000
    )
    acq, axis = table(8, 20), [0.6, 0, 0.8]
    tissue = {"s0": 1, "radius": 6, "d": 1.5e-3} | ({} if kind == "sphere" else {"v": axis})
    sim = dj.simulate(make(6, axis), acq, diffusivity=1.5e-3, walkers=32_000, seed=1)
    assert (np.abs(model(tissue, acq) - sim.signal) < 7 * sim.standard_error).all()
