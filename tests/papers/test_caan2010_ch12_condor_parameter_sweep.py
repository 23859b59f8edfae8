"""Caan (2010), chapter 12: a classifier's error over its number of principal components."""

import os

import dask
import distributed
import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline

import diffjax as dj
from diffjax.cohort.engine import Call, Cluster, connect

LABELS = np.repeat([0, 1], [24, 34])


def study():
    """The groups differ along the fourth principal component alone."""
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((58, 300)) * np.r_[30, 25, 20, 3, np.ones(296)]
    scores[:, 3] += 15 * LABELS

    def prepare(train):
        centred = scores - scores[train].mean(axis=0)
        return centred @ np.linalg.svd(centred[train], full_matrices=False)[2].T

    def error(components, train, test, prepared, seed):
        x = prepared[:, :components]
        found = LinearDiscriminantAnalysis().fit(x[train], LABELS[train]).predict(x[test])
        return {
            "error": np.mean(found != LABELS[test]),
            "draw": np.random.default_rng(seed).random(),
        }

    return scores, prepare, error


def test_the_sweep_finds_the_components_with_one_svd_in_each_fold(cluster, tmp_path):
    (scores, prepare, error), folds = study(), []
    options = {"grid": {"components": range(1, 9)}, "labels": LABELS, "repeats": 3}
    result = dj.sweep(error, prepare=lambda train: folds.append(train) or prepare(train), **options)
    assert len(folds) == 15 and {LABELS[train].sum() for train in folds} == {27, 28}
    assert result.mean["error"][:3].min() > 0.25 > 0.08 > result.mean["error"][3:].max()
    assert result.best("error")["components"] >= 4
    assert (
        not np.ptp(result.values["draw"], axis=0).any() and len(set(result.values["draw"][0])) == 15
    )

    for train, ours in zip(folds, result.values["error"][1]):
        peer = make_pipeline(PCA(2, svd_solver="full"), LinearDiscriminantAnalysis())
        test = np.setdiff1d(range(58), train)
        assert 1 - peer.fit(scores[train], LABELS[train]).score(
            scores[test], LABELS[test]
        ) == pytest.approx(ours)

    spread = dj.sweep(error, prepare=prepare, scheduler=cluster, **options)
    assert (
        spread.save(tmp_path / "a.csv").read_text() == result.save(tmp_path / "b.csv").read_text()
    )


def test_an_interrupted_sweep_resumes_and_an_error_costs_one_call(tmp_path):
    def score(a, b, seed):
        with (tmp_path / "calls").open("a") as calls:
            calls.write("x")
        if (tmp_path / "calls").stat().st_size == 5:
            raise KeyboardInterrupt
        return np.random.default_rng(seed).random() + 1 / (a - b)

    options = {"grid": {"a": [2, 3], "b": [0, 1, 2]}, "repeats": 2}
    with pytest.raises(KeyboardInterrupt):
        dj.sweep(score, output=tmp_path / "kept", **options)
    with pytest.warns(dj.DiffjaxWarning, match="2 of 12 calls failed.*ZeroDivisionError"):
        resumed = dj.sweep(score, output=tmp_path / "kept", **options)
        # Three were kept; the third had failed, and the fifth was cut short.
        assert (tmp_path / "calls").stat().st_size == 5 + 9
        np.testing.assert_array_equal(
            resumed.values["value"], dj.sweep(score, **options).values["value"]
        )
    assert list(resumed.errors) == [(2, 0), (2, 1)] and resumed.best() == {"a": 3, "b": 0}


def test_a_call_that_kills_its_workers_is_given_up_alone(cluster, tmp_path):
    def risky(x):
        if x == 2 or (x == 4 and not (tmp_path / "4").exists()):
            with (tmp_path / str(x)).open("a") as deaths:
                deaths.write("x")
            os._exit(1)
        return x

    with pytest.warns(dj.DiffjaxWarning, match="1 of 6 calls failed.*killed every worker"):
        result = dj.sweep(risky, {"x": range(6)}, scheduler=cluster)
    np.testing.assert_array_equal(result.mean["value"], [0, 1, np.nan, 3, 4, 5])
    assert 2 <= (tmp_path / "2").stat().st_size <= 4
    cluster.wait_for_workers(2, timeout=300)  # the dead are replaced


def test_a_worker_that_is_slow_to_start_again_is_not_dropped(tmp_path):
    def dies_once():
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return "done"

    hasty = {"distributed.deploy.lost-worker-timeout": "10ms"}
    with dask.config.set(hasty), connect(workers=1) as engine:
        assert list(engine.run([Call(dies_once, ())])) == [(0, "done")]


def test_the_wait_ends_when_no_worker_comes_back():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    options |= {"protocol": "tcp", "scheduler_port": 0}
    with (
        distributed.Client(n_workers=0, processes=False, **options) as client,
        pytest.warns(dj.DiffjaxWarning, match="no workers yet"),
        pytest.raises(dj.InputError, match="did not come back"),
    ):
        list(Cluster(client, patience=0.1).run([Call(int, ())]))
