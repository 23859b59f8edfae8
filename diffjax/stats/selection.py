"""Choosing a discriminant's voxels: shaving and thresholding (Caan, 2010, chapters 2 and 3)."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from sklearn.utils.validation import check_is_fitted

from diffjax.core.checks import check_whole
from diffjax.core.errors import InputError
from diffjax.io.inputs import unpack
from diffjax.stats import discriminant
from diffjax.stats.clusters import Neighbours
from diffjax.stats.discriminant import Labels, lda, midpoint
from diffjax.stats.two_groups import Auto, TwoGroups

Voxels = Int[np.ndarray, " kept"]


def in_regions(
    kept: Voxels, weights: Float[np.ndarray, " kept"], neighbours: Neighbours | None, least: int
) -> np.ndarray:
    """Which voxels lie in a region of one sign with `least` or more; the largest, if none has."""
    if neighbours is None or least <= 1:
        return np.ones(len(kept), bool)
    signs = np.zeros(neighbours.size, np.int8)
    signs[kept] = np.where(weights > 0, 1, -1)
    labels = neighbours.label(signs)[kept]
    return (np.bincount(labels)[labels] >= least) | (labels == 1)


def shave(
    x: np.ndarray,
    y: Labels,
    components: int,
    fractions: Sequence[float],
    step: float,
    neighbours: Neighbours | None,
    least: int,
) -> Iterator[tuple[Voxels, np.ndarray, float]]:
    """The voxels, weights and offset when no more than each of the falling fractions is left."""
    kept = np.arange(x.shape[1])
    weights, offset = lda(x, y, components)
    for fraction in fractions:
        target = max(round(fraction * x.shape[1]), 1)
        while len(kept) > target:
            large = in_regions(kept, weights, neighbours, least)
            kept, weights = kept[large], weights[large]
            count = max(min(round(len(kept) * (1 - step)), len(kept) - 1), target)
            kept = kept[np.sort(np.argsort(-np.abs(weights), kind="stable")[:count])]
            weights, offset = lda(x[:, kept], y, components)
        yield kept, weights, offset


def cut(
    x: np.ndarray,
    y: Labels,
    components: int,
    cuts: Sequence[float],
    neighbours: Neighbours | None,
    least: int,
) -> Iterator[tuple[Voxels, np.ndarray, float]]:
    """The same for the whole map a, cut where |a| falls below each share of its maximum."""
    whole = lda(x, y, components)[0]
    for share in cuts:
        kept = np.flatnonzero(np.abs(whole) >= share * np.abs(whole).max())
        kept = kept[in_regions(kept, whole[kept], neighbours, least)]
        yield kept, whole[kept], midpoint(x[:, kept] @ whole[kept], y)


class _Selecting(TwoGroups):
    """PCA/LDA on the voxels that a path of ever stricter settings leaves."""

    components: int | Auto
    mask: Any
    min_size: int

    def _path(self, x: np.ndarray, y: Labels, settings: Sequence[float]) -> Iterator[Any]:
        raise NotImplementedError

    def _prepare(self, x: np.ndarray, y: Labels) -> None:
        check_whole("min_size", self.min_size, 0)
        self.components_ = self._count(x, y, self.components)
        mask = None if self.mask is None else unpack(self.mask, "the mask")[0] > 0
        self._neighbours = None if mask is None else Neighbours(mask, 6)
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
        return shave(x, y, self.components_, settings, self.step, *regions)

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
        return cut(x, y, self.components_, settings, *regions)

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


def _check_share(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) <= 1):
        raise InputError(f"{name} must be above 0 and at most 1, not {value!r}")
    return float(value)
