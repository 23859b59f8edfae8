import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from truth import TWO_SHELLS, poses, table, zeppelin

import diffjax as dj
from diffjax.core.maths import harmonics
from diffjax.core.maths.sphere import hemisphere
from diffjax.models import Mixture, Noddi
from diffjax.models import compartments as c
from diffjax.models.base.restricted import apparent_diffusivity
from diffjax.models.dispersion import Bingham, Harmonics, Powder, Watson

V, W, _ = poses(1)[0]
ACQ = table(1, *((b, np.vstack([V, W, hemisphere(6)])) for b in (300, 1000, 3000, 10_000, 50_000)))
TIMED = dj.Acquisition(ACQ.bvals, ACQ.bvecs, 10, 30, echo_time=np.linspace(50, 90, len(ACQ)))

# Dense quadrature: Gauss-Legendre in z times the trapezoid rule around it.
_z, _weights = special.roots_legendre(200)
_turn = np.arange(200) * np.pi / 200
POINTS = np.stack(
    np.broadcast_arrays(
        *(np.outer(np.sqrt(1 - _z**2), f(_turn)) for f in (np.cos, np.sin)), _z[:, None]
    ),
    -1,
).reshape(-1, 3)
WEIGHTS = np.repeat(_weights, 200) / 400


def spread(density, ad, rd):
    weight = WEIGHTS * density
    return weight @ zeppelin(ACQ, ad, rd, POINTS) / weight.sum()


def signal(compartment, acq=ACQ, **tissue):
    model = Mixture(only=compartment)
    return jax.jit(lambda tissue: model({"s0": 1} | tissue, acq))(tissue)


ODI = np.array([0.02, 0.05, 0.1, 0.3, 0.6, 1])
KAPPA = 1 / np.tan(np.pi / 2 * ODI)


@pytest.mark.parametrize("rd", [0, 5e-4])
def test_watson_matches_dense_quadrature(rd):
    expected = [spread(np.exp(k * (POINTS @ V) ** 2), 2e-3, rd) for k in KAPPA]
    found = signal(Watson(c.Zeppelin(2e-3, rd, V)), odi=ODI)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_bingham_matches_dense_quadrature():
    fanning = np.array([0, 0.5, 0.9, 1])
    expected = [
        [spread(np.exp(k * ((POINTS @ V) ** 2 + f * (POINTS @ W) ** 2)), 2e-3, 0) for f in fanning]
        for k in KAPPA
    ]
    found = signal(Bingham(c.Stick(2e-3, V)), odi=ODI[:, None], fanning=fanning, fan_axis=W)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_powder_and_harmonics_match_dense_quadrature():
    inner = c.Zeppelin(2e-3, 1e-4)
    np.testing.assert_allclose(signal(Powder(inner)), spread(1, 2e-3, 1e-4), atol=1e-6)
    sh = np.random.default_rng(0).normal(0, 0.1, 44)
    density = harmonics.basis(POINTS, 8) @ [(4 * np.pi) ** -0.5, *sh]
    found = signal(Harmonics(inner, 8), sh=sh)
    np.testing.assert_allclose(found[1:], spread(density, 2e-3, 1e-4)[1:], atol=1e-4)
    assert found[0] == pytest.approx(1, abs=1e-4)


def test_noddis_hindered_part_averages_the_tensor_as_its_authors_do():
    density = WEIGHTS * np.exp(KAPPA[2] * (POINTS @ V) ** 2)
    scatter = POINTS.T * density @ POINTS / density.sum()
    hindered = 1.7e-3 * (0.4 * np.eye(3) + 0.6 * scatter)
    outside = np.exp(-ACQ.bvals * np.einsum("ni,ij,nj->n", ACQ.bvecs, hindered, ACQ.bvecs))
    tissue = 0.6 * spread(density / WEIGHTS, 1.7e-3, 0) + 0.4 * outside
    found = Noddi()({"s0": 1, "ndi": 0.6, "odi": 0.1, "f_iso": 0.2, "v1": V}, ACQ)
    np.testing.assert_allclose(found, 0.8 * tissue + 0.2 * np.exp(-3e-3 * ACQ.bvals), atol=1e-4)


def test_dispersed_and_restricted_derivatives_match_differences():
    model = Mixture(fa=Watson(c.Cylinder()), fb=Bingham(c.Stick(), "odi"), fc=c.Sphere())
    chart = dj.models.Chart(model)
    with jax.enable_x64(True):

        @jax.jit
        def both(u, direction):
            x, anchors = chart.encode(chart.draw(u))

            def predict(x):
                return model.signal(chart.decode(x, anchors), TIMED)

            ends = jax.vmap(predict)(x + 1e-6 * jnp.stack([direction, -direction]))
            return jax.jvp(predict, (x,), (direction,))[1], (ends[0] - ends[1]) / 2e-6

        for seed in range(5):
            rng = np.random.default_rng(seed)
            exact, numeric = both(rng.uniform(0.05, 0.9, len(chart)), rng.normal(size=len(chart)))
            np.testing.assert_allclose(exact, numeric, atol=1e-4)


@pytest.mark.parametrize("small_delta", [1, 30])
@pytest.mark.parametrize("shape", ["cylinder", "sphere"])
def test_restriction_matches_misst_at_low_b(data, shape, small_delta):
    name = f"misst_{shape}_signal_smalldelta_{small_delta}ms_bigdelta_40ms_radius_5um.txt"
    acq = dj.Acquisition(np.linspace(1e-6, 3000, 100), np.tile(W, (100, 1)), small_delta, 40)
    found = signal(c.Cylinder(2e-3, 5, V) if shape == "cylinder" else c.Sphere(2e-3, 5), acq)
    np.testing.assert_allclose(found[:10], np.loadtxt(data / "misst" / name)[:10], atol=3e-4)


@pytest.mark.parametrize("shape", ["cylinder", "sphere"])
def test_restriction_matches_our_simulator(shape):
    acq = dj.Acquisition([300, 1000], [W, (V + W) / 2**0.5], 8, 20)
    substrate, compartment = {
        "cylinder": (dj.sims.Cylinder(radius=4, axis=V), c.Cylinder(2e-3, 4, V)),
        "sphere": (dj.sims.Sphere(radius=4), c.Sphere(2e-3, 4)),
    }[shape]
    walk = dj.simulate(substrate, acq, diffusivity=2e-3, walkers=20_000, seed=0)
    assert (np.abs(signal(compartment, acq) - walk.signal) < 3 * walk.standard_error + 1e-3).all()


def test_restriction_keeps_its_limits_in_float32():
    short, long = (dj.Acquisition([1000], [V], *times) for times in ((0.001, 2000), (100, 200)))
    # Narrow pulses far apart see the pore's size; long ones, motional narrowing.
    assert apparent_diffusivity("cylinder", 2e-3, 5, short)[0] == pytest.approx(25 / 4 / 2e6, 1e-3)
    assert apparent_diffusivity("sphere", 2e-3, 5, short)[0] == pytest.approx(25 / 5 / 2e6, 1e-3)
    narrowed = 7 / 48 / (2 * 100 * (200 - 100 / 3)) / 1e3
    assert apparent_diffusivity("cylinder", 2e-3, 1, long)[0] == pytest.approx(narrowed, 3e-3)


@pytest.mark.parametrize(("mean", "shape"), [(0.5, 2), (3, 8), (5, 25)])
def test_gamma_cylinders_weigh_each_radius_by_its_area(mean, shape):
    radii = np.linspace(0.01, 25, 1500)
    each = signal(c.Cylinder(1.5e-3, "radius", V), TIMED, radius=radii)
    weight = stats.gamma.pdf(radii, shape, scale=mean / shape) * radii**2
    expected = integrate.trapezoid(weight[:, None] * each, axis=0) / integrate.trapezoid(weight)
    found = signal(c.GammaCylinders(1.5e-3, axis=V), TIMED, radius=mean, shape=shape)
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_a_mixture_shares_names_and_takes_constants_and_ties():
    model = Mixture(
        f_in=c.T2(c.Stick("d")),
        f_ex=c.Zeppelin("d", lambda p: p["d"] * p["f_ex"]),
        f_rest=c.Blend(0.25, c.Dot(), c.Ball(3e-3)),
    )
    assert [kind.name for kind in model.parameters] == [
        "s0",
        "f_in",
        "f_ex",
        "f_rest",
        "d",
        "v1",
        "t2",
    ]
    expected = 0.5 * np.exp(-TIMED.echo_time / 70) * zeppelin(ACQ, 2e-3, 0, V)
    expected += 0.3 * zeppelin(ACQ, 2e-3, 6e-4, V) + 0.05 + 0.15 * np.exp(-3e-3 * ACQ.bvals)
    tissue = {"s0": 1, "f_in": 0.5, "f_ex": 0.3, "d": 2e-3, "v1": V, "t2": 70}
    np.testing.assert_allclose(model(tissue, TIMED), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Mixture(f=c.Ball(3.0)), "far outside its range"),
        (lambda: Mixture(a=c.Ball("x"), b=c.Sphere(radius="x")), "x is declared both"),
        (lambda: Mixture(a=c.Ball), "takes compartments"),
        (lambda: Watson(c.Ball()), "stick, zeppelin or cylinder"),
        (lambda: signal(c.T2(c.Dot()), t2=50), "echo time"),
        *(
            (
                lambda name=name: dj.fit(dj.models.NAMED[name](), TWO_SHELLS.bvals, TWO_SHELLS),
                "--small-delta",
            )
            for name in ("charmed", "axcaliber", "axon-radius", "sandi")
        ),
    ],
)
def test_mistakes_name_their_cause(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
