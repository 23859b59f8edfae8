"""What was measured: b-values, directions and, where known, pulse timings."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffjax.core.errors import InputError, dims, listing
from diffjax.core.maths.numerics import as_float, is_traced
from diffjax.core.maths.tensor import COLUMNS, ROWS

GAMMA = 2.6751525e8
"""The gyromagnetic ratio of the proton in water, in rad/s/T."""
B0_THRESHOLD = 50.0
UNIT_TOLERANCE = 0.01
"""How far a direction's length may be from 1 and still count as rounding in a text file."""


def pulse_b(strength: Any, small_delta: Any, big_delta: Any) -> Any:
    """b = (γGδ)² (Δ − δ/3) in s/mm², for G in mT/m and times in ms."""
    return (GAMMA * 1e-12 * strength * small_delta) ** 2 * (big_delta - small_delta / 3) * 1e3


def pulse_strength(b: Any, small_delta: Any, big_delta: Any) -> Any:
    """The G in mT/m that gives b with these timings; 0 at b = 0, whatever they are."""
    return np.sqrt(b / np.where(b > 0, pulse_b(1.0, small_delta, big_delta), 1))


class Shell(NamedTuple):
    """Measurements of nearly equal b. A label only: models always use each exact b-value."""

    b: float
    volumes: Int[np.ndarray, " count"]


class Acquisition(eqx.Module):
    """The diffusion weighting of n measurements.

    Any field may have leading axes, the data's grid, when it differs from voxel to voxel. Plain
    arrays are checked and directions normalised; under `jit` or `grad` they are taken as given.

    Args:
        bvals: (..., n) in s/mm².
        bvecs: (..., n, 3) unit vectors in world RAS+. On a reference volume any vector will do,
            and a zero or NaN one means no weighting.
        small_delta: Pulse length δ in ms, one value or (..., n).
        big_delta: Pulse separation Δ in ms, one value or (..., n).
        echo_time: In ms, one value or (..., n).
        b0_threshold: The largest b that labels a volume as a reference.
    """

    bvals: Any
    bvecs: Any
    small_delta: Any
    big_delta: Any
    echo_time: Any
    b0_threshold: float = eqx.field(static=True)

    def __init__(
        self,
        bvals: Float[ArrayLike, "*grid n"],
        bvecs: Float[ArrayLike, "*grid n 3"],
        small_delta: Any = None,
        big_delta: Any = None,
        *,
        echo_time: Any = None,
        b0_threshold: float = B0_THRESHOLD,
    ) -> None:
        self.b0_threshold = float(b0_threshold)
        b, g = _array("bvals", bvals), _array("bvecs", bvecs)
        if b.ndim == 0 or b.size == 0:
            raise InputError("bvals must hold one b-value for each measurement")
        count = b.shape[-1]
        if g.shape == (3, count) and count != 3:
            g = g.T
        if g.shape[-2:] != (count, 3):
            raise InputError(
                f"{count} b-values need bvecs of shape {count}x3, but they are {dims(g.shape)}"
            )
        self.small_delta = _timing("small_delta", small_delta, count)
        self.big_delta = _timing("big_delta", big_delta, count)
        self.echo_time = _timing("echo_time", echo_time, count)
        self.bvals, self.bvecs = b, g
        grids = {grid for grid in self._grids() if grid}
        if len(grids) > 1:
            raise InputError(
                f"per-voxel fields are on different grids: {listing(map(dims, grids))}"
            )
        if _plain(b):
            refuse_volumes(~np.isfinite(b) | (b < 0), "the b-value is negative or not finite")
        if _plain(b, g):
            self.bvecs = _unit_vectors(b, g, self.b0_threshold)
        if _plain(self.small_delta, self.big_delta):
            refuse_volumes(self.small_delta > self.big_delta, "small_delta exceeds big_delta")

    def __len__(self) -> int:
        return self.bvals.shape[-1]

    def __getitem__(self, volumes: Any) -> Self:
        """The measurements picked by a slice, a list of indices or a boolean mask."""
        index = np.atleast_1d(np.arange(len(self))[volumes])
        picked = jax.tree.map(lambda a: a[..., index], eqx.tree_at(lambda a: a.bvecs, self, None))
        return eqx.tree_at(
            lambda a: a.bvecs, picked, self.bvecs[..., index, :], is_leaf=lambda a: a is None
        )

    def __repr__(self) -> str:
        if isinstance(self.bvals, jax.core.Tracer) or not eqx.is_array(self.bvals):
            return "Acquisition(...)"
        return f"Acquisition({self.describe()})"

    def describe(self) -> str:
        """The shells in words: "6 at b=0, 64 at b=1000"."""
        shells = self.shells
        if len(shells) > 10:
            return f"{len(self)} measurements, b from {shells[0].b:.0f} to {shells[-1].b:.0f}"
        return ", ".join(f"{len(shell.volumes)} at b={shell.b:.0f}" for shell in shells)

    def _grids(self) -> list[tuple[int, ...]]:
        rows = (self.bvals, self.small_delta, self.big_delta, self.echo_time)
        return [self.bvecs.shape[:-2], *(row.shape[:-1] for row in rows if row is not None)]

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape over which the acquisition varies; () when all voxels share it."""
        return max(self._grids(), key=len)

    def per_voxel(self) -> Any:
        """An acquisition-shaped tree that is True at each field that varies over the grid."""
        flags = jax.tree.map(lambda a: a.ndim > 1, self)
        return eqx.tree_at(lambda a: a.bvecs, flags, self.bvecs.ndim > 2)

    def broadcast_to(self, grid: tuple[int, ...]) -> Self:
        """The same acquisition with its per-voxel fields spread over a larger grid."""
        own = len(self.grid)
        return jax.tree.map(
            lambda a, varies: jnp.broadcast_to(a, grid + a.shape[own:]) if varies else a,
            self,
            self.per_voxel(),
        )

    @property
    def nominal_bvals(self) -> Float[np.ndarray, " n"]:
        """Each measurement's b-value, averaged over the grid if it varies."""
        return np.asarray(self.bvals, np.float64).reshape(-1, len(self)).mean(axis=0)

    @property
    def is_b0(self) -> Bool[np.ndarray, " n"]:
        """Which measurements are references."""
        return self.nominal_bvals <= self.b0_threshold

    @property
    def shells(self) -> list[Shell]:
        """Groups of b-values, parted at the b0 threshold and by gaps over 5% and 30 s/mm²."""
        b = self.nominal_bvals
        order = np.argsort(b, kind="stable")
        low, high = b[order[:-1]], b[order[1:]]
        gap = high - low > np.maximum(0.05 * high, 30)
        # Closely spaced values, as in a q-space sweep, must not chain into one wide shell.
        starts, first = [], b[order[0]]
        for place in range(len(high)):
            leaves_references = first <= self.b0_threshold < high[place]
            if gap[place] or leaves_references or high[place] > 1.15 * first + 30:
                starts.append(place + 1)
                first = high[place]
        return [Shell(float(b[part].mean()), np.sort(part)) for part in np.split(order, starts)]

    @property
    def b_matrix(self) -> Float[Array, "*grid n 6"]:
        """Rows B with B·d = b gᵀDg, for the elements d = (xx yy zz xy xz yz) of D, in s/mm²."""
        g = as_float(self.bvecs)
        pairs = jnp.where(ROWS == COLUMNS, 1, 2) * g[..., ROWS] * g[..., COLUMNS]
        return as_float(self.bvals)[..., None] * pairs


def _plain(*arrays: Any) -> bool:
    return all(isinstance(array, np.ndarray) for array in arrays)


def _array(name: str, value: Any) -> Any:
    if is_traced(value):
        return as_float(value)
    try:
        return np.array(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None


def _timing(name: str, value: Any, count: int) -> Any:
    if value is None:
        return None
    times = _array(name, value)
    if times.ndim == 0:
        times = times * np.ones(count)
    if times.shape[-1] != count:
        raise InputError(f"{name} has {times.shape[-1]} values for {count} measurements")
    if _plain(times):
        refuse_volumes(~np.isfinite(times) | (times < 0), f"{name} is negative or not finite")
    return times


def refuse_volumes(bad: np.ndarray, problem: str, remedy: str = "") -> None:
    """Raise if any of these flags, which have the volumes on their last axis, is set."""
    if len(volumes := np.flatnonzero(bad.reshape(-1, bad.shape[-1]).any(axis=0))):
        raise InputError(f"{problem} in volume {listing(volumes)} (counted from 0){remedy}")


def _unit_vectors(b: np.ndarray, g: np.ndarray, threshold: float) -> np.ndarray:
    weighted = b > threshold
    length = np.linalg.norm(g, axis=-1)
    missing = ~np.isfinite(length) | (length < 1e-6)
    refuse_volumes(
        weighted & missing,
        f"b is above {threshold:g} but the direction is zero or NaN",
        ": remove it if it is a trace image; if it is a reference, set its b to 0 or raise the "
        "b0 threshold",
    )
    wrong = weighted & (np.abs(length - 1) > UNIT_TOLERANCE)
    lengths = listing(f"{x:.3g}" for x in np.broadcast_to(length, wrong.shape)[wrong][:6])
    refuse_volumes(
        wrong,
        f"the direction is not of unit length ({lengths})",
        ": normalise it and, if its length encodes the weighting, multiply b by the length squared",
    )
    return np.where(missing[..., None], 0, g / np.where(missing, 1, length)[..., None])
