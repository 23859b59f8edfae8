"""Twin statistics on arrays: intraclass correlation and the ACE family of models."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import stats

from diffjax.core.errors import InputError, dims
from diffjax.core.execution import run_blocks
from diffjax.core.maths.inference import Outcome
from diffjax.stats.twin_kernels import FLOOR, MODELS, models_kernel

Covariances = Float[ArrayLike, "*place 2 2"]
Values = Float[np.ndarray, "*place"]


class TwinFit(NamedTuple):
    """One model: the shares of the variance, and χ² = Σ (pairs − 1) F_ML over both groups."""

    a2: Values
    c2: Values
    e2: Values
    variance: Values
    chi2: Values
    dof: int

    @property
    def p(self) -> Values:
        """By the plain χ². A small p rejects the model."""
        return stats.chi2.sf(self.chi2, self.dof)

    @property
    def aic(self) -> Values:
        return self.chi2 - 2 * self.dof

    def covariance(self, kinship: float) -> Float[np.ndarray, "*place 2 2"]:
        """That of a pair, with a kinship of 1 for MZ twins and 0.5 for DZ."""
        r = np.asarray(kinship * self.a2 + self.c2)[..., None, None]
        return np.asarray(self.variance)[..., None, None] * np.where(np.eye(2, dtype=bool), 1, r)


def intraclass_correlation(pairs: Float[ArrayLike, "pair 2 *place"]) -> Outcome:
    """(B − W)/(B + W) of the mean squares between and within pairs, and the one-sided p of B/W.

    It is ICC(1), which does not depend on the order within a pair.
    """
    values = np.asarray(pairs, np.float64)
    if values.shape[1:2] != (2,) or len(values) < 2:
        raise InputError(f"the shape must be two or more pairs by 2, not {dims(values.shape)}")
    between = 2 * values.mean(1).var(0, ddof=1)
    within = np.mean((values[:, 0] - values[:, 1]) ** 2, 0) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        p = stats.f.sf(between / within, len(values) - 1, len(values))
        return Outcome((between - within) / (between + within), p)


def fit_ace(mz: Covariances, dz: Covariances, pairs: tuple[int, int]) -> dict[str, TwinFit]:
    """The models "e", "ce", "ae" and "ace" by maximum likelihood, with no variance below 0.

    F_ML = ln|Σ| + tr(Σ⁻¹S) − ln|S| − 2, where Σ has A + C + E on its diagonal, and off it A + C
    for MZ twins and A/2 + C for DZ. Places with no variance, or a NaN, give NaN.

    Args:
        mz, dz: Each group's sample covariance S of the first and second twin.
        pairs: The numbers of MZ and DZ pairs.
    """
    if np.shape(mz) != np.shape(dz) or np.shape(mz)[-2:] != (2, 2) or min(pairs) < 3:
        raise InputError(
            f"each group needs three or more pairs and 2x2 matrices, not {pairs[0]} and {pairs[1]} "
            f"with {dims(np.shape(mz))} and {dims(np.shape(dz))}"
        )
    both, places = np.array([mz, dz], np.float64).reshape(2, -1, 4), np.shape(mz)[:-2]
    first, between, _, second = np.moveaxis(both, -1, 0)
    total = (first + second).mean(0) / 2
    total = np.where(np.isfinite(both).all((0, 2)) & (total > 0), total, np.nan)
    mean, between, tilt = np.array([(first + second) / 2, between, (first - second) / 2]) / total
    s = np.maximum([mean[g] + sign * between[g] for g in range(2) for sign in (1, -1)], FLOOR)
    weights = np.repeat(pairs, 2) - 1.0
    fixed = -weights[::2] @ np.log(np.maximum(1 - tilt**2 / (s[::2] * s[1::2]), FLOOR))
    found = run_blocks(models_kernel, weights, np.nan_to_num(s, nan=1).T)
    fits = {}
    for name in MODELS:
        a, c, e, misfit = np.array(found[name], np.float64) + 0 * total
        whole = a + c + e
        parts = a / whole, c / whole, e / whole, whole * total, np.maximum(misfit + fixed, 0)
        a2, c2, e2, variance, chi2 = (part.reshape(places) for part in parts)
        fits[name] = TwinFit(a2, c2, e2, variance, chi2, 6 - len(name))
    return fits


def bartlett(pairs: tuple[int, int]) -> float:
    """Bartlett's factor for a 2x2 covariance, which brings a small sample's χ² nearer its law."""
    return 1 - 13 / 18 * float(np.mean(1 / (np.array(pairs) - 1)))


def mixture_p(model: str, chi2: Values, pairs: tuple[int, int]) -> Values:
    """The p of a model's fit when A = C = 0, where χ² is at its greatest.

    An estimate that stops at 0 spends no degree of freedom. The chance of spending two is the
    angle between A and C, in the information's metric, over 2π.
    """
    mz, dz = np.array(pairs) - 1
    both = np.arccos((mz + dz / 2) / np.sqrt((mz + dz / 4) * (mz + dz))) / (2 * np.pi)
    chances = [[1.0], [0.5, 0.5], [0.5 - float(both), 0.5, float(both)]][len(model) - 1]
    laws = [stats.chi2.sf(chi2 * bartlett(pairs), 5 - spent) for spent in range(len(chances))]
    return np.tensordot(chances, laws, 1)


def covariance_of(pairs: Float[np.ndarray, "pair 2 *place"]) -> Float[np.ndarray, "*place 2 2"]:
    centred = pairs - pairs.mean(0)
    return np.einsum("ni...,nj...->...ij", centred, centred) / (len(pairs) - 1)


def bollen_stine(
    pairs: Float[ArrayLike, "pair 2 *place"], covariance: Covariances
) -> Float[np.ndarray, "pair 2 *place"]:
    """Centred data, turned so that their sample covariance is the given one: Z = Y L_S⁻ᵀ L_Σᵀ."""
    values = np.asarray(pairs, np.float64)
    first, second = np.moveaxis(values - values.mean(0), 1, 0)
    (a, b, c), (d, e, f) = _cholesky(covariance_of(values)), _cholesky(np.asarray(covariance))
    first, second = first / a, (second - b * first / a) / c
    return np.stack([d * first, e * first + f * second], axis=1)


def _cholesky(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower factor's entries. A singular voxel must not stop the rest, as LAPACK would."""
    floor = 1e-14 * (matrix[..., 0, 0] + matrix[..., 1, 1]) + 1e-300
    a = np.sqrt(np.maximum(matrix[..., 0, 0], floor))
    b = matrix[..., 1, 0] / a
    return a, b, np.sqrt(np.maximum(matrix[..., 1, 1] - b * b, floor))
