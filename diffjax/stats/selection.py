"""Choosing a discriminant's voxels: shaving and thresholding (Caan, 2010, chapters 2 and 3)."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from diffjax.stats.clusters import Neighbours
from diffjax.stats.discriminant import Labels, lda, midpoint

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


def threshold(
    x: np.ndarray,
    y: Labels,
    components: int,
    cuts: Sequence[float],
    neighbours: Neighbours | None,
    least: int,
) -> Iterator[tuple[Voxels, np.ndarray, float]]:
    """The same for the whole map a, cut where |a| falls below each share of its maximum."""
    whole = lda(x, y, components)[0]
    for cut in cuts:
        kept = np.flatnonzero(np.abs(whole) >= cut * np.abs(whole).max())
        kept = kept[in_regions(kept, whole[kept], neighbours, least)]
        yield kept, whole[kept], midpoint(x[:, kept] @ whole[kept], y)
