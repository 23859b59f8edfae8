"""Voxels that a kernel cannot use as they are: flagged on the device, and mended on the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.execution.driver import Kernel
from diffjax.core.maths import harmonics
from diffjax.core.maths.numerics import AnyArray, materialise, matmul
from diffjax.core.status import Status
from diffjax.odf.checks import supported_lmax

_FILL_BLOCK = 4096


class Screen(NamedTuple):
    kernel: Kernel
    shared: Any
    reference: Float[AnyArray, " n"] | None


def screened(screen: Screen, block: Float[Array, "n voxel"], count: Array) -> Any:
    """The kernel's results, zero in unusable voxels, and each voxel's status."""
    # Sums over volumes as matrix products, which are far faster than reductions.
    ones = jnp.ones((1, len(block)), block.dtype)
    total = matmul(ones, jnp.abs(block - block[:1]))[0]
    if screen.reference is None:
        level, scale = matmul(ones, jnp.maximum(block, 0))[0], jnp.ones((), block.dtype)
    else:
        level = matmul(screen.reference[None], block)[0]
        scale = 1 / level
    status = jnp.where(total == 0, int(Status.CONSTANT), 0)
    status = jnp.where(level > 0, status, int(Status.NO_SIGNAL))
    status = materialise(jnp.where(jnp.isfinite(total), status, int(Status.SKIPPED_SAMPLES)))
    results = screen.kernel(screen.shared, jnp.where(status == 0, block * scale, 0), count)
    first = jax.tree.leaves(results)[0]
    first = first.reshape(-1, first.shape[-1])
    sound = jnp.isfinite(matmul(jnp.ones((1, len(first)), first.dtype), first)[0])
    status = materialise(jnp.where((status == 0) & ~sound, int(Status.FAILED), status))
    return jax.tree.map(lambda a: jnp.where(status == 0, a, 0), results), status.astype(jnp.uint8)


def filled(
    signals: Float[np.ndarray, "voxel n"], acq: Acquisition
) -> tuple[Float[np.ndarray, "voxel n"], Bool[np.ndarray, " voxel"]]:
    """Signals with their gaps interpolated within each shell, and whether enough was left."""
    enough = np.ones(len(signals), bool)
    for shell in acq.shells:
        axes = np.asarray(acq.bvecs)[shell.volumes]
        lmax = supported_lmax(axes, 6) if shell.b > acq.b0_threshold else 0
        basis, degree = harmonics.basis(axes, lmax), harmonics.orders(lmax)[0]
        pairs = (basis[:, :, None] * basis[:, None]).reshape(len(axes), -1)
        penalty = np.diag(1e-9 + 1e-3 * (degree * (degree + 1.0)) ** 2)
        for start in range(0, len(signals), _FILL_BLOCK):
            part = slice(start, start + _FILL_BLOCK)
            present = np.isfinite(signals[part, shell.volumes])
            y = np.where(present, signals[part, shell.volumes], 0)
            normal = (present @ pairs).reshape(-1, *penalty.shape) + penalty
            fitted = np.linalg.solve(normal, (y @ basis)[..., None])[..., 0] @ basis.T
            signals[part, shell.volumes] = np.where(present, y, fitted)
            enough[part] &= present.sum(axis=1) >= (len(axes) / 2 if lmax else 1)
    return signals, enough
