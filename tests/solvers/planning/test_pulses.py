"""Design over pulse timings, and the named models in `crlb`."""

import json

import numpy as np
import pytest

import diffjax as dj
from diffjax.cli import main
from diffjax.cli.options.planning import TissueOptions
from diffjax.models import NAMED, Mixture, compartments
from diffjax.models.base.restricted import apparent_diffusivity
from diffjax.solvers import Scanner
from diffjax.solvers.precision.tissues import with_typical

SPHERES = Mixture(cells=compartments.Sphere(2e-3, "radius"))
SCANNER = Scanner(80, t2=60, echo_time=60, gap=8, overhead=10)


def plan(**options):
    options = {"scanner": SCANNER, "targets": "radius", "measurements": 60} | options
    return dj.design(SPHERES, {"radius": 5}, noise=dj.Gaussian(0.02), timings="free", **options)


@pytest.mark.slow
def test_one_shell_of_spheres_is_as_good_as_the_best_of_a_grid(tmp_path):
    small, between, strength = np.meshgrid(np.arange(2, 50), np.arange(8, 60, 2), [40, 60, 80])
    small, big = small.ravel(), (small + between).ravel()
    b = (267.515 * strength.ravel() * small) ** 2 * (big - small / 3) / 1e9
    grid = dj.Acquisition(b, np.tile([1, 0, 0], (len(b), 1)), small, big)
    rates = [apparent_diffusivity("sphere", 2e-3, radius, grid) for radius in (4.95, 5, 5.05)]
    low, middle, high = b * np.array(rates)
    # With the best share of references, sd(ln S/S0) = σ (1 + 1/E) / √n.
    sigma = 0.02 * np.exp((big + small + 10 - 60) / 60)
    relative = sigma * (1 + np.exp(middle)) / 60**0.5 / ((high - low) / 0.1) / 5

    design = plan(shells=1)
    assert design.value == pytest.approx(relative.min(), rel=0.01)
    (shell,) = design.record()["shells"]
    assert 79 < shell["gradient"] <= 80
    assert shell["small_delta"] == pytest.approx(small[relative.argmin()], abs=2)
    assert shell["big_delta"] - shell["small_delta"] >= 8 - 1e-6
    assert design.acq.echo_time[0] >= shell["big_delta"] + shell["small_delta"] + 10 - 1e-6
    assert f"{shell['small_delta']:.1f}" in str(design)

    design.save(tmp_path / "new")
    saved = dj.io.load_table(tmp_path / "new.scheme")
    np.testing.assert_allclose(saved.big_delta, design.acq.big_delta, rtol=1e-6)
    np.testing.assert_allclose(saved.bvals, design.acq.bvals, rtol=1e-5)
    assert max(plan(shells=1, max_b=1000).bvals) <= 1000


def test_timings_need_a_scanner():
    with pytest.raises(dj.InputError, match="--gradient"):
        plan(scanner=None)


@pytest.mark.parametrize("name", ["ivim", "noddi", "sandi"])
@pytest.mark.slow
def test_the_command_bounds_a_named_model_as_finite_differences_do(name, tmp_path, capsys):
    b = np.repeat([0, 50, 150, 700, 1500, 3000, 5000, 9000], 12)
    acq = dj.Acquisition(b, dj.solvers.electrostatic([12] * 8), 6, 15)
    dj.io.save_table(acq, tmp_path / "a", "camino")
    model = NAMED[name]()
    tissue = with_typical(model, {}) | {"s0": 1.0}
    axis = {"v1": [0, 0, 1]} if name == "noddi" else {}
    command = f"crlb {name} {tmp_path / 'a.scheme'} --snr 50 --noise gaussian --json"
    assert main((command + " --fix v1=0,0,1" * bool(axis)).split()) == 0
    bounds = json.loads(capsys.readouterr().out)["bounds"]

    steps = np.kron(np.eye(len(tissue)), [[1], [-1]]) * 0.01
    moved = {key: value * (1 + steps[:, i]) for i, (key, value) in enumerate(tissue.items())}
    signals = np.asarray(model(moved | axis, acq), np.float64)
    slopes = (signals[::2] - signals[1::2]) / 0.02
    relative = np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T))) / 50
    ours = [bounds[key]["sd"] / value for key, value in tissue.items()]
    np.testing.assert_allclose(ours, relative, rtol=0.03)


@pytest.mark.parametrize("name", NAMED)
def test_every_named_model_has_a_typical_tissue_for_the_commands(name):
    model = NAMED[name]()
    tissues, _, _, description = TissueOptions(snr=30).build(model)
    assert set(tissues) == {kind.name for kind in model.parameters} and "SNR 30" in description
