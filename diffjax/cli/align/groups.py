"""`diffjax align`: templates, atlases, tissue classes and pathways."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli import runtime
from diffjax.cli.align.images import Kind, Similarity, finish
from diffjax.cli.options import Folder
from diffjax.core.errors import InputError

Files = Annotated[list[Path], Parameter(consume_multiple=True)]


def _save(result: Any, output: Path, force: bool) -> None:
    finish(result, result.save(output, force=force, command=runtime.command_line.get(None)))


def template(
    images: list[Path],
    /,
    *,
    output: Folder,
    rounds: int = 5,
    kind: Kind = "diffeomorphic",
    similarity: Similarity = "correlation",
    voxel_size: float | None = None,
    force: bool = False,
) -> None:
    """Build a group's unbiased template, with each subject's transform onto it.

    Parameters
    ----------
    images
        One volume for each subject, of one contrast, such as FA.
    output
        The folder for template.nii.gz and transform_000.npz onwards, in the images' order.
    rounds
        The first is rigid, the second affine, and the rest of --kind.
    kind
        The transform of the later rounds.
    similarity
        Local correlation, mutual information or squared error.
    voxel_size
        In mm; by default the median of the images'.
    force
        Replace files that exist.
    """
    runtime.start_jax()
    from diffjax.align.templates import file_names

    dj.io.Output(output, file_names(len(images)), force)
    result = dj.align.template(
        images, rounds=rounds, kind=kind, similarity=similarity, voxel_size=voxel_size
    )
    _save(result, output, force)


def atlas(
    scans: list[Path],
    /,
    *,
    transforms: Files,
    reference: Path,
    output: Folder,
    mask: Path | None = None,
    select: bool = False,
    force: bool = False,
) -> None:
    """Fit two tensors to a group's pooled measurements.

    Parameters
    ----------
    scans
        Each with its gradient table beside it.
    transforms
        Of each scan onto the reference, in the same order.
    reference
        The template.
    output
        The folder for the maps, as fit writes them; track accepts it.
    mask
        On the reference's grid; by default its foreground.
    select
        Let a voxel have a single fibre.
    force
        Replace files that exist.
    """
    runtime.start_jax()
    from diffjax.solvers.results.saving import file_names

    if len(scans) != len(transforms):
        raise InputError(f"there are {len(scans)} scans but {len(transforms)} transforms")
    dj.io.Output(output, file_names(dj.models.DualTensor()), force)
    _save(dj.align.atlas(scans, transforms, reference, mask=mask, select=select), output, force)


def tissues(
    images: list[Path],
    /,
    *,
    output: Folder,
    mask: Path | None = None,
    classes: int = 3,
    degree: int = 3,
    priors: Files | None = None,
    force: bool = False,
) -> None:
    """Classify a structural image's tissues while estimating its bias field.

    Parameters
    ----------
    images
        One or more contrasts on one grid.
    output
        The folder for the labels, probabilities, bias and corrected images.
    mask
        The brain; by default the first image's foreground.
    classes
        How many, numbered by rising intensity in the first image.
    degree
        Of the bias field's polynomial.
    priors
        A probability map for each class, on the same grid.
    force
        Replace files that exist.
    """
    runtime.start_jax()
    from diffjax.align.tissues import FILES

    dj.io.Output(output, FILES, force)
    given = images if len(images) > 1 else images[0]
    result = dj.align.tissue_classes(
        given, mask=mask, classes=classes, degree=degree, priors=priors
    )
    _save(result, output, force)


def pathway(
    tensors: Path,
    /,
    *,
    start: Path,
    end: Path,
    output: Folder,
    tolerance: float = 0.1,
    mask: Path | None = None,
    cutoff: float = 0.15,
    sharpen: float = 1.0,
    force: bool = False,
) -> None:
    """Find the volume of white matter that joins two regions.

    Parameters
    ----------
    tensors
        The folder of a tensor fit, or a tensor image.
    start
        One region.
    end
        The other.
    output
        The folder for pathway.nii.gz and cost.nii.gz.
    tolerance
        The extra cost allowed, as a share of the cheapest path's.
    mask
        The white matter; by default the voxels with an FA of at least --cutoff.
    cutoff
        The least FA, without a mask.
    sharpen
        A power on each tensor's shape. More makes paths cut fewer corners.
    force
        Replace files that exist.
    """
    runtime.start_jax()
    from diffjax.align.pathways import FILES

    dj.io.Output(output, FILES, force)
    result = dj.align.pathway(
        tensors, start, end, tolerance=tolerance, mask=mask, cutoff=cutoff, sharpen=sharpen
    )
    _save(result, output, force)
