"""A front that spreads fastest along fibres, and the paths back to where it began.

Parker, Wheeler-Kingshott and Barker, "Estimating distributed anatomical connectivity using fast
marching methods and diffusion tensor imaging" (2002), with GTRACT's weight on anisotropy.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from diffjax.core.errors import InputError, warn
from diffjax.core.maths.interpolation import transform
from diffjax.core.streamlines import Reference, Streamlines, offsets_of
from diffjax.tracts.tracking.field import open_field
from diffjax.tracts.tracking.neighbours import pairs
from diffjax.tracts.tracking.regions import as_region

# How many times slower the front is across fibres than along them.
_CONTRAST = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front:
    """The result of `fast_marching`.

    Attributes:
        cost: When the front arrives, in mm of perfectly aligned fibre; infinite if it never does.
    """

    cost: Float[np.ndarray, "x y z"]
    affine: Float[np.ndarray, "4 4"]
    _before: Int[np.ndarray, " voxel"]
    _fa: Float[np.ndarray, "x y z"]

    def paths(self, end: Any) -> Streamlines:
        """The cheapest path from the start to each voxel of a region, with "cost" and "fa".

        Each descends the cost by the way the front came, and its corners are then rounded.
        """
        reference = Reference(self.affine, self.cost.shape)
        region = as_region(end, reference, "end region")
        wanted = region.on(reference)
        last = np.flatnonzero(wanted & np.isfinite(self.cost) & (self.cost > 0))
        if not len(last):
            raise InputError(
                f"the front reaches no voxel of {region.name} outside the start: lower the cutoff, "
                "or check that the regions lie on the scan"
            )
        if lost := np.count_nonzero(wanted & np.isinf(self.cost)):
            warn(
                f"the front does not reach {lost:,} of the {wanted.sum():,} voxels of {region.name}"
            )
        chain = [last]
        while (chain[-1] >= 0).any():
            chain.append(np.where(chain[-1] >= 0, self._before[chain[-1]], -1))
        table = np.stack(chain[::-1], axis=1)
        voxels, offsets = table[table >= 0], offsets_of(np.sum(table >= 0, axis=1))
        points = transform(self.affine, np.stack(np.unravel_index(voxels, self.cost.shape), -1))
        inner = np.setdiff1d(np.arange(len(points)), np.r_[offsets[:-1], offsets[1:] - 1])
        for _ in range(2):
            points[inner] = (points[inner - 1] + 2 * points[inner] + points[inner + 1]) / 4
        return Streamlines(
            points.astype(np.float32),
            offsets,
            {"fa": self._fa.ravel()[voxels, None].astype(np.float32)},
            {"cost": self.cost.ravel()[last, None]},
            reference=reference,
        )

    def __repr__(self) -> str:
        return f"Front({np.isfinite(self.cost).sum():,} voxels reached)"


def fast_marching(
    source: Any, start: Any, *, anisotropy: float = 0.5, cutoff: float = 0.1, mask: Any = None
) -> Front:
    """The cost of reaching every voxel from a region.

    The front moves between voxels that share a face, edge or corner, cheapest first. With n the
    direction of a move, e and e′ the first eigenvectors at its ends and c the least of |e·n|,
    |e′·n| and |e·e′|, its speed is (1 − w + w FA) / (1 + 19 (1 − c)), with FA their mean.

    Args:
        source: Tensors, as for `Tracker`.
        anisotropy: The weight w, from 0 to 1.
        cutoff: The front enters no voxel with a lower FA, nor one outside `mask`.
    """
    if not (0 <= anisotropy <= 1 and 0 <= cutoff <= 1):
        raise InputError(f"anisotropy and cutoff are from 0 to 1, not {anisotropy} and {cutoff}")
    field = open_field(source)
    tensors, reference = field.need_tensors("fast marching"), field.reference
    fa, axes = tensors.fa, tensors.vectors[..., 0]
    region = as_region(start, reference, "start region")
    usable = (fa >= cutoff) & (tensors.values[..., 0] > 0)
    if mask is not None:
        usable &= as_region(mask, reference, "mask").on(reference)
    sources = np.flatnonzero(region.on(reference) & usable)
    if not len(sources):
        raise InputError(f"no voxel of {region.name} is in the mask with an FA of {cutoff} or more")

    numbers, edges = np.arange(fa.size, dtype=np.int32).reshape(fa.shape), []
    for a, b, move in pairs(field):
        both, length = usable[a] & usable[b], np.linalg.norm(move)
        here, there = axes[a][both], axes[b][both]
        cosines = [here @ move / length, there @ move / length, np.sum(here * there, -1)]
        slowness = 1 + (_CONTRAST - 1) * (1 - np.abs(cosines).min(0))
        share = 1 - anisotropy + anisotropy * (fa[a][both] + fa[b][both]) / 2
        edges.append((length * slowness / share.clip(1e-3), numbers[a][both], numbers[b][both]))
    costs, rows, columns = map(np.concatenate, zip(*edges))
    graph = coo_array((costs, (rows, columns)), shape=(fa.size, fa.size)).tocsr()
    cost, before, _ = dijkstra(graph, False, sources, return_predecessors=True, min_only=True)
    return Front(cost.reshape(fa.shape).astype(np.float32), reference.affine, before.clip(-1), fa)
