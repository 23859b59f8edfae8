"""How well a classifier tells two groups apart, in subjects that it has never seen."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import stats

from diffjax.core.checks import check_whole
from diffjax.core.errors import InputError, dims
from diffjax.core.execution import one_blas_thread, progress_bar
from diffjax.core.extras import require
from diffjax.stats import discriminant, relabel
from diffjax.stats.discriminant import Labels


def sklearn(module: str) -> Any:
    return require(f"sklearn.{module}", "Classification", "scikit-learn")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Held-out scores, positive for the second class, and what follows from them.

    Attributes:
        error, sd: The mean of the two classes' error rates, and its spread over the repeats.
        interval: Binomial 95% limits of the error. Folds share subjects, so they are too narrow to
            serve as a test.
        auc: The area under the ROC curve, within the folds if each holds both classes.
        p: The share of relabellings, the true one included, with no more error.
    """

    scores: Float[np.ndarray, "repeat subject"]
    error: float
    sd: float
    interval: tuple[float, float]
    sensitivity: float
    specificity: float
    auc: float
    p: float | None

    def __repr__(self) -> str:
        return f"Validation({self.summary()})"

    def summary(self) -> str:
        low, high = self.interval
        return (
            f"balanced error {self.error:.1%} ({low:.0%} to {high:.0%}), sensitivity "
            f"{self.sensitivity:.0%}, specificity {self.specificity:.0%}, AUC {self.auc:.2f}"
        ) + ("" if self.p is None else f", p = {self.p:.3g}")


def scores_of(fitted: Any, x: np.ndarray) -> np.ndarray:
    if hasattr(fitted, "decision_function"):
        return fitted.decision_function(x)
    if hasattr(fitted, "predict_proba"):
        return fitted.predict_proba(x)[:, 1] - 0.5
    return fitted.predict(x) - 0.5


def held_out_scores(estimator: Any, x: np.ndarray, y: Labels, tested: np.ndarray) -> np.ndarray:
    return scores_of(sklearn("base").clone(estimator).fit(x, y.astype(int)), tested)


def adjusted(x: np.ndarray, covariates: np.ndarray, train: Any) -> np.ndarray:
    """The features less their fit to the covariates, as learnt from the training subjects."""
    if not covariates.size:
        return x
    centred = covariates - covariates[train].mean(0)
    return x - centred @ (np.linalg.pinv(centred[train]) @ x[train])


@one_blas_thread
def cross_validate(
    estimator: Any,
    x: Float[ArrayLike, "subject feature"],
    y: Any,
    *,
    covariates: Float[ArrayLike, "subject covariate"] | None = None,
    folds: int = 5,
    repeats: int = 10,
    permutations: int = 0,
    alpha: float = 0.05,
    seed: int = 0,
    progress: bool = True,
) -> Validation:
    """Repeated stratified cross-validation of any scikit-learn classifier of two classes.

    Args:
        covariates: Regressed out of the features, within each training fold.
        folds: As many as the subjects, or more, leaves one out at a time.
        permutations: Runs of the whole procedure that give `p`, the true labelling included.
        alpha: A warning says if `p` could never reach this.
    """
    check_whole("folds", folds, 2)
    check_whole("repeats", repeats, 1)
    check_whole("permutations", permutations, 0)
    features, (classes, codes) = np.asarray(x), np.unique(y, return_inverse=True)
    given = np.zeros((len(codes), 0)) if covariates is None else np.asarray(covariates, float)
    if features.ndim != 2 or {len(features), len(given)} != {len(codes)} or len(classes) != 2:
        raise InputError(
            f"x needs a row for each subject, and y two classes; x is {dims(features.shape)}, and "
            f"y has {len(codes)} subjects in {len(classes)}"
        )
    if (smaller := np.bincount(codes).min()) - -(-smaller // folds) < 2:
        raise InputError(f"a group of {smaller} is too small to train on in {folds} folds")
    truth, given = codes == 1, given.reshape(len(codes), given.size // len(codes))
    draws = relabel.shuffles(truth * 1.0, None, max(permutations, 1), seed)
    if permutations:
        least = (1 + (draws.exact and 2 * truth.sum() == len(truth))) / len(draws.values)
        relabel.warn_if_out_of_reach([], least, alpha, draws.exact)

    def run(labels: Labels, advance: Callable[[int], None]) -> tuple[np.ndarray, list[Any]]:
        rounds = list(discriminant.partitions(labels, folds, repeats, relabel.generator(seed)))
        scores = np.zeros((len(rounds), len(labels)))
        for row, splits in zip(scores, rounds):
            for train, test in splits:
                own = adjusted(features, given, train)
                row[test] = held_out_scores(estimator, own[train], labels[train], own[test])
                advance(1)
        return scores, [
            (row[test], labels[test]) for row, s in zip(scores, rounds) for _, test in s
        ]

    fits = len(truth) if folds >= len(truth) else folds * repeats
    with progress_bar("Validating" if progress else None, fits * len(draws.values)) as advance:
        scores, parts = run(truth, advance)
        null = [
            discriminant.balanced_error(labels, run(labels, advance)[0].T).mean()
            for labels in draws.values[1:] > 0
        ]
    errors = discriminant.balanced_error(truth, scores.T)
    error = float(errors.mean())
    if folds > smaller:
        parts = [(row, truth) for row in scores]
    return Validation(
        scores,
        error,
        float(errors.std()),
        discriminant.error_interval(error, truth),
        float(np.mean(scores[:, truth] > 0)),
        float(np.mean(scores[:, ~truth] <= 0)),
        float(np.mean([_auc(*part) for part in parts])),
        float(np.mean(np.array([error, *null]) <= error + 1e-12)) if permutations else None,
    )


def _auc(scores: np.ndarray, y: Labels) -> float:
    return (stats.rankdata(scores)[y].mean() - (y.sum() + 1) / 2) / (~y).sum()


@one_blas_thread
def component_sweep(
    x: Float[ArrayLike, "subject feature"],
    y: Any,
    *,
    folds: int = 5,
    repeats: int = 10,
    seed: int = 0,
) -> dict[str, np.ndarray]:
    """The error of PCA/LDA on the leading components (`forward`) and on the trailing ones.

    It shows where the signal lies. Its minimum is no estimate of the error.
    """
    classes, codes = np.unique(y, return_inverse=True)
    if len(classes) != 2 or np.ndim(x) != 2 or np.shape(x)[0] != len(codes):
        raise InputError("x needs a row for each subject, and y two classes")
    gram, truth = discriminant.gram_of(np.asarray(x, np.float64)), codes == 1
    rounds = discriminant.partitions(truth, folds, repeats, relabel.generator(seed))
    splits = [split for some in rounds for split in some]
    forward, backward = (
        discriminant.component_errors(gram, truth, splits, b) for b in (False, True)
    )
    return {"components": 1 + np.arange(len(forward)), "forward": forward, "backward": backward}
