"""A classification study, from the subjects table to the error and the discriminating map."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from diffjax.core.checks import choose
from diffjax.core.errors import InputError
from diffjax.core.options import refuse
from diffjax.io.csv import column_key
from diffjax.io.subjects import Subjects
from diffjax.stats import design
from diffjax.stats.result import Result, Space, Table
from diffjax.stats.sample import as_list, gather
from diffjax.stats.validation import adjusted, component_sweep, cross_validate, sklearn

_OURS = {
    "pca-lda": "PcaLda",
    "shaving": "Shaving",
    "thresholding": "Thresholding",
    "pruning": "PcaLda",
    "kernel-fisher": "KernelFisher",
    "fisher-pair": "FisherPair",
}


def classify(
    subjects: Any,
    test: str,
    method: Any = "pca-lda",
    *,
    covariates: str | Sequence[str] = (),
    maps: Any = None,
    mask: Any = None,
    regions: Any = None,
    fwhm: float = 0.0,
    reference: str | None = None,
    categorical: str | Sequence[str] = (),
    settings: dict[str, Any] | None = None,
    folds: int = 5,
    repeats: int = 10,
    permutations: int = 0,
    alpha: float = 0.05,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Cross-validate a classifier of two groups, then fit it to everybody for its map.

    The map `weights` is scaled to a greatest size of 1, and is positive where a higher value speaks
    against the reference group. Shaving and thresholding add `stability`. The table `scores` has
    each subject's held-out results, and `record` the figures of `Validation`. The inputs are those
    of `linear_model`, and the options those of `cross_validate`.

    Args:
        method: "pca-lda", "shaving", "thresholding", "pruning", "kernel-fisher", "fisher-pair",
            "adaboost" (10 stumps), "forest" (10 trees of 5 features), or a classifier of your own.
        settings: Parameters of that estimator, such as {"components": 13}.
    """
    sklearn("base")
    table = Subjects(subjects)
    y, levels = design.two_groups(table, test, reference)
    given = design.covariate_columns(table, covariates, categorical)[1]
    sample = gather(table, maps, mask, regions, fwhm, progress=progress)
    x, space = sample.scalars(), sample.space
    if column_key(test) in map(column_key, space.names or ()):
        raise InputError(f"{test} is the answer, so it cannot be among the features")
    estimator = _estimator(method, settings or {}, space, x.shape[1], seed)
    options: dict[str, Any] = {"folds": folds, "repeats": repeats, "seed": seed}
    testing: dict[str, Any] = {"permutations": permutations, "alpha": alpha}
    found = cross_validate(
        estimator, x, y, covariates=given, progress=progress, **testing, **options
    )

    x = adjusted(x, given, slice(None))
    fitted = sklearn("base").clone(estimator).fit(x, y)
    scores = {
        "subject": table.names,
        test: np.array(levels)[y],
        "score": found.scores.mean(0),
        "misclassified": np.mean((found.scores > 0) != y, axis=0),
    }
    tables: dict[str, Table] = {"scores": scores}
    values = {}
    if hasattr(fitted, "coef_") and np.size(fitted.coef_) == x.shape[1]:
        values["weights"] = np.ravel(fitted.coef_) / (np.abs(fitted.coef_).max() or 1)
    if hasattr(fitted, "feature_importances_"):
        values["importance"] = fitted.feature_importances_
    if hasattr(fitted, "stability"):
        values["stability"] = fitted.stability(x, y)
    if hasattr(fitted, "curve_"):
        tables["selection"] = dict(zip(("setting", "error"), fitted.curve_))
    if hasattr(fitted, "kept_"):
        scores["pruned"] = ~fitted.kept_
    final = getattr(fitted, "estimator_", fitted) if hasattr(fitted, "kept_") else fitted
    chosen = {
        name: value
        for name in ("components", "fraction", "threshold", "width")
        if np.isscalar(value := getattr(final, f"{name}_", None))
    }
    if "components" in chosen:
        tables["components"] = component_sweep(x, y, **options)

    name = method if isinstance(method, str) else type(method).__name__
    figures = {k: v for k, v in dataclasses.asdict(found).items() if k != "scores"}
    record: dict[str, Any] = {
        "method": name,
        "test": test,
        "levels": levels,
        "covariates": as_list(covariates),
    }
    record |= {"fwhm": fwhm, "settings": settings or {}, "chosen": chosen}
    summary = (
        f"{name} of {levels[1]} ({y.sum()}) against {levels[0]} ({len(y) - y.sum()}) on "
        f"{x.shape[1]:,} {sample.unit}.\nHeld out: {found.summary()}."
    )
    record |= options | testing | figures
    notes = tuple(sample.notes)
    return Result("classification", space.spread(values), tables, record, notes, space, summary)


def _estimator(method: Any, settings: dict[str, Any], space: Space, size: int, seed: int) -> Any:
    from diffjax.stats import estimators

    if not isinstance(method, str):
        made = sklearn("base").clone(method)
    elif method == "adaboost":
        made = sklearn("ensemble").AdaBoostClassifier(n_estimators=10)
    elif method == "forest":
        forest = sklearn("ensemble").RandomForestClassifier
        made = forest(10, max_features=min(5, size), class_weight="balanced")
    else:
        choose("method", method, [*_OURS, "adaboost", "forest"])
        made = getattr(estimators, _OURS[method])()
    known = made.get_params()
    refuse(settings.keys() - known, str(method))
    if "random_state" in known and (isinstance(method, str) or known["random_state"] is None):
        made.set_params(random_state=seed % 2**32)
    if isinstance(made, estimators.Shaving | estimators.Thresholding) and made.mask is None:
        made.set_params(mask=space.mask)
    made.set_params(**settings)
    return estimators.Pruning(made, random_state=seed) if method == "pruning" else made
