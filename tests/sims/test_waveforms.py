import numpy as np
import pytest

import diffjax as dj
from diffjax import sims
from diffjax.core.maths.sphere import hemisphere
from diffjax.sims.walks.encoding import Encoding

GAMMA = 2.6751525e8


def test_a_camino_scheme_gives_back_its_own_gradient_strengths(data):
    path = data / "camino-cylinders" / "schemefile_hcp_wu_minn.scheme1"
    waveform = sims.pgse(dj.io.load_table(path))
    rows = np.loadtxt(path, skiprows=1)
    assert np.linalg.norm(waveform.gradient[:, 1], axis=1) == pytest.approx(rows[:, 3] * 1e3, 1e-3)
    assert waveform.echo_time == pytest.approx(65.3)


def test_ramps_follow_the_textbook_b_value():
    strength = sims.pgse(dj.Acquisition([2000], [[0, 1, 0]], 12, 30), ramp=2).gradient.max() / 1e3
    small, big, ramp = 12e-3, 30e-3, 2e-3
    time = small**2 * (big - small / 3) - small * ramp**2 / 6 + ramp**3 / 30
    assert (GAMMA * strength) ** 2 * time / 1e6 == pytest.approx(2000)


def test_cosine_oscillations_follow_the_textbook_b_value():
    waveform = sims.ogse(dj.Acquisition([0, 300], [[0, 0, 0], [1, 0, 0]], 20, 25), 100)
    strength = waveform.gradient.max() / 1e3
    assert (GAMMA * strength / (200 * np.pi)) ** 2 * 20e-3 / 1e6 == pytest.approx(300, rel=0.005)
    assert waveform.bvals == pytest.approx([0, 300])


def winding(count):
    """Gradients that turn in three dimensions, each differently."""
    t = (np.arange(40) + 0.5) / 40
    waves = np.cos(np.pi * np.arange(1, 5)[:, None] * t)
    mix = np.random.default_rng(0).normal(size=(count, 3, 4))
    return sims.Waveform((mix @ waves).swapaxes(1, 2), 1.0).with_bvals(
        np.linspace(500, 2000, count)
    )


THREE = dj.Acquisition([200, 800, 2000], hemisphere(3), 20, 24)


@pytest.mark.parametrize(
    "waveform",
    [
        sims.pgse(THREE, ramp=4),
        sims.ogse(THREE, 100),
        sims.ogse(THREE, [50, 100, 150], "sine"),
        winding(3),
        sims.pgse(dj.Acquisition(THREE.bvals, THREE.bvecs, [0.05, 5, 20], [3, 50, 20])),
    ],
    ids=["ramps", "cosine", "sines", "winding", "three timings"],
)
def test_any_waveform_matches_the_matrix_formalism(waveform):
    pore = sims.Cylinder(6, [1, 0, 0.2])
    sim = dj.simulate(pore, waveform, walkers=20_000)
    error = np.abs(sim.signal - sims.exact_signal(pore, waveform))
    assert (error < 3 * sim.standard_error + 5e-4).all()


def test_the_matrix_formalism_treats_a_ramp_as_a_fine_staircase():
    ramped = sims.pgse(dj.Acquisition([3000], [[1, 0, 0]], 6, 14), ramp=5)
    t = (np.arange(500) + 0.5) * 0.05
    shape = np.interp(t, [0, 5, 6, 11, 14, 19, 20, 25], [0, 1, 1, 0, 0, -1, -1, 0])
    stairs = sims.Waveform(shape[:, None] * ramped.gradient[0, 1], 0.05)
    for pore in (sims.Sphere(5), sims.Slab(6, [1, 0, 0])):
        assert sims.exact_signal(pore, ramped) == pytest.approx(
            sims.exact_signal(pore, stairs), 1e-4
        )


def test_a_walk_keeps_one_profile_for_each_shape_however_many_measurements():
    def profiles(waveform):
        encoding = Encoding.of(waveform)
        mix, table = encoding.sample(2000)
        b = ((mix @ table) ** 2).sum(axis=(1, 2)) * encoding.duration / 2000 * 1e3
        assert b == pytest.approx(waveform.bvals, rel=1e-3)
        return len(table)

    b, g = np.linspace(100, 3000, 600), hemisphere(600)
    assert profiles(sims.pgse(dj.Acquisition(b, g, 10, 40))) == 1
    assert profiles(sims.pgse(dj.Acquisition(b, g, 10, np.repeat([20, 30, 40], 200)))) == 3
    assert profiles(winding(600)) == 4
    assert profiles(sims.pgse(dj.Acquisition(b, g, 10, np.linspace(20, 40, 600)))) < 40


def test_references_alone_give_one():
    sim = dj.simulate(sims.Free(), dj.Acquisition([0, 5, 0], np.zeros((3, 3)), 0, 0), walkers=10)
    assert (sim.signal == 1).all()


def test_bad_waveforms_are_refused_and_a_step_that_misses_one_warns():
    with pytest.raises(dj.InputError, match="refocusing"):
        sims.Waveform(np.ones((10, 3)), 1)
    with pytest.raises(dj.InputError, match="whole number"):
        sims.ogse(THREE, 60)
    with pytest.raises(dj.InputError, match="overlap"):
        sims.pgse(THREE, ramp=5)
    with pytest.raises(dj.InputError, match="n x segments x 3"):
        sims.Waveform(np.zeros((3, 10)), 1)
    with pytest.warns(dj.DiffjaxWarning, match="miss .* b-value"):
        dj.simulate(sims.Free(), sims.ogse(THREE, 500), walkers=10, steps=50)
