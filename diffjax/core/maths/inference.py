"""Tests between two groups at many places at once, and corrections for their number.

Subjects lie on the first axis. A value that is not finite is missing, and is left out at its own
place only. Where too few are left, or nothing varies, the statistic and p are NaN. All p-values
are two-sided.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import special, stats

from diffjax.core.checks import choose
from diffjax.core.errors import InputError, dims

Method = Literal["t", "welch", "mann-whitney", "paired-t", "wilcoxon"]
METHODS = ("t", "welch", "mann-whitney", "paired-t", "wilcoxon")
Group = Float[ArrayLike, "subject *place"]


class Outcome(NamedTuple):
    """A test's statistic and p-value at each place."""

    statistic: Float[np.ndarray, "*place"]
    p: Float[np.ndarray, "*place"]


def two_groups(first: Group, second: Group, method: Method = "t") -> Outcome:
    """The named test. Its statistic is positive where the first group is higher."""
    choose("the test", method, METHODS)
    if method in ("t", "welch"):
        return t_test(first, second, equal_variance=method == "t")
    return {"paired-t": paired_t_test, "mann-whitney": mann_whitney, "wilcoxon": wilcoxon}[method](
        first, second
    )


def t_test(first: Group, second: Group, *, equal_variance: bool = True) -> Outcome:
    """Student's t of first − second, or Welch's."""
    (m, mean_a, ss_a), (n, mean_b, ss_b) = map(moments, _groups(first, second))
    with np.errstate(divide="ignore", invalid="ignore"):
        if equal_variance:
            dof = m + n - 2.0
            variance = (ss_a + ss_b) / dof * (1 / m + 1 / n)
        else:
            a, b = ss_a / (m * (m - 1)), ss_b / (n * (n - 1))
            variance, dof = a + b, (a + b) ** 2 / (a * a / (m - 1) + b * b / (n - 1))
    return _t(mean_a - mean_b, variance, dof, np.abs(mean_a) + np.abs(mean_b))


def paired_t_test(first: Group, second: Group) -> Outcome:
    """The t of the differences first − second."""
    a, b = _groups(first, second, paired=True)
    n, mean, ss = moments(a - b)
    with np.errstate(divide="ignore", invalid="ignore"):
        return _t(mean, ss / (n * (n - 1)), n - 1.0, np.abs(mean))


def hotelling(
    first: Float[ArrayLike, "m *place k"], second: Float[ArrayLike, "n *place k"]
) -> Outcome:
    """T² = mn/(m + n) dᵀS⁻¹d for vectors on the last axis, with the pooled covariance S.

    T² (m + n − r − 1) / (r (m + n − 2)) follows F(r, m + n − r − 1), where r is the rank of S.
    Directions in which no subject varies are left out.
    """
    parts = []
    for group in _groups(first, second):
        whole = np.isfinite(group).all(-1, keepdims=True)
        count, mean, _ = moments(np.where(whole, group, np.nan))
        residual = np.where(whole, group - mean, 0)
        scatter = np.einsum("s...i,s...j->...ij", residual, residual)
        parts.append((count[..., 0], np.nan_to_num(mean), scatter))
    (m, mean_a, scatter_a), (n, mean_b, scatter_b) = parts
    scatter = scatter_a + scatter_b
    # On the scale of correlations, the rank does not depend on each component's unit.
    size = np.sqrt(np.einsum("...ii->...i", scatter))
    size = np.where(size > 1e-12 * (np.abs(mean_a) + np.abs(mean_b)), size, np.inf)
    values, vectors = np.linalg.eigh(scatter / (size[..., None] * size[..., None, :]))
    kept = values > 1e-10
    along = np.einsum("...ij,...i->...j", vectors, (mean_a - mean_b) / size)
    rank = kept.sum(-1)
    dof = m + n - rank - 1
    with np.errstate(divide="ignore", invalid="ignore"):
        t2 = m * n / (m + n) * (m + n - 2) * np.sum(along**2 / np.where(kept, values, np.inf), -1)
        enough = (m + n - 2 >= np.isfinite(size).sum(-1)) & (np.minimum(m, n) > 0) & (rank > 0)
        t2 = np.where(enough, t2, np.nan)
        return Outcome(t2, stats.f.sf(t2 * dof / (rank * (m + n - 2)), rank, dof))


def mann_whitney(first: Group, second: Group) -> Outcome:
    """U − mn/2. Exact for up to 25 in a group with no ties; otherwise by the normal limit."""
    a, b = _groups(first, second)
    places = a.shape[1:]
    a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
    ordered = np.sort(np.concatenate([a, b]), axis=0)
    kinds = np.stack([_count(a), _count(b), (ordered[1:] == ordered[:-1]).any(0)], axis=1)
    a, b = np.sort(a, axis=0), np.sort(b, axis=0)  # NaN goes last
    u, p = np.full((2, a.shape[1]), np.nan)
    for m, n, tied in np.unique(kinds, axis=0):
        if m and n:
            here = (kinds == (m, n, tied)).all(1)
            method = "asymptotic" if tied or max(m, n) > 25 else "exact"
            with np.errstate(divide="ignore", invalid="ignore"):
                found = stats.mannwhitneyu(a[:m, here], b[:n, here], method=method)
            u[here], p[here] = found.statistic - m * n / 2, found.pvalue
    return Outcome(u.reshape(places), p.reshape(places))


def wilcoxon(first: Group, second: Group) -> Outcome:
    """The sum of the signed ranks of first − second, without zeros.

    Exact for up to 50 pairs, ties included; otherwise by the normal limit.
    """
    a, b = _groups(first, second, paired=True)
    change = np.where(a == b, np.nan, a - b).reshape(len(a), -1)
    size = np.where(np.isnan(change), np.inf, np.abs(change))
    ranks = np.where(np.isnan(change), 0, stats.rankdata(size, axis=0))
    total = np.sum(ranks * np.sign(np.nan_to_num(change)), axis=0)
    p = np.full(len(total), np.nan)
    # Doubled ranks are whole even with ties, and places with the same ranks share one null.
    kinds, kind = np.unique(np.sort(2 * ranks.T).astype(int), axis=0, return_inverse=True)
    for number, doubled in enumerate(kinds):
        here, doubled = kind.ravel() == number, doubled[doubled > 0]
        if len(doubled) > 50:
            p[here] = 2 * stats.norm.sf(2 * np.abs(total[here]) / np.linalg.norm(doubled))
        elif len(doubled):
            null = np.ones(1)
            for rank in doubled:
                null = (np.pad(null, (0, rank)) + np.pad(null, (rank, 0))) / 2
            lesser = np.rint(doubled.sum() / 2 - np.abs(total[here])).astype(int)
            p[here] = np.minimum(2 * np.cumsum(null)[lesser], 1)
    return Outcome(
        np.where(np.isnan(p), np.nan, total).reshape(a.shape[1:]), p.reshape(a.shape[1:])
    )


def smallest_p(method: Method, m: int, n: int) -> float:
    """The least p that groups of these sizes allow. Only rank tests have one above 0."""
    if method == "mann-whitney":
        return min(2 / special.comb(m + n, m), 1)
    return min(2.0 ** (1 - m), 1) if method == "wilcoxon" else 0.0


def fdr(p: Float[ArrayLike, "*place"]) -> Float[np.ndarray, "*place"]:
    """Benjamini and Hochberg's adjusted p-values, over all places that have a p."""
    q = np.array(p, np.float64)
    if (tested := np.isfinite(q)).any():
        q[tested] = stats.false_discovery_control(q[tested])
    return q


def positive_fdr(p: Float[ArrayLike, "*place"]) -> Float[np.ndarray, "*place"]:
    """Storey's q-values: `fdr` times the share of true nulls, (1 + #{p > ½}) / (n/2), at most 1."""
    values = np.asarray(p, np.float64)
    nulls = 2 * (1 + np.sum(values > 0.5)) / max(np.isfinite(values).sum(), 1)
    return fdr(values) * min(nulls, 1)


def bonferroni(p: Float[ArrayLike, "*place"]) -> Float[np.ndarray, "*place"]:
    """p times the number of places that have one, at most 1."""
    values = np.asarray(p, np.float64)
    return np.minimum(values * np.isfinite(values).sum(), 1)


def _groups(first: Group, second: Group, paired: bool = False) -> tuple[np.ndarray, np.ndarray]:
    a, b = np.asarray(first, np.float64), np.asarray(second, np.float64)
    if min(a.ndim, b.ndim) < 1 or a.shape[1:] != b.shape[1:] or not (len(a) and len(b)):
        raise InputError(
            f"each group needs subjects first and then the same places, not {dims(a.shape)} and "
            f"{dims(b.shape)}"
        )
    if paired and len(a) != len(b):
        raise InputError(f"a paired test needs groups of one size, not {len(a)} and {len(b)}")
    return np.where(np.isfinite(a), a, np.nan), np.where(np.isfinite(b), b, np.nan)


def _count(group: np.ndarray) -> np.ndarray:
    return np.isfinite(group).sum(0)


def moments(group: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The count of the finite values, their mean and their sum of squares about it."""
    group = np.where(np.isfinite(group), group, np.nan)
    count = _count(group)
    mean = np.nansum(group, 0) / np.where(count > 0, count, np.nan)
    return count, mean, np.nansum((group - mean) ** 2, 0)


def _t(change: np.ndarray, variance: np.ndarray, dof: np.ndarray, size: np.ndarray) -> Outcome:
    varies = (variance > (1e-14 * size) ** 2) & (dof > 0)  # by more than rounding
    t = change / np.sqrt(np.where(varies, variance, np.nan))
    return Outcome(t, 2 * stats.t.sf(np.abs(t), np.where(varies, dof, 1)))
