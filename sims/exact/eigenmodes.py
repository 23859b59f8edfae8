"""Diffusion in a reflecting pore, from the eigenmodes of its Laplacian.

Batchelor and Alexander, "The influence of microscopic shape invariants in diffusion MRI and on time
correlations" (2008), with the modes of the reflecting wall throughout: their equations 5 and 10 to
12 mix in those of an absorbing one. Lengths are in µm, times in ms, diffusivities in mm²/s, and
every pore is centred on the origin. These are references, so they use NumPy's float64.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import special

from diffjax.core.errors import InputError, dims
from diffjax.sims.substrates.substrate import one_length
from diffjax.sims.walks.setup import diffusivities

Function = Callable[[Float[np.ndarray, "point dims"]], Any]


class _Factor(NamedTuple):
    """One separated variable: modes and coordinates are products of one factor for each."""

    modes: Float[np.ndarray, "mode node"]
    weights: Float[np.ndarray, " node"]
    coordinates: Float[np.ndarray, "dims node"]


class Pore(abc.ABC):
    """The orthonormal modes wₖ of −∇²w = λw with no flux through the wall; w₀ is constant.

    Attributes:
        eigenvalues: λ in 1/µm², rising from 0.
        volume: Its length, area or volume.
    """

    dims: int
    volume: float
    eigenvalues: Float[np.ndarray, " mode"]

    @abc.abstractmethod
    def _modes(self, points: Float[np.ndarray, "point dims"]) -> np.ndarray:
        """(mode, point), and 0 at points outside."""

    @abc.abstractmethod
    def _factors(self) -> list[_Factor]: ...

    def modes(self, points: Float[ArrayLike, "*batch dims"] | Any) -> Float[np.ndarray, "*batch k"]:
        """wₖ at these points. In one dimension a point may be a bare number."""
        x = np.asarray(points, np.float64)
        x = x[..., None] if self.dims == 1 and x.shape[-1:] != (1,) else x
        if x.shape[-1:] != (self.dims,):
            raise InputError(f"points need {self.dims} coordinates, not the shape {dims(x.shape)}")
        return self._modes(x.reshape(-1, self.dims)).T.reshape(*x.shape[:-1], -1)

    @functools.cached_property
    def _quadrature(self) -> _Factor:
        def outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return (a[..., None] * b[..., None, :]).reshape(*a.shape[:-1], -1)

        return _Factor(*(functools.reduce(outer, parts) for parts in zip(*self._factors())))

    def coefficients(self, function: Function) -> np.ndarray:
        """Sₖ = ∫ φ wₖ, for a function φ of points (count, dims)."""
        modes, weights, coordinates = self._quadrature
        return modes @ (weights * function(coordinates.T))

    def matrix(self, function: Function) -> np.ndarray:
        """Aₖₗ = ∫ φ wₖ wₗ."""
        modes, weights, coordinates = self._quadrature
        return (modes * (weights * function(coordinates.T))) @ modes.T

    @functools.cached_property
    def position_matrices(self) -> Float[np.ndarray, "dims mode mode"]:
        """`matrix` of each coordinate."""
        parts = [
            (f.modes * (f.weights * f.coordinates)[:, None]) @ f.modes.T for f in self._factors()
        ]
        return functools.reduce(np.multiply, parts)

    @property
    def centroids(self) -> Float[np.ndarray, "mode dims"]:
        """The generalised centroids ∫ r wₖ."""
        return self.position_matrices[:, 0].T * np.sqrt(self.volume)

    def _decay(self, time: Any, diffusivity: float) -> np.ndarray:
        times = np.asarray(time, np.float64)
        if not (times >= 0).all():
            raise InputError("a time must not be negative")
        return np.exp(
            -diffusivities(diffusivity, ("inside",)) * times[..., None] * self.eigenvalues
        )

    def _start(self, point: Any) -> np.ndarray:
        modes = self.modes(point)
        if not modes[..., 0].all():
            raise InputError("the starting point is outside the pore, which is centred on 0")
        return modes

    def propagator(self, start: Any, end: Any, time: Any, diffusivity: float) -> np.ndarray:
        """P = Σ wₖ(start) wₖ(end) exp(−D λₖ t). It needs D t λ ≫ 1 for the last mode."""
        return (self._start(start) * self.modes(end) * self._decay(time, diffusivity)).sum(axis=-1)

    def mean_position(self, start: Any, time: Any, diffusivity: float) -> np.ndarray:
        """⟨r(t)⟩ from a known start: (..., dims)."""
        return (self._start(start) * self._decay(time, diffusivity)) @ self.centroids

    def autocorrelation(self, time: Any, diffusivity: float) -> np.ndarray:
        """C(t) = ⟨r(0) r(t)ᵀ⟩ from a uniform start: (..., dims, dims) in µm²."""
        weighted = self._decay(time, diffusivity)[..., None, :] * self.centroids.T
        return weighted @ self.centroids / self.volume

    def apparent_diffusivity(self, time: Any, diffusivity: float) -> np.ndarray:
        """(C(0) − C(t)) / t, half the mean square displacement over time, in mm²/s."""
        change = self.autocorrelation(0, diffusivity) - self.autocorrelation(time, diffusivity)
        return change / np.asarray(time)[..., None, None] / 1e3

    def correlation(
        self,
        functions: Sequence[Function],
        times: Sequence[float],
        diffusivity: float,
        start: Any = None,
    ) -> Any:
        """⟨φ₁(r(t₁)) φ₂(r(t₂)) ...⟩ at rising times, from a point or else a uniform start."""
        if len(functions) != len(times):
            raise InputError(f"there are {len(functions)} functions but {len(times)} times")
        uniform = np.eye(len(self.eigenvalues))[0] / np.sqrt(self.volume)
        density = uniform if start is None else self._start(start)
        for function, decay in zip(functions, self._decay(np.diff(times, prepend=0), diffusivity)):
            density = self.matrix(function) @ (decay * density)
        return density[0] * np.sqrt(self.volume)


def _gauss(count: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = special.roots_legendre(count)
    return low + (nodes + 1) * (high - low) / 2, weights * (high - low) / 2


class _Box(Pore):
    def __init__(self, sides: list[float], cutoff: float) -> None:
        self.sides, self.dims, self.volume = np.array(sides), len(sides), float(np.prod(sides))
        orders = np.indices((int(2 * cutoff / np.pi) + 1,) * self.dims).reshape(self.dims, -1).T
        orders = orders[np.linalg.norm(orders, axis=1) <= 2 * cutoff / np.pi]
        values = ((np.pi * orders / self.sides) ** 2).sum(axis=1)
        order = np.argsort(values, kind="stable")
        self.orders, self.eigenvalues = orders[order], values[order]

    def _cosines(self, axis: int, x: np.ndarray) -> np.ndarray:
        m, side = self.orders[:, axis, None], self.sides[axis]
        return np.sqrt((2 - (m == 0)) / side) * np.cos(np.pi * m * (x / side + 0.5))

    def _modes(self, points: np.ndarray) -> np.ndarray:
        inside = (np.abs(points) <= self.sides / 2 * (1 + 1e-6)).all(axis=1)
        return inside * np.prod([self._cosines(k, x) for k, x in enumerate(points.T)], axis=0)

    def _factors(self) -> list[_Factor]:
        rules = [_gauss(2 * self.orders.max() + 16, -side / 2, side / 2) for side in self.sides]
        return [
            _Factor(self._cosines(k, x), w, np.where(np.arange(self.dims)[:, None] == k, x, 1))
            for k, (x, w) in enumerate(rules)
        ]


class Interval(_Box):
    """A gap of this width. Modes are kept up to the wave number `cutoff` over half the width."""

    def __init__(self, width: float, cutoff: float = 120) -> None:
        super().__init__([one_length("width", width)], cutoff)


class Rectangle(_Box):
    """Sides a and b along x and y. See `Interval` for `cutoff`."""

    def __init__(self, a: float, b: float, cutoff: float = 40) -> None:
        super().__init__([one_length("a", a), one_length("b", b)], cutoff)


class _Round(Pore):
    """A radial Bessel function whose slope is 0 at the wall, times a harmonic of the direction."""

    def __init__(self, radius: float, cutoff: float) -> None:
        self.radius, self.cutoff = one_length("radius", radius), cutoff
        self.volume = np.pi * self.radius**self.dims * (1 if self.dims == 2 else 4 / 3)
        rows = [(0.0, 0, 0)]
        for n in range(int(cutoff)):
            turns = range(-n, n + 1) if self.dims == 3 else sorted({-n, n})
            rows += [(z, n, m) for z in self._roots(n) for m in turns]
        self.roots, degrees, orders = np.array(sorted(rows)).T
        self.degrees, self.orders = degrees.astype(int), orders.astype(int)
        self.eigenvalues = (self.roots / self.radius) ** 2

    def _bessel(self, n: Any, x: Any, slope: bool = False) -> np.ndarray:
        return (
            special.jvp(n, x, int(slope)) if self.dims == 2 else special.spherical_jn(n, x, slope)
        )

    def _roots(self, n: int) -> np.ndarray:
        x = np.arange(max(n, 1), self.cutoff + 0.5, 0.5)
        sign = np.sign(self._bessel(n, x, True))
        change = np.flatnonzero(sign[:-1] != sign[1:])
        z = x[change] + 0.25
        for _ in range(6):
            # Newton's method, with the second derivative from Bessel's equation.
            value, slope = self._bessel(n, z), self._bessel(n, z, True)
            z = z + slope / ((self.dims - 1) * slope / z + self._barrier(n, z) * value)
        return z[z <= self.cutoff]

    def _barrier(self, n: Any, z: np.ndarray) -> np.ndarray:
        return 1 - n * (n + self.dims - 2) / z**2

    def _radial(self, r: np.ndarray) -> np.ndarray:
        n, z = self.degrees[1:, None], self.roots[1:, None]
        square = self.radius**self.dims / 2 * self._barrier(n, z) * self._bessel(n, z) ** 2
        constant = np.full((1, len(r)), np.sqrt(self.dims / self.radius**self.dims))
        return np.r_[constant, self._bessel(n, z * r / self.radius) / np.sqrt(square)]

    def _angular(self, directions: np.ndarray) -> np.ndarray:
        m, azimuth = self.orders[:, None], np.arctan2(directions[1], directions[0])
        around = np.where(m < 0, np.sin(m * azimuth), np.cos(m * azimuth)) * np.sqrt(2 - (m == 0))
        if self.dims == 2:
            return around / np.sqrt(2 * np.pi)
        pairs, row = np.unique(np.c_[self.degrees, abs(self.orders)], axis=0, return_inverse=True)
        n, k = pairs.T[..., None]
        norm = (2 * n + 1) / (4 * np.pi) * special.factorial(n - k) / special.factorial(n + k)
        return around * (np.sqrt(norm) * special.lpmv(k, n, directions[2]))[row.ravel()]

    def _modes(self, points: np.ndarray) -> np.ndarray:
        r = np.linalg.norm(points, axis=1)
        angular = self._angular(points.T / np.where(r > 0, r, 1))
        return (r <= self.radius * (1 + 1e-6)) * self._radial(r) * angular

    def _factors(self) -> list[_Factor]:
        r, along = _gauss(int(0.75 * self.cutoff) + 10, 0, self.radius)
        count = 2 * self.degrees.max() + 8
        azimuth = 2 * np.pi * np.arange(count) / count
        z, up = _gauss(count // 2, -1, 1) if self.dims == 3 else (np.zeros(1), np.ones(1))
        ring = np.sqrt(1 - z[:, None] ** 2)
        xyz = np.broadcast_arrays(ring * np.cos(azimuth), ring * np.sin(azimuth), z[:, None])
        directions = np.reshape(xyz, (3, -1))[: self.dims]
        return [
            _Factor(self._radial(r), along * r ** (self.dims - 1), np.tile(r, (self.dims, 1))),
            _Factor(self._angular(directions), np.repeat(up, count) * azimuth[1], directions),
        ]


class Disc(_Round):
    """A disc, or a cylinder's section. Modes are kept up to the wave number `cutoff` / radius."""

    dims = 2

    def __init__(self, radius: float, cutoff: float = 40) -> None:
        super().__init__(radius, cutoff)


class Ball(_Round):
    """The inside of a sphere. See `Disc` for `cutoff`."""

    dims = 3

    def __init__(self, radius: float, cutoff: float = 20) -> None:
        super().__init__(radius, cutoff)
