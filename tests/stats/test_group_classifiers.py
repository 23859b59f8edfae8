import subprocess
import sys

import numpy as np
import pytest
from groups import labels, smooth_noise
from sklearn.metrics import balanced_accuracy_score
from sklearn.utils.estimator_checks import check_estimator

import diffjax as dj

GROUP = labels(20, 24)
PATIENT = GROUP == "patient"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("PcaLda", {}),
        ("Shaving", {"components": 2, "fraction": 0.75}),
        ("Thresholding", {"components": 2, "threshold": 0.2}),
        ("Pruning", {"misses": 10}),
        ("KernelFisher", {"components": 2, "width": 4.0}),
        ("FisherPair", {}),
    ],
)
def test_scikit_learns_own_checks(name, settings):
    check_estimator(getattr(dj.stats, name)(**settings))


@pytest.mark.parametrize("method", ["pca-lda", "shaving", "thresholding", "pruning"])
def test_a_planted_drop_is_found_with_its_sign(method):
    maps = smooth_noise(np.random.default_rng(0), (44, 12, 12))
    maps[PATIENT, 2:7, 2:7] -= 3
    settings = {"min_size": 4} if method in ("shaving", "thresholding") else {}
    options = {"maps": maps, "settings": settings, "repeats": 1, "folds": 3}
    found = dj.stats.classify({"group": GROUP}, "group", method, **options)
    weights, scores = found.maps["weights"], found.tables["scores"]["score"]
    assert found.record["error"] < 0.1 and weights[2:7, 2:7].min() == -1
    assert 1 - found.record["error"] == pytest.approx(balanced_accuracy_score(PATIENT, scores > 0))


@pytest.mark.parametrize("name", ["PcaLda", "Shaving", "Thresholding"])
def test_nothing_is_learnt_from_the_subjects_that_are_held_out(name):
    """In noise so rich that any leak would classify perfectly."""
    rng, model = np.random.default_rng(1), getattr(dj.stats, name)()
    noise = rng.normal(size=(5, 44, 300))
    errors = [dj.stats.cross_validate(model, x, GROUP, folds=3, repeats=1).error for x in noise]
    assert np.mean(errors) == pytest.approx(0.5, abs=0.11)  # three standard errors


def test_permutations_tell_a_difference_from_a_confound():
    rng = np.random.default_rng(2)
    age = rng.normal(size=44) + 2 * PATIENT
    x = np.outer(age, np.ones(30)) + rng.normal(size=(44, 30))
    options = {"maps": x, "settings": {"components": 2}, "repeats": 1, "permutations": 40}
    table = {"group": GROUP, "age": age}
    assert dj.stats.classify(table, "group", **options).record["p"] == 1 / 40
    assert dj.stats.classify(table, "group", covariates="age", **options).record["p"] > 0.1


def test_all_else_works_without_the_extras(tmp_path):
    script = """
import sys
sys.modules["sklearn"] = sys.modules["distributed"] = sys.modules["dask"] = None
import diffjax as dj
from diffjax.stats import *
linear_model({"x": [1, 2, 3, 4], "y": [1, 3, 2, 5]}, "x", maps="y", permutations=0)
try:
    dj.stats.Shaving
except dj.InputError as error:
    print(error)
from diffjax.cli import main
open("t.csv", "w").write("subject,dwi\\n1,a.nii\\n")
assert main("stats classify t.csv --test group -o a".split()) == 2
assert main("cohort run t.csv --workers 2 -o b".split()) == 2
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.returncode == 0 and "pip install scikit-learn" in done.stdout, done.stderr
    first, second = done.stderr.splitlines()[-2:]
    assert "pip install scikit-learn" in first and "pip install distributed" in second
