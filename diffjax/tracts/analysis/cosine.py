"""Streamlines as cosine series.

ζ(t) = Σ cₗ ψₗ(t), with t the fraction of arc length, ψ₀ = 1 and ψₗ = √2 cos lπt. The basis is
orthonormal, so distances and means of curves are those of their coefficients. Reversing a curve
multiplies cₗ by (−1)ˡ; everything here takes whichever direction fits better.

Chung and others, "A unified parametric model of white matter fiber tracts" (2008).
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial.distance import cdist

from diffjax.core.checks import check_positive, check_whole
from diffjax.core.errors import InputError, dims
from diffjax.core.maths.numerics import float_dtype
from diffjax.core.streamlines import Streamlines, offsets_of
from diffjax.io.files import PathLike
from diffjax.tracts.analysis.archive import load_arrays, save_arrays
from diffjax.tracts.analysis.cosine_kernel import cosine_kernel
from diffjax.tracts.analysis.curves import common_direction, runs_backwards
from diffjax.tracts.analysis.ragged import run_ragged
from diffjax.tracts.analysis.sources import Census, Tracts, pieces

MOST_DEGREE = 100
_AT_ONCE = 2**14


def basis(t: Float[np.ndarray, "*n"], degree: int) -> Float[np.ndarray, "*n degree+1"]:
    orders = np.arange(degree + 1)
    return np.where(orders, 2**0.5, 1) * np.cos(np.pi * t[..., None] * orders)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CosineSeries:
    """The coefficients of some curves, in mm. Indexing gives a series of some of them.

    Attributes:
        coefficients: NaN for a streamline with no points, which means and selections pass over.
        error: The mean distance of a streamline's points from its series, in mm.
        length, counts: Each streamline's length in mm and number of points.
            These three are None for curves that were computed, such as a mean.
    """

    coefficients: Float[np.ndarray, "streamline degree+1 3"]
    error: Float[np.ndarray, " streamline"] | None = None
    length: Float[np.ndarray, " streamline"] | None = None
    counts: Int[np.ndarray, " streamline"] | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.coefficients) != 3 or self.coefficients.shape[2] != 3:
            shape = dims(np.shape(self.coefficients))
            raise InputError(f"coefficients must be streamlines x (degree + 1) x 3, not {shape}")

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - 1

    @property
    def census(self) -> Census:
        return Census(len(self)) if self.counts is None else Census().including(self.counts)

    def __len__(self) -> int:
        return len(self.coefficients)

    def __getitem__(self, index: Any) -> "CosineSeries":
        index = [index] if isinstance(index, int | np.integer) else index
        parts: list[Any] = [None if a is None else a[index] for a in vars(self).values()]
        return CosineSeries(*parts)

    def __repr__(self) -> str:
        return f"CosineSeries({self.census}, degree {self.degree})"

    def curves(self, points: int = 100) -> Float[np.ndarray, "streamline points 3"]:
        """The curves at even steps of t. Their slope is 0 at the ends: take no tangent there."""
        check_whole("points", points, 2)
        waves = basis(np.linspace(0, 1, points), self.degree)
        return waves.astype(np.result_type(self.coefficients, np.float32)) @ self.coefficients

    def to_streamlines(self, points: int = 100) -> Streamlines:
        filled = self._filled()
        flat = self.curves(points)[filled].reshape(-1, 3).astype(np.float32, copy=False)
        return Streamlines(flat, offsets_of(filled * points))

    def aligned(self, reference: Any = None) -> "CosineSeries":
        """Each curve turned to run as the reference does, by default as the mean."""
        target = self.mean() if reference is None else self._single(reference)
        agreement = np.einsum("slk,lk->s", self.coefficients[:, 1::2], target.coefficients[0, 1::2])
        turned = self.coefficients.copy()
        turned[:, 1::2] *= np.where(agreement < 0, -1, 1).astype(np.int8)[:, None, None]
        return dataclasses.replace(self, coefficients=turned)

    def mean(self) -> "CosineSeries":
        """The mean tract. It runs rightwards, forwards or upwards, by its longest span."""
        filled = self._filled()
        if not filled.any():
            raise InputError("there is no streamline with points to take the mean of")
        mean = self.coefficients.mean(0, dtype=np.float64, where=filled[:, None, None])
        if self.degree:
            odd = self.coefficients[filled, 1::2].reshape(filled.sum(), -1)
            mean[1::2] = common_direction(odd).reshape(-1, 3)
            mean[1::2] *= -1 if runs_backwards(-mean[1::2].sum(0)) else 1
        return CosineSeries(mean[None])

    def distance(self, other: Any = None) -> Float[np.ndarray, "streamline other"]:
        """√∫ |ζ − η|² dt in mm, the root mean square distance, between all pairs of curves.

        Args:
            other: A series or streamlines; by default these curves themselves.
        """
        theirs = (self if other is None else series_of(other, self.degree)).coefficients
        reverse = theirs * (-1) ** np.arange(self.degree + 1)[:, None]
        size = 3 * (self.degree + 1)
        found = np.empty((len(self), len(theirs)), np.result_type(self.coefficients, np.float32))
        rows = max(min(_AT_ONCE, 2**22 // max(len(theirs), 1)), 1)
        for start in range(0, len(self), rows):
            ours = self.coefficients[start : start + rows].reshape(-1, size)
            both = [cdist(ours, way.reshape(-1, size)) for way in (theirs, reverse)]
            found[start : start + rows] = np.minimum(*both)
        return found

    def displacement(self, target: Any) -> "CosineSeries":
        """The series u for which each curve plus u is the target, one curve or a bundle's mean."""
        goal = self._single(target).coefficients
        agreement = np.einsum("slk,lk->s", self.coefficients[:, 1::2], goal[0, 1::2])
        flips = np.where(agreement < 0, -1, 1)[:, None] ** np.arange(self.degree + 1)
        change = goal * flips[..., None] - self.coefficients
        return CosineSeries(change.astype(np.result_type(self.coefficients, np.float32)))

    def register(self, target: Any, fraction: float = 1.0) -> "CosineSeries":
        """The curves moved this fraction of the way to the target: ζ + fraction · u."""
        return CosineSeries(self.coefficients + fraction * self.displacement(target).coefficients)

    def concentration(self, points: int = 100) -> Float[np.ndarray, " points"]:
        """1 / the mean of |ζ(t) − mean ζ(t)|², in mm⁻², at even steps along the mean tract."""
        check_whole("points", points, 2)
        mean, scatter, filled = self.mean(), np.zeros((self.degree + 1,) * 2), self._filled()
        for start in range(0, len(self), _AT_ONCE):
            part = self[slice(start, start + _AT_ONCE)].aligned(mean)
            apart = part.coefficients[filled[start : start + _AT_ONCE]] - mean.coefficients
            scatter += np.tensordot(apart, apart, ([0, 2], [0, 2]))
        waves = basis(np.linspace(0, 1, points), self.degree)
        with np.errstate(divide="ignore"):
            return filled.sum() / np.abs(np.sum(waves @ scatter * waves, axis=1))

    def select(self, reference: Any, within: float = 10.0) -> Int[np.ndarray, " chosen"]:
        """The numbers of the curves within this distance in mm of one curve or a bundle's mean."""
        check_positive(within=within)
        return np.flatnonzero(self.distance(self._single(reference))[:, 0] <= within)

    def save(self, path: PathLike, *, force: bool = False) -> Path:
        """Write plain arrays as .npz."""
        arrays: dict[str, Any] = {name: [] if a is None else a for name, a in vars(self).items()}
        return save_arrays(path, "cosine series", arrays, force)

    @classmethod
    def load(cls, path: PathLike) -> "CosineSeries":
        arrays = load_arrays(path, "cosine series", (f.name for f in dataclasses.fields(cls)))
        rows = len(arrays["coefficients"])
        parts: list[Any] = [a if len(a) == rows else None for a in arrays.values()]
        return cls(*parts)

    def _filled(self) -> Bool[np.ndarray, " streamline"]:
        return np.isfinite(self.coefficients[:, 0, 0])

    def _single(self, source: Any) -> "CosineSeries":
        series = series_of(source, self.degree)
        return series if len(series) == 1 and series._filled().all() else series.mean()


def series_of(source: Any, degree: int) -> CosineSeries:
    if not isinstance(source, CosineSeries):
        return fit_cosine(source, degree)
    if source.degree != degree:
        raise InputError(f"the series have different degrees, {degree} and {source.degree}")
    return source


def fit_cosine(tracts: Tracts, degree: int = 19, *, progress: bool = True) -> CosineSeries:
    """Fit each streamline's points by least squares.

    A streamline with a step of 1 / (degree + 1) of its length or more, as short and compressed ones
    have, is fitted to its points and the polygon between them alike. One point gives a constant.
    """
    check_whole("degree", degree, 0, MOST_DEGREE)
    dtype = float_dtype()
    parts = [(np.zeros((0, degree + 1, 3), dtype), *np.zeros((2, 0), dtype), np.zeros(0, int))]
    for piece in pieces(tracts, "Fitting" if progress else None):
        found, order = run_ragged(cosine_kernel, int(degree), piece)
        back = np.argsort(order)
        parts.append((*(np.ascontiguousarray(array)[back] for array in found), piece.counts))
    return CosineSeries(*map(np.concatenate, zip(*parts)))
