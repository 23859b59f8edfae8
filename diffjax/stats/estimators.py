"""Classifiers for two groups and far more voxels than subjects, as scikit-learn estimators.

Every setting left at "auto" is chosen by cross-validation inside `fit`, from the subjects given
to it. Any outer cross-validation is therefore nested. Scores and weights are positive for
`classes_[1]`, and the boundary lies midway between the classes' means whatever their sizes.
"""

from typing import Any, Literal

import numpy as np
from sklearn.base import clone

from diffjax.core.checks import check_positive, check_whole, choose
from diffjax.core.errors import InputError
from diffjax.stats import discriminant
from diffjax.stats.discriminant import Components, Labels
from diffjax.stats.selection import Shaving, Thresholding
from diffjax.stats.two_groups import FOLDS, Auto, Scores, TwoGroups
from diffjax.stats.validation import held_out_scores, scores_of

__all__ = ["FisherPair", "KernelFisher", "PcaLda", "Pruning", "Shaving", "Thresholding"]

_MOST_FOR_PAIRS = 300


class PcaLda(TwoGroups):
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


class Pruning(TwoGroups):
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


class KernelFisher(TwoGroups):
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
            most = max(min(len(found.values), len(y) * (FOLDS - 1) // FOLDS - 2), 1)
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


class FisherPair(TwoGroups):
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
