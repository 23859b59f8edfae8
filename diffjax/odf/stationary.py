"""Every stationary point of a harmonic series, by algebra.

Ghosh and others, "A polynomial based approach to extract the maxima of an antipodally symmetric
spherical function ..." (2008). As a homogeneous polynomial P of degree d, the series is stationary
where x × ∇P = 0. Those three equations have d² − d + 1 solutions among complex axes, and the null
space of their multiples gives all at once as the eigenvectors of one matrix. That is a general
eigenproblem in float64, so it runs on the host, many voxels at a time.
"""

import enum
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffjax.core.errors import InputError
from diffjax.core.maths import harmonics
from diffjax.core.maths.numerics import unit
from diffjax.core.maths.sphere import quadrature
from diffjax.core.maths.tensor import from_six
from diffjax.odf.polynomials import (
    as_series,
    monomials,
    multiplicities,
    raised,
    sh_to_tensor,
    tensor_powers,
)

_MOST_LMAX = 12
_BLOCK = 128
# A generic series of this size is added, so that the solutions are always finitely many.
_NUDGE = 1e-7
# Two linear forms that stand in no special relation to any axis.
_FORMS = np.array([[0.5377, 0.8339, -0.2588], [0.8622, -0.3188, 0.4336]])


class Kind(enum.IntEnum):
    """What a stationary point is, by the curvature of the function about it."""

    ABSENT = 0
    MAXIMUM = 1
    SADDLE = 2
    MINIMUM = 3
    DEGENERATE = 4
    """Flat in some direction, so that the curvature cannot tell."""
    RING_MAXIMUM = 5
    """One point of a whole circle about `Stationary.axis`."""
    RING_MINIMUM = 6
    EVERYWHERE = 7
    """One point of a constant function."""


class Stationary(NamedTuple):
    """The stationary axes of each function, highest first and padded to lmax² − lmax + 1."""

    directions: Float[np.ndarray, "*batch point 3"]
    values: Float[np.ndarray, "*batch point"]
    kinds: Int[np.ndarray, "*batch point"]
    """Of `Kind`."""
    axis: Float[np.ndarray, "*batch 3"]
    """Of a function that is symmetric about one, as a single fibre's is; zero otherwise."""

    def __repr__(self) -> str:
        counts = (
            f"{np.sum(self.kinds == k)} {k.name.lower()}" for k in Kind if k and k in self.kinds
        )
        return f"Stationary({', '.join(counts)})"


def stationary_points(sh: Float[np.ndarray, "*batch size"], tolerance: float = 1e-5) -> Stationary:
    """All maxima, saddles and minima of each series, for lmax up to 12.

    Where none is degenerate, maxima − saddles + minima = 1. For whole brains use `find_peaks`.

    Args:
        tolerance: The relative departure from isotropy, or from symmetry about an axis, that counts
            as none.
    """
    sh, lmax = as_series(sh)
    if not 2 <= lmax <= _MOST_LMAX:
        raise InputError(f"stationary points are found for lmax from 2 to {_MOST_LMAX}, not {lmax}")
    flat = sh.reshape(-1, sh.shape[-1])
    size = lmax * lmax - lmax + 1
    x, axis = np.zeros((len(flat), size, 3)), np.zeros((len(flat), 3))
    values, kinds = np.zeros((len(flat), size)), np.zeros((len(flat), size), np.uint8)
    wanted = np.flatnonzero(flat.any(axis=1) & np.isfinite(flat).all(axis=1))
    for start in range(0, len(wanted), _BLOCK):
        rows = wanted[start : start + _BLOCK]
        found = _solve(flat[rows].astype(np.float64), lmax, tolerance)
        x[rows], values[rows], kinds[rows], axis[rows] = found
    return Stationary(*(a.reshape(sh.shape[:-1] + a.shape[1:]) for a in (x, values, kinds, axis)))


def _solve(sh: np.ndarray, lmax: int, tolerance: float) -> tuple[np.ndarray, ...]:
    size = np.linalg.norm(sh[:, 1:], axis=1)
    constant = size <= tolerance * np.abs(sh[:, 0])
    shape = np.c_[0 * size, sh[:, 1:] / np.where(constant, np.inf, size)[:, None]]
    tensor = shape @ sh_to_tensor(lmax).T

    # A function is symmetric about the axis whose rotation does not change it.
    rates = np.einsum("aij,vj->vai", _generators(lmax), shape)
    left, spread, _ = np.linalg.svd(rates, full_matrices=False)
    symmetric = (spread[:, 2] <= tolerance * spread[:, 0]) & ~constant
    axis = _upper(left[:, :, 2]) * symmetric[:, None]

    x = _roots(shape, lmax)
    if symmetric.any():
        x[symmetric] = _meridian(tensor[symmetric], axis[symmetric], lmax, x.shape[1])
    x, slope, curvatures = _polish(tensor, x, lmax, np.where(symmetric, 30 * tolerance, 1e-9))
    latitude = np.abs(np.einsum("vpi,vi->vp", x, axis))
    flatness = np.where(symmetric, 30 * tolerance, 1e-7)[:, None] * lmax**2
    low, high = curvatures[..., 0], curvatures[..., 1]
    ring = symmetric[:, None] & (latitude < 1 - 1e-6)
    kinds = np.select(
        [
            ~(slope < np.where(symmetric, 10 * lmax * tolerance, 1e-10)[:, None]),
            ring & (low < -flatness),
            ring & (high > flatness),
            np.minimum(np.abs(low), np.abs(high)) <= flatness,
            high < 0,
            low > 0,
        ],
        [
            Kind.ABSENT,
            Kind.RING_MAXIMUM,
            Kind.RING_MINIMUM,
            Kind.DEGENERATE,
            Kind.MAXIMUM,
            Kind.MINIMUM,
        ],
        Kind.SADDLE,
    )
    # Newton's method nears a degenerate point only slowly, so its copies lie further apart.
    apart = np.where(kinds == Kind.DEGENERATE, 1e-4, 1e-10)[:, None]
    same = 1 - np.abs(x @ x.transpose(0, 2, 1)) < apart
    same |= ring[:, None] & (np.abs(latitude[:, :, None] - latitude[:, None]) < 1e-4)
    kinds[np.triu(same & (kinds > 0)[:, :, None], 1).any(axis=1)] = Kind.ABSENT
    kinds[constant], x[constant] = np.eye(x.shape[1])[0] * Kind.EVERYWHERE, (0, 0, 1)

    values = np.einsum("vps,vs->vp", harmonics.basis(x, lmax), sh)
    order = np.argsort(np.where(kinds > 0, -values, np.inf), axis=1, kind="stable")
    pick = np.arange(len(sh))[:, None], order
    present = kinds[pick] > 0
    return _upper(x[pick]) * present[..., None], values[pick] * present, kinds[pick], axis


def _upper(x: np.ndarray) -> np.ndarray:
    return np.where(x[..., 2:] < 0, -x, x)


def _derivative(tensor: np.ndarray, x: np.ndarray, lmax: int, order: int) -> np.ndarray:
    """The distinct derivatives of this order of each polynomial, at each of its points."""
    elements = tensor[:, raised(lmax - order, tensor_powers(order))]
    factor = np.prod(np.arange(lmax - order + 1, lmax + 1))
    return factor * monomials(x, lmax - order) @ elements.transpose(0, 2, 1)


@functools.cache
def _generators(lmax: int) -> Float[np.ndarray, "3 size size"]:
    """x × ∇ as matrices on the harmonics."""
    points, weights = quadrature(2 * lmax)
    turned = np.cross(points, _derivative(sh_to_tensor(lmax).T, points, lmax, 1))
    return np.einsum("pi,p,jpa->aij", harmonics.basis(points, lmax), weights, turned)


@functools.cache
def _macaulay(lmax: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the equations' multiples lie among the monomials of degree 2d − 2, and two shifts."""
    top = 2 * lmax - 2
    scale = np.sqrt(multiplicities(top))  # in which all rotations are orthogonal
    shifts = np.zeros((2, len(tensor_powers(top - 1)), len(scale)))
    for form, places in zip(_FORMS.T, raised(top - 1, tensor_powers(1))):
        weights = np.sqrt(multiplicities(top - 1)) / scale[places]
        shifts[:, np.arange(len(places)), places] = form[:, None] * weights
    return raised(lmax, tensor_powers(lmax - 2)), scale, shifts


def _roots(shape: np.ndarray, lmax: int) -> Float[np.ndarray, "voxel point 3"]:
    """The real axis nearest to each solution."""
    places, scale, shifts = _macaulay(lmax)
    count = lmax * lmax - lmax + 1
    nudged = shape + _NUDGE * np.sin(np.arange(1, shape.shape[1] + 1) ** 2)
    equations = np.einsum("aij,vj->vai", sh_to_tensor(lmax) @ _generators(lmax), nudged)
    matrix = np.zeros((len(shape), 3, len(places), len(scale)))
    rows = np.arange(len(places))[:, None]
    matrix[:, :, rows, places] = (equations * multiplicities(lmax))[:, :, None]
    matrix *= np.sqrt(multiplicities(lmax - 2))[:, None] / scale
    # The null space is spanned by the monomials' values at the solutions.
    null = np.linalg.svd(matrix.reshape(len(shape), -1, len(scale)))[2][:, -count:].transpose(
        0, 2, 1
    )
    q, r = np.linalg.qr(shifts[0] @ null)
    mixes = np.linalg.eig(np.linalg.solve(r, q.transpose(0, 2, 1) @ shifts[1] @ null))[1]
    values = (null @ mixes) / scale[:, None]
    # Multiplying each lower monomial by x, y and z gives the solution, up to a factor.
    triples = values[:, raised(2 * lmax - 3, tensor_powers(1))]
    best = np.abs(triples).sum(axis=1, keepdims=True).argmax(axis=2, keepdims=True)
    x = np.take_along_axis(triples, best, axis=2)[:, :, 0].transpose(0, 2, 1)
    return unit((x / np.take_along_axis(x, np.abs(x).argmax(axis=2, keepdims=True), axis=2)).real)


def _frames(x: np.ndarray) -> Float[np.ndarray, "*batch 2 3"]:
    u = unit(np.cross(x, np.eye(3)[np.abs(x).argmin(axis=-1)]))
    return np.stack([u, np.cross(x, u)], axis=-2)


def _meridian(tensor: np.ndarray, axis: np.ndarray, lmax: int, count: int) -> np.ndarray:
    """The pole, the equator and a point on every other circle on which the function is level."""
    side = _frames(axis)[:, None, 0]

    def point(square: np.ndarray) -> np.ndarray:
        return np.sqrt(square)[..., None] * axis[:, None] + np.sqrt(1 - square)[..., None] * side

    # Along a meridian it is a polynomial in cos²θ, and the roots of its derivative are wanted.
    half = lmax // 2
    nodes = np.linspace(0, 1, half + 1)
    values = np.einsum("vps,vs->vp", monomials(point(nodes[None]), lmax), tensor)
    slope = (values @ np.linalg.inv(np.vander(nodes, increasing=True)).T)[:, 1:]
    slope *= np.arange(1, half + 1)
    squares = np.ones((len(axis), count))
    squares[:, 1] = 0
    if half > 1:
        lead = np.where(np.abs(slope[:, -1:]) < 1e-9, 1e-9, slope[:, -1:])
        companion = np.tile(np.eye(half - 1, k=-1), (len(axis), 1, 1))
        companion[:, :, -1] = -slope[:, :-1] / lead
        roots = np.linalg.eigvals(companion)
        squares[:, 2 : half + 1] = np.where(np.abs(roots.imag) < 1e-6, np.clip(roots.real, 0, 1), 1)
    return point(squares)


def _polish(
    tensor: np.ndarray, x: np.ndarray, lmax: int, flatness: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Newton's method on the sphere: the points, their slopes and their two curvatures.

    Unlike `uphill_step` it is not damped, as it must reach saddles and minima too.
    """
    for number in range(9):
        hessian = from_six(_derivative(tensor, x, lmax, 2))
        gradient, frame = hessian @ x[..., None] / (lmax - 1), _frames(x)
        bend = frame @ hessian @ frame.swapaxes(-1, -2) - x[..., None, :] @ gradient * np.eye(2)
        curvatures, vectors = np.linalg.eigh(bend)
        frame = vectors.swapaxes(-1, -2) @ frame
        slope = (frame @ gradient)[..., 0]
        if number < 8:
            curved = np.abs(curvatures) > flatness[:, None, None] * lmax**2
            step = np.clip(-slope / np.where(curved, curvatures, np.inf), -0.1, 0.1)
            x = unit(x + (step[..., None] * frame).sum(axis=-2))
    return x, np.linalg.norm(slope, axis=-1), curvatures
