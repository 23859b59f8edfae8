"""Classifiers for two groups and far more voxels than subjects, as scikit-learn estimators.

Every setting left at "auto" is chosen by cross-validation inside `fit`, from the subjects given
to it. Any outer cross-validation is therefore nested. Scores and weights are positive for
`classes_[1]`, and the boundary lies midway between the classes' means whatever their sizes.
"""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Float
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from diffjax.core.checks import check_positive, check_whole
from diffjax.core.errors import InputError
from diffjax.core.threads import one_blas_thread
from diffjax.io.files import choose
from diffjax.stats import discriminant, selection
from diffjax.stats.clusters import Neighbours
from diffjax.stats.discriminant import Components, Labels, Split
from diffjax.stats.validation import held_out_scores, scores_of

Auto = Literal["auto"]
Scores = Float[np.ndarray, " subject"]

_FOLDS = 5
_MOST_FOR_PAIRS = 300


class _TwoGroups(ClassifierMixin, BaseEstimator):
    random_state: int | None

    @one_blas_thread
    def fit(self, X: Any, y: Any) -> Self:
        """Learn from features (subject, feature) and each subject's class."""
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise InputError(
                f"Only binary classification is supported: y has {codes.max() + 1} class(es)"
            )
        self._learn(X, codes == 1)
        return self

    def decision_function(self, X: Any) -> Scores:
        check_is_fitted(self)
        return self._scores(validate_data(self, X, dtype=np.float64, reset=False))

    def predict(self, X: Any) -> np.ndarray:
        second = self.decision_function(X) > 0
        return self.classes_[second.astype(int)]

    def _learn(self, x: np.ndarray, y: Labels) -> None:
        raise NotImplementedError

    def _scores(self, x: np.ndarray) -> Scores:
        return x @ self.coef_[0] + self.intercept_[0]

    def _keep(self, kept: np.ndarray, weights: np.ndarray, offset: float) -> None:
        self.coef_, self.intercept_ = np.zeros((1, self.n_features_in_)), np.array([offset])
        self.support_ = np.zeros(self.n_features_in_, bool)
        self.coef_[0, kept], self.support_[kept] = weights, True

    def _splits(self, y: Labels, repeats: int) -> list[Split]:
        rng = np.random.default_rng(self.random_state)
        return [s for folds in discriminant.partitions(y, _FOLDS, repeats, rng) for s in folds]

    def _count(self, x: np.ndarray, y: Labels, components: int | Auto) -> int:
        """The components as asked, or the fewest with the least error."""
        if components == "auto":
            errors = discriminant.component_errors(discriminant.gram_of(x), y, self._splits(y, 3))
            return 1 + int(errors.argmin()) if len(errors) else 1
        check_whole("components", components, 1)
        if min(components, x.shape[1]) > len(y) - 2:
            raise InputError(
                f"{len(y)} training subjects allow {len(y) - 2} components, not {components}: "
                "with more, the scatter within the classes is singular"
            )
        return components

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class PcaLda(_TwoGroups):
    """Fisher's discriminant on the leading principal components: a = P S⁻¹ (m₁ − m₀).

    Attributes:
        coef_, intercept_: The map a, as one row, and the offset. Scores are log odds.
        components_: How many were used.
    """

    def __init__(self, components: int | Auto = "auto", *, random_state: int | None = 0) -> None:
        self.components, self.random_state = components, random_state

    def _learn(self, x: np.ndarray, y: Labels) -> None:
        self.components_ = self._count(x, y, self.components)
        self._keep(np.arange(x.shape[1]), *discriminant.lda(x, y, self.components_))


class _Selecting(_TwoGroups):
    """PCA/LDA on the voxels that a path of ever stricter settings leaves."""

    components: int | Auto
    mask: Any
    min_size: int

    def _path(self, x: np.ndarray, y: Labels, settings: Sequence[float]) -> Iterator[Any]:
        raise NotImplementedError

    def _prepare(self, x: np.ndarray, y: Labels) -> None:
        check_whole("min_size", self.min_size, 0)
        self.components_ = self._count(x, y, self.components)
        self._neighbours = None if self.mask is None else Neighbours(np.asarray(self.mask) > 0, 6)
        if self._neighbours is not None and self._neighbours.size != x.shape[1]:
            raise InputError(f"the mask has {self._neighbours.size:,} voxels, X {x.shape[1]:,}")

    def _errors(
        self, x: np.ndarray, y: Labels, settings: Sequence[float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each setting's error, and how far apart it puts the classes' held-out scores."""
        scores = np.zeros((len(y), len(settings)))
        for train, test in self._splits(y, 1):
            for k, (kept, weights, offset) in enumerate(self._path(x[train], y[train], settings)):
                every = x[:, kept] @ weights + offset
                scores[test, k] = every[test] / (every[train].std() or 1)
        separation = discriminant.contrast(y) @ scores / np.maximum(scores.std(0), 1e-300)
        return discriminant.balanced_error(y, scores), separation

    def regions(self) -> np.ndarray:
        """Each feature's region of one sign, numbered from 1 by falling size; 0 if dropped."""
        check_is_fitted(self)
        if self._neighbours is None:
            return np.cumsum(self.support_) * self.support_
        return self._neighbours.label(self.coef_[0])

    def stability(self, X: Any, y: Any) -> Float[np.ndarray, " feature"]:
        """The share of refits, each without one subject, that find each feature's region again.

        A refit keeps the chosen settings, and must give some of the region the same sign.
        """
        labels, signs = self.regions(), np.sign(self.coef_[0])
        x, y = np.asarray(X, np.float64), np.asarray(y) == self.classes_[1]
        found = np.zeros(labels.max() + 1)
        for others in ~np.eye(len(y), dtype=bool):
            ((kept, weights, _),) = self._path(x[others], y[others], [self._setting])
            found[np.unique(labels[kept][np.sign(weights) == signs[kept]])] += 1
        return np.where(labels > 0, found[labels] / len(y), 0)


class Shaving(_Selecting):
    """PCA/LDA, refitted while small regions and the weakest voxels are dropped.

    Caan, "Shaving diffusion tensor images in discriminant analysis" (2010).

    Args:
        fraction: The share of voxels at which to stop. "auto" takes the least error down to 0.3%,
            and of equal errors the one that parts the held-out subjects most.
        step: The share that each round drops.
        mask: The voxels that the features are, in C order. Without it there are no regions.
        min_size: Regions of one sign with fewer voxels, joined by their faces, are dropped.

    Attributes:
        support_, fraction_: The features that are left, and the setting that left them.
        curve_: With "auto", the fractions that were tried and their errors.
    """

    def __init__(
        self,
        components: int | Auto = "auto",
        fraction: float | Auto = "auto",
        *,
        step: float = 0.25,
        mask: Any = None,
        min_size: int = 50,
        random_state: int | None = 0,
    ) -> None:
        self.components, self.fraction, self.step = components, fraction, step
        self.mask, self.min_size, self.random_state = mask, min_size, random_state

    def _path(self, x: np.ndarray, y: Labels, settings: Sequence[float]) -> Iterator[Any]:
        regions = self._neighbours, self.min_size
        return selection.shave(x, y, self.components_, settings, self.step, *regions)

    def _learn(self, x: np.ndarray, y: Labels) -> None:
        _check_share("step", self.step)
        self._prepare(x, y)
        if self.fraction == "auto":
            fractions = 0.75 ** np.arange(1, 21)
            errors, separation = self._errors(x, y, list(fractions))
            self.curve_ = fractions, errors
            self.fraction_ = float(fractions[np.lexsort((-separation, errors))[0]])
        else:
            self.fraction_ = _check_share("fraction", self.fraction)
        self._setting = self.fraction_
        self._keep(*next(self._path(x, y, [self.fraction_])))


class Thresholding(_Selecting):
    """PCA/LDA with the weak part of its map set to 0, so that the error is that of the map shown.

    Args:
        threshold: The cut, as a share of the greatest |a|. "auto" raises it for as long as the
            upper 95% limit of the error stays below ½; if it never is, nothing is cut.
        mask, min_size: As for `Shaving`.

    Attributes:
        support_, threshold_, curve_: As for `Shaving`.
    """

    def __init__(
        self,
        components: int | Auto = "auto",
        threshold: float | Auto = "auto",
        *,
        mask: Any = None,
        min_size: int = 50,
        random_state: int | None = 0,
    ) -> None:
        self.components, self.threshold = components, threshold
        self.mask, self.min_size, self.random_state = mask, min_size, random_state

    def _path(self, x: np.ndarray, y: Labels, settings: Sequence[float]) -> Iterator[Any]:
        regions = self._neighbours, self.min_size
        return selection.threshold(x, y, self.components_, settings, *regions)

    def _learn(self, x: np.ndarray, y: Labels) -> None:
        self._prepare(x, y)
        if self.threshold == "auto":
            cuts = np.arange(10) / 10
            self.curve_ = cuts, (errors := self._errors(x, y, list(cuts))[0])
            best = int(errors.argmin())
            good = [discriminant.error_interval(error, y)[1] < 0.5 for error in errors[best:]]
            last = best + [*good, False].index(False) - 1
            self.threshold_ = float(cuts[last]) if good[0] else 0.0
        else:
            self.threshold_ = _check_share("threshold", self.threshold) if self.threshold else 0.0
        self._setting = self.threshold_
        self._keep(*next(self._path(x, y, [self.threshold_])))


class Pruning(_TwoGroups):
    """A classifier trained without the subjects that it nearly always gets wrong.

    Caan, "Pruning datasets in discriminant analysis" (2010). Subjects missed in `misses` of ten
    five-fold cross-validations go, and so again until nobody does. A round that would leave a class
    with under half its subjects, or under three, ends the pruning. The error among those who stay
    is no evidence, so it is not reported: cross-validate the whole estimator.

    Args:
        estimator: By default `PcaLda`, whose components are then chosen once, before pruning.

    Attributes:
        kept_, rounds_: The training subjects that stayed, and the rounds that removed any.
        estimator_: The classifier, fitted to them.
    """

    def __init__(
        self, estimator: Any = None, *, misses: int = 9, random_state: int | None = 0
    ) -> None:
        self.estimator, self.misses, self.random_state = estimator, misses, random_state

    def _learn(self, x: np.ndarray, y: Labels) -> None:
        check_whole("misses", self.misses, 1, 10)
        estimator = PcaLda() if self.estimator is None else self.estimator
        gram = discriminant.gram_of(x) if type(estimator) is PcaLda else None
        count = 0 if gram is None else self._count(x, y, estimator.components)
        least = np.maximum(np.bincount(y) / 2, 3)
        self.kept_, self.rounds_ = np.ones(len(y), bool), 0
        while np.bincount(y).min() > 3:
            rows = np.flatnonzero(self.kept_)
            missed = np.zeros(len(y))
            splits = [(rows[train], rows[test]) for train, test in self._splits(y[rows], 10)]
            for train, test in splits:
                if gram is None:
                    scores = held_out_scores(estimator, x[train], y[train], x[test])
                else:
                    terms = discriminant.lda_terms(gram, y, (train, test))
                    scores = terms[:, : min(count, len(train) - 2)].sum(1)
                missed[test] += (scores > 0) != y[test]
            staying = self.kept_ & (missed < self.misses)
            if staying.sum() == len(rows) or (np.bincount(y[staying], minlength=2) < least).any():
                break
            self.kept_, self.rounds_ = staying, self.rounds_ + 1
        if gram is not None:
            estimator = PcaLda(max(min(count, int(self.kept_.sum()) - 2), 1))
        self.estimator_ = clone(estimator).fit(x[self.kept_], y[self.kept_])
        if hasattr(self.estimator_, "coef_"):
            self.coef_, self.intercept_ = self.estimator_.coef_, self.estimator_.intercept_

    def _scores(self, x: np.ndarray) -> Scores:
        return scores_of(self.estimator_, x)


class KernelFisher(_TwoGroups):
    """The kernel Fisher discriminant, on principal components of unit variance.

    Caan, "Linear and kernel Fisher discriminant analysis for studying diffusion tensor images in
    schizophrenia" (2010). It tends to `PcaLda` as the width grows and the ridge falls.

    Args:
        width: c in the kernel exp(−|y₁ − y₂|²/c).
        kernel: "rbf", or "linear" for y₁·y₂.
        ridge: Added to the diagonal of the scatter N, as a share of its mean.

    Attributes:
        components_, width_: The settings that were used.
    """

    def __init__(
        self,
        components: int | Auto = "auto",
        width: float | Auto = "auto",
        *,
        kernel: Literal["rbf", "linear"] = "rbf",
        ridge: float = 1e-3,
        random_state: int | None = 0,
    ) -> None:
        self.components, self.width, self.kernel = components, width, kernel
        self.ridge, self.random_state = ridge, random_state

    def _learn(self, x: np.ndarray, y: Labels) -> None:
        choose("kernel", self.kernel, ("rbf", "linear"))
        check_positive(ridge=self.ridge, width=1 if self.width == "auto" else self.width)
        gram = discriminant.gram_of(x)
        found = Components.of(gram)
        if self.components == "auto":
            most = max(min(len(found.values), len(y) * (_FOLDS - 1) // _FOLDS - 2), 1)
            counts = sorted({min(count, most) for count in (1, 2, 3, 5, 8, 13, 21, 34)})
        else:
            counts = [self._count(x, y, self.components)]
        # Of equal errors the first wins: the fewest components, and the kernel nearest to linear.
        tried = [(count, width) for count in counts for width in self._widths(count)]
        best = 0 if len(tried) == 1 else int(self._errors(gram, y, tried).argmin())
        self.components_, self.width_ = tried[best]
        values, vectors = found.first(self.components_)
        self._mean, self._points = x.mean(0), vectors * np.sqrt(len(y))
        self._projection = (x - self._mean).T @ (self._points / values)
        kernel = discriminant.kernel_matrix(self._points, self._points, self.width_)
        self._alpha, self._offset = discriminant.kernel_fisher(kernel, y, self.ridge)

    def _widths(self, count: int) -> list[float | None]:
        if self.kernel == "linear":
            return [None]
        return (
            [count * f for f in (1e4, 32.0, 8.0, 2.0, 0.5)]
            if self.width == "auto"
            else [self.width]
        )

    def _errors(self, gram: np.ndarray, y: Labels, tried: list[Any]) -> np.ndarray:
        splits, scores = self._splits(y, 1), []
        for train, test in splits:
            found, tested = discriminant.held_out(gram, (train, test))
            points, columns = np.vstack([found.vectors, tested]) * np.sqrt(len(train)), []
            for count, width in tried:
                some = points[:, :count]
                kernel = discriminant.kernel_matrix(some, some[: len(train)], width)
                alpha, offset = discriminant.kernel_fisher(
                    kernel[: len(train)], y[train], self.ridge
                )
                columns.append(kernel[len(train) :] @ alpha + offset)
            scores.append(np.transpose(columns))
        return discriminant.pooled_error(y, splits, scores)

    def _scores(self, x: np.ndarray) -> Scores:
        points = (x - self._mean) @ self._projection
        return (
            discriminant.kernel_matrix(points, self._points, self.width_) @ self._alpha
            + self._offset
        )


class FisherPair(_TwoGroups):
    """Fisher's discriminant on the two features with the least leave-one-out error.

    Huo and others, "Early detection of treatment response for GBM brain tumor using ADC map of
    DW-MRI" (2008).

    Attributes:
        support_: The two features.
        selection_error_: Their error. As the best of many it flatters, even on pure noise.
    """

    def _learn(self, x: np.ndarray, y: Labels) -> None:
        if x.shape[1] > _MOST_FOR_PAIRS:
            raise InputError(
                f"pairs are tried among {_MOST_FOR_PAIRS} features at most, not {x.shape[1]:,}: "
                "use regions, or another method"
            )
        pairs, errors = discriminant.pair_errors(x if x.shape[1] > 1 else x[:, [0, 0]], y)
        kept = pairs[errors.argmin()][: x.shape[1]]
        self.selection_error_ = float(errors.min())
        size = np.where((spread := x[:, kept].std(0)) > 0, spread, 1)
        weights, offset = discriminant.lda(x[:, kept] / size, y, 2)
        self._keep(kept, weights / size, offset)


def _check_share(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) <= 1):
        raise InputError(f"{name} must be above 0 and at most 1, not {value!r}")
    return float(value)
