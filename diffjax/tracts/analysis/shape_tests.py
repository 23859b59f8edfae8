"""Tests on cosine series: how many terms a streamline needs, and whether two groups differ.

Chung, lecture on diffusion tensor imaging (2009).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import stats

from diffjax.core.checks import check_levels, check_whole
from diffjax.core.errors import InputError
from diffjax.core.execution import one_blas_thread
from diffjax.core.maths import inference
from diffjax.core.streamlines import Streamlines
from diffjax.io.files import is_path
from diffjax.tracts.analysis.cosine import MOST_DEGREE, CosineSeries, basis, series_of
from diffjax.tracts.analysis.sources import Tracts, pieces


@one_blas_thread
def choose_degree(
    tracts: Tracts, *, alpha: float = 0.01, most: int = 50, patience: int = 2, progress: bool = True
) -> Int[np.ndarray, " streamline"]:
    """Each streamline's degree by forward selection: the last that is significant at `alpha`.

    With n points and the squared error summed over x, y and z, degree k is tested by
    (SSEₖ₋₁ − SSEₖ)(n − k − 1) / SSEₖ, which follows F(3, 3(n − k − 1)) if it adds nothing.

    Args:
        patience: Stop after this many failures in a row. A symmetric curve has no terms at
            alternate degrees, so 1 stops too early.

    Returns:
        −1 for a streamline with no points, 0 for one point, and at least 1 for any with a length.
    """
    check_whole("most", most, 1, MOST_DEGREE)
    check_whole("patience", patience, 1)
    check_levels(alpha=alpha)
    found = [np.zeros(0, int)]
    for piece in pieces(tracts, "Testing degrees" if progress else None):
        counts = piece.counts
        found.append(np.minimum(counts, 1) - 1)
        for size in np.unique(counts[counts > 1]):
            alike = np.flatnonzero(counts == size)
            for some in np.array_split(alike, -(-len(alike) * size // 2**16) or 1):
                points = piece.points[piece.offsets[some, None] + np.arange(size)]
                found[-1][some] = _forward(points.astype(np.float64), alpha, most, patience)
    return np.concatenate(found)


def _forward(points: Float[np.ndarray, "some n 3"], alpha: float, most: int, patience: int) -> Any:
    size = points.shape[1]
    top = min(most, size - 2)
    arc = np.cumsum(np.linalg.norm(np.diff(points, axis=1, prepend=points[:, :1]), axis=2), axis=1)
    moves = arc[:, -1] > 0
    q = np.linalg.qr(basis(arc / np.where(moves, arc[:, -1], 1)[:, None], top))[0]
    centred = points - points.mean(1, keepdims=True)
    gains = np.sum((q.mT @ centred)[:, 1:] ** 2, axis=2)
    whole = np.sum(centred**2, axis=(1, 2))[:, None]
    # Below this the error is only the rounding of float32 points.
    left = np.maximum(whole - np.cumsum(gains, axis=1), 1e-12 * np.sum(points**2, (1, 2))[:, None])
    dof = size - np.arange(1, top + 1) - 1
    passes = gains * dof > stats.f.isf(alpha, 3, 3 * dof) * left
    best = np.zeros(len(points), int)
    for k in range(1, top + 1):
        best[passes[:, k - 1] & (k - best <= patience)] = k
    return np.maximum(best, 1) * moves


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ShapeComparison:
    """Tests of first − second on the coefficients of each degree.

    Attributes:
        t, t_p: Student's t for x, y and z, and its uncorrected p.
        hotelling, hotelling_p: T² for the three together, and its uncorrected p.
        p: For any difference at all: the least of `hotelling_p` after Bonferroni's correction.
        sizes: The numbers of curves compared.
    """

    difference: Float[np.ndarray, "degree+1 3"]
    t: Float[np.ndarray, "degree+1 3"]
    t_p: Float[np.ndarray, "degree+1 3"]
    hotelling: Float[np.ndarray, " degree+1"]
    hotelling_p: Float[np.ndarray, " degree+1"]
    p: float
    sizes: tuple[int, int]

    def __repr__(self) -> str:
        return f"ShapeComparison({self.sizes[0]} against {self.sizes[1]}, p = {self.p:.3g})"


def compare_shapes(first: Any, second: Any, degree: int | None = None) -> ShapeComparison:
    """Test whether two groups have the same mean tract. All must lie in one space.

    Args:
        first, second: A list with a file, `Streamlines` or series for each subject, whose mean
            tract is then one observation. Or one set of curves, which must be independent.
        degree: By default that of the series given, or else 19.
    """
    if degree is None:
        given = [s for g in (first, second) for s in (g if _is_cohort(g) else [g])]
        degree = next((s.degree for s in given if isinstance(s, CosineSeries)), 19)
    a, b = (_observations(group, degree) for group in (first, second))
    if min(len(a), len(b)) < 2 or len(a) + len(b) < 5:
        raise InputError(f"the test needs 2 in each group and 5 in all, not {len(a)} and {len(b)}")
    # Turned by a rule that is blind to the groups, so that it adds no difference of its own.
    both = CosineSeries(np.concatenate([a, b])).aligned().coefficients
    a, b = both[: len(a)], both[len(a) :]
    joint = inference.hotelling(a, b)
    p = float(np.fmin.reduce(inference.bonferroni(joint.p)))
    change = a.mean(0) - b.mean(0)
    return ShapeComparison(change, *inference.t_test(a, b), *joint, p, (len(a), len(b)))


def _is_cohort(group: Any) -> bool:
    return isinstance(group, Sequence) and not isinstance(group, str) and all(
        is_path(member) or isinstance(member, Streamlines | CosineSeries) or np.ndim(member[0]) == 2
        for member in group[:1]
    )  # fmt: skip


def _observations(group: Any, degree: int) -> Float[np.ndarray, "n degree+1 3"]:
    if _is_cohort(group) and len(group):
        return np.concatenate([series_of(member, degree).mean().coefficients for member in group])
    found = series_of(group, degree).coefficients
    return found[np.isfinite(found[:, 0, 0])]
