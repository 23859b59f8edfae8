"""`diffjax tracts`: segmenting a tensor field."""

from pathlib import Path
from typing import Any

import diffjax as dj
from diffjax.cli.tracts.output import Dialect, Target, begin, done


def tube(
    tensors: Path,
    centre: Path,
    /,
    *,
    output: Target,
    radius: float = 10.0,
    weight: float = 0.7,
    concentration: float = 10.0,
    no_adapt: bool = False,
    no_reorient: bool = False,
    dialect: Dialect | None = None,
    force: bool = False,
) -> None:
    """Segment the tube of a bundle round its centre line.

    Parameters
    ----------
    tensors
        A fit's folder, or a tensor image.
    centre
        One streamline, or a bundle whose mean is taken.
    output
        The mask to write, ending in .nii or .nii.gz.
    radius
        The furthest from the line that a voxel may be, in mm.
    weight
        Of the data against the surface. Less gives a smoother tube.
    concentration
        The first Watson concentration of the bundle's axes.
    no_adapt
        Keep that concentration.
    no_reorient
        Expect one axis for the whole bundle.
    dialect
        Of a tensor image that is not in a fit's folder.
    force
        Replace the file if it exists.
    """
    place = _begin(output, force)
    options: dict[str, Any] = {"radius": radius, "weight": weight, "concentration": concentration}
    options |= {"adapt": not no_adapt, "reorient": not no_reorient, "dialect": dialect}
    found = dj.tracts.segment_tube(tensors, centre, **options)
    with place:
        place.image(output.name, found.mask.astype("uint8"), found.affine)
    done(f"{found.mask.sum():,} voxels, with a concentration of {found.concentration:.3g}.", output)


def grow(
    tensors: Path,
    seeds: Path,
    /,
    *,
    output: Target,
    exclude: Path | None = None,
    mask: Path | None = None,
    negatives: int = 200,
    spread: float = 1.0,
    no_anchor: bool = False,
    seed: int = 0,
    dialect: Dialect | None = None,
    force: bool = False,
) -> None:
    """Grow a region of like tensors, under a distance that is learnt from its seeds.

    Parameters
    ----------
    tensors
        A fit's folder, or a tensor image.
    seeds
        A mask of voxels that are typical of the region.
    output
        The mask to write, ending in .nii or .nii.gz.
    exclude
        A mask of voxels that are known to lie outside.
    mask
        Where the region may grow.
    negatives
        How many random voxels stand for the rest.
    spread
        The threshold is the mean distance among the seeds plus this many sd.
    no_anchor
        Compare a voxel with its neighbours only, and not with the seeds too.
    seed
        For the random voxels.
    dialect
        Of a tensor image that is not in a fit's folder.
    force
        Replace the file if it exists.
    """
    place = _begin(output, force)
    options: dict[str, Any] = {"exclude": exclude, "mask": mask, "negatives": negatives}
    options |= {"anchor": not no_anchor}
    found = dj.tracts.grow_region(
        tensors, seeds, spread=spread, seed=seed, dialect=dialect, **options
    )
    with place:
        place.image(output.name, found.mask.astype("uint8"), found.affine)
    weights = ", ".join(f"{name} {weight:.2f}" for name, weight in found.weights.items())
    done(f"{found.mask.sum():,} voxels. Weights: {weights}.", output)


def _begin(output: Path, force: bool) -> Any:
    place = begin(output.parent, [output.name], force)
    from diffjax.io.scans import nifti_name

    nifti_name(output)
    return place
