"""GTRACT's two stages, which join two regions through places where the tensor is ambiguous.

Magnotta, Harris, Ingalhalikar and Tao, "GTRACT: an open source diffusion tensor and fiber tracking
toolkit" (2008).
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from scipy.spatial import KDTree

from diffjax.core.checks import check_positive, check_whole
from diffjax.core.errors import InputError, warn
from diffjax.core.maths.numerics import floats
from diffjax.core.streamlines import Streamlines
from diffjax.tracts.analysis.curves import mean_curve, resampled
from diffjax.tracts.analysis.sources import Tracts
from diffjax.tracts.tracking.field import Field, open_field
from diffjax.tracts.tracking.methods import TensorParts, cosine, deflection_weights, tensor_parts
from diffjax.tracts.tracking.regions import Region, as_region, as_regions
from diffjax.tracts.tracking.rule import Rule, VoxelRows
from diffjax.tracts.tracking.tensor_rules import Guided, Searching
from diffjax.tracts.tracking.tracker import Tracker, check_angles

_GUIDE_POINTS = 256


class _Between(Tracker):
    """Keeps the part of each streamline from its seed to its first point in the end region."""

    def __init__(
        self,
        field: Field,
        end: Region,
        wrap: Callable[[TensorParts, float], Rule],
        branches: int,
        options: dict[str, Any],
    ) -> None:
        self._wrap = wrap
        include = [end, *as_regions(options.get("include"), field.reference, "include region")]
        options = options | {"include": include, "stop": end}
        super().__init__(field, "tensor", **options)
        self._criteria = self._criteria._replace(one_way=True)
        self.settings["branches"] = branches

    def _rule(self, field: Field) -> tuple[Rule, str]:
        cutoff, interpolation = self.settings["cutoff"], self.settings.get("interpolation")
        tensors = tensor_parts(field, cutoff, "GTRACT", interpolation)
        return self._wrap(tensors, self.settings["angle"]), "fa"


def graph_search(
    source: Any,
    start: Any,
    end: Any,
    *,
    count: int = 200,
    branch_fa: float = 0.35,
    branch_angle: float = 45,
    cone: float = 30,
    branches: int = 32,
    deflection: Sequence[float] = (1, 0),
    max_seeds: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> Streamlines:
    """Rough paths from one region to another, which branch wherever the tensor is ambiguous.

    There the search tries the first and second eigenvectors, and a random direction toward the end
    region. It is breadth first, and forks once in a voxel.

    Args:
        source: Tensors, as for `Tracker`.
        start, end: Regions, as for `Tracker`.
        branch_fa, branch_angle: A tensor is ambiguous below this FA, or if its first eigenvector
            turns by more than this many degrees.
        cone: The half angle in degrees about the line to the end region's centroid, within which
            the random direction lies; 0 for none.
        branches: The most on each side of a seed.
        deflection: The weights (f, g) of tensor deflection; by default none.
        max_seeds: By default 50 for each path, as each seed grows a whole tree.
        options: The limits of `Tracker`, such as `mask`, `exclude`, `step` and `cutoff`.
    """
    field = open_field(source, options.pop("kind", None))
    target, weights = as_region(end, field.reference, "end region"), deflection_weights(deflection)
    check_angles(branch_angle=branch_angle, cone=cone or 1)
    check_whole("branches", branches, 0, 10_000)
    check_whole("count", count, 1)
    if not 0 <= branch_fa <= 1:
        raise InputError(f"branch_fa must be from 0 to 1, not {branch_fa}")

    def rule(tensors: TensorParts, angle: float) -> Rule:
        doubts = floats(branch_fa), cosine(branch_angle), cosine(angle)
        aim = floats(target.centres().mean(0)), floats(1 - cosine(cone))
        return Searching(*tensors, *weights, *doubts, *aim)

    # A step's later stages would turn a branch back to the eigenvector that it left.
    tracker = _Between(field, target, rule, branches, options | {"integrator": "euler"})
    seeds = as_region(start, field.reference, "start region")
    most = max_seeds or max(50 * count, 5000)
    return tracker.track(seeds, count=count, max_seeds=most, seed=seed, progress=progress)


def guided_tracks(
    source: Any,
    start: Any,
    end: Any,
    guide: Tracts | None = None,
    *,
    count: int = 1000,
    guide_angle: float = 25,
    reach: float | None = None,
    deflection: Sequence[float] = (1, 0),
    max_seeds: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> Streamlines:
    """Streamlines between regions that follow a guide wherever the tensor strays from it.

    With no guide this is the whole GTRACT algorithm: `graph_search` finds one first.

    Args:
        guide: One curve in mm, or streamlines (or their file), whose centre line is taken.
        guide_angle: In degrees. The tangent at the guide's nearest point replaces a first
            eigenvector that is further from it than this.
        reach: The distance in mm beyond which the guide has no say; by default 5 voxels.
        options: As for `graph_search`.
    """
    field = open_field(source, options.pop("kind", None))
    affine, weights = field.reference.affine, deflection_weights(deflection)
    first = as_region(start, field.reference, "start region")
    last = as_region(end, field.reference, "end region")
    reach = 5 * float(voxel_sizes(affine).mean()) if reach is None else reach
    check_angles(guide_angle=guide_angle)
    check_positive(reach=reach)
    if guide is None:
        with warnings.catch_warnings():
            # The user asked for no number of these, and a few dozen make a good centre line.
            warnings.filterwarnings("ignore", "the seeds ran out")
            guide = graph_search(
                field, first, last, deflection=deflection, seed=seed, progress=progress, **options
            )
        if len(guide) < 20:
            warn(f"the search found only {len(guide)} paths, so the guide may be astray")
    tangents = _tangents(guide, Region(field.mask, affine, field.name), reach)

    def rule(tensors: TensorParts, angle: float) -> Rule:
        return Guided(*tensors, *weights, tangents, cosine(guide_angle))

    tracker = _Between(field, last, rule, 0, options)
    return tracker.track(first, count=count, max_seeds=max_seeds, seed=seed, progress=progress)


def _tangents(guide: Tracts, voxels: Region, reach: float) -> VoxelRows:
    curves = resampled(guide, _GUIDE_POINTS)
    if not len(curves) or not np.ptp(line := mean_curve(curves), axis=0).any():
        raise InputError("the guide needs at least two different points")
    distance, nearest = KDTree(line).query(voxels.centres())
    if distance.min() > reach:
        raise InputError(f"the guide is {distance.min():.3g} mm from {voxels.name}: is it in mm?")
    image = np.zeros((*voxels.mask.shape, 4))
    image[voxels.mask, :3] = np.gradient(line, axis=0)[nearest] * (distance <= reach)[:, None]
    return VoxelRows.of(image, voxels.affine)
