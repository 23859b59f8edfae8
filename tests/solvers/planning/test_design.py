import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm, uniform
from truth import ONE_SHELL, magnitude, table

import diffjax as dj
from diffjax.solvers import Scanner, draw_tissues, electrostatic
from diffjax.solvers.planning import search

# As many tissues in every test, so that they share their kernels.
NOISE, TISSUE = dj.Gaussian(0.02), {"d": np.full(30, 1e-3)}


class Ball(dj.Model):
    parameters = (dj.Amplitude(), dj.Scalar("d", 0, 3e-3))

    def signal(self, p, acq):
        return p["s0"] * jnp.exp(-acq.bvals * p["d"])


class Stick(dj.Model):
    parameters = (dj.Amplitude(), dj.Scalar("d", 0, 3e-3), dj.Axis("v"))

    def signal(self, p, acq):
        return p["s0"] * jnp.exp(-acq.bvals * p["d"] * (acq.bvecs @ p["v"]) ** 2)


def relative_sd(b, references, weighted, d=1e-3):
    return 0.02 / (b * d) * np.sqrt(1 / references + np.exp(2 * b * d) / weighted)


def plan(tissue=TISSUE, **options):
    return dj.design(Ball(), tissue, **{"noise": NOISE, "targets": "d"} | options)


def test_one_diffusivity_has_the_known_optimum_and_needs_one_shell():
    """b·d solves (x − 1) eˣ = 1, and the shell gets eˣ times the references' share."""
    x = brentq(lambda x: (x - 1) * np.exp(x) - 1, 1, 2)
    design = plan(current=ONE_SHELL)
    assert design.bvals == pytest.approx([1000 * x], abs=15)
    assert (design.references, design.counts) == (15, (55,))
    assert design.value == pytest.approx(relative_sd(design.bvals[0], 15, 55), rel=1e-4)
    assert design.gain == pytest.approx(relative_sd(1000, 6, 64) / design.value, rel=1e-4)
    assert f"a gain of {design.gain:.2f}x" in str(design)
    assert design.acq.describe() == f"15 at b=0, 55 at b={design.bvals[0]:.0f}"
    assert design.acq.bvals[0] == 0
    assert np.diff(np.flatnonzero(design.acq.is_b0)).max() <= 5


def test_the_limits_hold_and_other_values_compile_nothing(caplog):
    plan(measurements=70)
    with jax.log_compiles():
        design = plan(
            {"d": TISSUE["d"] / 2}, minutes=7, repetition_time=6000, max_b=1234, references=25
        )
    assert "Compiling" not in caplog.text
    assert (design.references, design.counts, design.bvals) == (25, (45,), (1234,))
    assert "at the limit" in str(design)


def test_d_optimality_is_half_at_zero_and_half_at_one_over_d():
    design = plan(measurements=70, shells=1, targets=None, criterion="D", current=ONE_SHELL)
    assert (design.references, design.counts) == (35, (35,))
    assert design.bvals == pytest.approx([1000], abs=10)
    assert design.gain == pytest.approx((35 * 35 / (6 * 64)) ** 0.25, rel=1e-3)


def test_a_weighted_a_criterion_over_a_population_beats_every_whole_allocation():
    tissues = draw_tissues(Ball(), {"d": uniform(2e-4, 2.6e-3)}, 30)
    d = tissues["d"]
    options = {"targets": {"d": 3, "s0": 1}, "criterion": "A", "equal_shells": True}
    design = plan(tissues, measurements=70, shells=2, **options)

    def value(bvals, each):
        b, n = np.array([0, *bvals]), np.array([70 - 2 * each, each, each])
        x = np.outer(d, b)
        rows = np.stack([np.exp(-x), x * np.exp(-x)], axis=-1)
        variance = np.linalg.inv(np.einsum("n,tni,tnj->tij", n, rows, rows))
        return 0.02 * np.sqrt((variance[:, 0, 0] + 3 * variance[:, 1, 1]) / 4).mean()

    assert design.counts[0] == design.counts[1]
    assert design.value == pytest.approx(value(design.bvals, design.counts[0]), rel=1e-3)
    pairs = itertools.combinations_with_replacement(range(200, 3001, 200), 2)
    assert design.value < 1.0001 * min(value(p, n) for p in pairs for n in range(20, 35))


def test_the_t2_loss_lowers_the_best_b_as_a_direct_search_finds():
    def echo_time(b):
        def short(delta):
            return (2.6752e8 * 0.03 * delta) ** 2 * (delta * 2 / 3 + 0.02) * 1e-6 - b

        return 1e3 * (2 * brentq(short, 0, 1) + 0.04)

    def value(b, references):
        return relative_sd(b, references, 70 - references) * np.exp((echo_time(b) - 80) / 40)

    scanner = Scanner(gradient=30, t2=40, echo_time=80)
    design = plan(shells=1, scanner=scanner, current=ONE_SHELL)
    (b,) = design.bvals
    assert b < 950
    assert design.acq.echo_time == pytest.approx(echo_time(b), rel=1e-4)
    assert design.value == pytest.approx(value(b, design.references), rel=1e-3)
    assert design.value < 1.001 * min(
        value(b, n) for b in range(300, 2000, 20) for n in range(9, 30)
    )
    assert design.current.value == pytest.approx(value(1000, 6), rel=1e-3)


@pytest.mark.slow
def test_tuned_directions_gather_along_a_known_axis():
    tissue = {"d": 2e-3, "v": [0, 0, 1]}
    options = {"noise": NOISE, "targets": "d", "shells": 1, "measurements": 30}
    even, tuned = (dj.design(Stick(), tissue, directions=d, **options) for d in ("even", "tuned"))
    # With the axis known, the best is one b along it; across it a stick gives references.
    least = min(relative_sd(639, n, 30 - n, 2e-3) for n in range(1, 30))
    assert least < tuned.value < 1.05 * least < 0.85 * even.value


def test_a_fit_gives_the_tissues_the_noise_and_the_present_table():
    d = np.where(np.arange(400) < 200, 6e-4, 2e-3)
    signals = magnitude(500 * np.exp(-np.outer(d, ONE_SHELL.bvals)), 5)
    signals[:50] = 0
    fit = dj.fit(Ball(), signals, ONE_SHELL, noise=dj.Gaussian(5))
    design = dj.design(Ball(), fit, targets="d", mask=d < 1e-3, count=30)
    assert design.bvals == pytest.approx([1278 / 0.6], rel=0.02)
    assert design.current.value == pytest.approx(relative_sd(1000, 6, 64, 6e-4) / 2, rel=0.02)


def test_tissues_that_nothing_determines_are_left_out_or_refused():
    s0 = np.where(np.arange(30) < 4, 0, 1)
    design = plan({"d": 1e-3, "s0": s0}, measurements=70)
    assert design.value == pytest.approx(plan(measurements=70).value, rel=1e-4)
    assert "Left out 4 tissues" in str(design)
    with pytest.raises(dj.InputError, match="no protocol determines d"):
        plan(TISSUE | {"s0": 0}, measurements=70)
    with pytest.raises(dj.InputError, match="cannot tell apart s0, d"):
        plan(directions=electrostatic(70), shells=1, references=0)
    assert np.isinf(plan(current=table(0, (1000, electrostatic(70)))).gain)


def test_drawn_tissues_keep_to_their_ranges_and_their_angle():
    model = dj.models.DualTensor()
    wide = {"ad": norm(1e-3, 5e-4), "rd1": norm(8e-4, 5e-4), "rd2": 3e-4, "f1": uniform(0, 1)}
    tissues = draw_tissues(model, wide | {"f_iso": uniform(0, 1), "angle": 50}, 2000)
    assert ((tissues["rd1"] > 0) & (tissues["ad"] > np.maximum(tissues["rd1"], 3e-4))).all()
    assert (tissues["f1"] + tissues["f_iso"]).max() < 1
    np.testing.assert_allclose((tissues["v1"] * tissues["v2"]).sum(1), np.cos(np.radians(50)))
    for v in (tissues["v1"], tissues["v2"]):
        np.testing.assert_allclose(v.T @ v / 2000, np.eye(3) / 3, atol=0.025)
    with pytest.raises(dj.InputError, match="check the units"):
        draw_tissues(Ball(), {"d": norm(1, 0.1)})


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_search_lowers_for_accelerators(platform, monkeypatch):
    calls = {}
    for name in ("prepare", "tabulate", "descend"):
        kernel = getattr(search, name)

        def spy(*arguments, kernel=kernel):
            calls[kernel.__wrapped__] = arguments
            return kernel(*arguments)

        monkeypatch.setattr(search, name, spy)
    plan(measurements=70)
    assert len(calls) == 3
    for kernel, arguments in calls.items():
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        leaves, tree = jax.tree.flatten(arrays)

        def flat(leaves, kernel=kernel, tree=tree, rest=rest):
            return jax.tree.leaves(kernel(*eqx.combine(tree.unflatten(leaves), rest)))

        exported = jax.export.export(jax.jit(flat), platforms=[platform])(leaves)
        assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measurements": None}, "give the number of measurements"),
        ({"measurements": 12, "shells": 2}, "too few"),
        ({"measurements": 60.5}, "whole number"),
        ({"minutes": 10}, "either the measurements"),
        ({"measurements": None, "minutes": 10, "repetition_time": 4}, "in ms"),
        ({"max_b": 3}, "in s/mm²"),
        ({"targets": "fa"}, "fa cannot be a target"),
        ({"targets": "s0", "fixed": ["s0"]}, "s0 cannot be a target"),
        ({"criterion": "D"}, "takes no targets"),
        ({"directions": np.eye(3)}, "number of shells"),
        ({"directions": np.ones((9, 3)), "shells": 2, "references": 1}, "make 19 measurements"),
        ({"noise": None}, "give the noise"),
        ({"mask": [True]}, "from a fit"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(dj.InputError, match=message):
        plan(**{"measurements": 70} | options)
