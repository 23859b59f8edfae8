"""Kernels that read an image along streamlines."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.maths.interpolation import inside, stencil
from diffjax.core.maths.numerics import materialise
from diffjax.core.maths.tensor import to_six
from diffjax.io.image import Volume
from diffjax.tracts.analysis.ragged import ArcLengths, gather, padded

# A tangent is the chord from this many mm before a point to as far after it.
_REACH = 0.5


def prepared(image: Volume) -> tuple[np.ndarray, np.ndarray]:
    """The volume and the inverse affine, as the kernels take them. Tensors become six values."""
    data = to_six(image.data) if image.data.ndim == 5 else image.data
    volume = padded(data, data.size).reshape(data.shape)
    return volume, np.linalg.inv(image.affine).astype(volume.dtype)


def _sample(field: tuple[Array, Array], points: Float[Array, "3 *many"]) -> Array:
    """Trilinear values, with NaN outside the image."""
    volume, inverse = field
    # Each axis's indices are stored apart, so that they are read with unit stride.
    rows = [sum(inverse[i, k] * points[k] for k in range(3)) + inverse[i, 3] for i in range(3)]
    index = jnp.stack(materialise(rows), axis=-1)
    # The look-ups do not vectorise, so they are kept apart from the arithmetic, which does.
    numbers, weights = stencil(volume.shape[:3], index)
    values = materialise(gather(volume.reshape(-1, *volume.shape[3:]), materialise(numbers)))
    tail = (..., *(None,) * (volume.ndim - 3))
    total = sum(jnp.where(w[tail] > 0, w[tail] * v, 0) for w, v in zip(weights, values))
    return jnp.where(inside(volume.shape, index)[tail], total, jnp.nan)


def _directed(six: Float[Array, "*many 6"], tangent: Float[Array, "3 *many"], share: bool) -> Array:
    """vᵀDv for the unit tangent v, or its share of the trace. NaN where there is no tensor."""
    (xx, yy, zz, xy, xz, yz), (x, y, z) = jnp.moveaxis(materialise(six), -1, 0), tangent
    form = xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + xz * x * z + yz * y * z)
    trace = xx + yy + zz
    return jnp.where(trace > 0, form / (x * x + y * y + z * z) / (trace if share else 1), jnp.nan)


def profile_kernel(shared: Any, block: Any, count: Array) -> tuple[Array, Array, Array]:
    """Equidistant points (3, point, lane), the measure at each, and the lengths."""
    walk, (field, points, measure) = ArcLengths.of(shared[0], block), shared[1]

    def sample(some: ArcLengths) -> tuple[Array, Array]:
        distance = some.evenly(points)
        if measure is None:
            here = some.at(distance)
            return here, _sample(field, here)
        three = some.at(jnp.concatenate([distance, distance - _REACH, distance + _REACH]))
        here, before, after = jnp.split(three, 3, axis=1)
        return here, _directed(_sample(field, here), after - before, measure == "nfdd")

    here, values = walk.in_tiles(sample, count)
    return here, values, walk.length


def directed_kernel(shared: Any, block: tuple[Array, Array], count: Array) -> Array:
    (field, share), (points, tangents) = shared, block
    return _directed(_sample(field, points), tangents, share)
