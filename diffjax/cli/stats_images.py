"""`diffjax stats`: masks, smoothing and derived maps."""

from pathlib import Path
from typing import Any

import diffjax as dj
from diffjax.cli.options import Folder
from diffjax.cli.stats_options import begin, finish


def _start(output: Path, force: bool) -> None:
    begin(output.parent, force, output.name)
    from diffjax.io.scans import nifti_name

    nifti_name(output)


def _write(output: Path, data: Any, affine: Any, force: bool) -> None:
    with dj.io.Output(output.parent, [output.name], force) as files:
        files.image(output.name, data, affine)
    print(f"Wrote {output}")


def mask(
    subjects: Path,
    /,
    *,
    output: Folder,
    above: float = 0.25,
    maps: str | None = None,
    mask: str | None = None,
    force: bool = False,
) -> None:
    """Keep the voxels where the subjects' mean exceeds a value.

    Parameters
    ----------
    subjects
        A CSV or TSV table with a row for each subject.
    output
        The folder for mask.nii.gz, mean.nii.gz and stats.json.
    above
        The value; 0.25 suits FA and white matter.
    maps
        The column of images, if there are several, or a path with {subject} in it.
    mask
        An image, or a column of each subject's own. By default, where no map is 0.
    force
        Replace files that exist.
    """
    begin(output, force)
    found = dj.stats.group_mask(
        subjects,
        above,
        maps=maps,
        mask=mask,
    )
    finish(found, output, force)


def white_matter(
    grey: Path, white: Path, csf: Path, /, *, output: Folder, force: bool = False
) -> None:
    """Keep the voxels where white matter is the likeliest tissue.

    Parameters
    ----------
    grey
        The probability of grey matter.
    white
        That of white matter.
    csf
        That of cerebrospinal fluid.
    output
        The NIfTI file to write.
    force
        Replace files that exist.
    """
    _start(output, force)
    image = dj.io.read_image(white)
    _write(output, dj.stats.white_matter_mask(grey, image, csf), image.affine, force)


def smooth(
    image: Path, /, *, output: Folder, fwhm: float, mask: Path | None = None, force: bool = False
) -> None:
    """Smooth a map within a mask, without darkening its edge.

    Parameters
    ----------
    image
        The map.
    output
        The NIfTI file to write.
    fwhm
        The Gaussian's full width at half maximum, in mm.
    mask
        By default, where the map is not 0.
    force
        Replace files that exist.
    """
    _start(output, force)
    found = dj.io.read_image(image)
    _write(output, dj.stats.smooth(found, fwhm, mask=mask), found.affine, force)


def means(
    subjects: Path,
    /,
    *,
    output: Folder,
    regions: str,
    maps: str | None = None,
    mask: str | None = None,
    fwhm: float = 0.0,
    pairs: str | None = None,
    force: bool = False,
) -> None:
    """List each subject's mean in each region.

    Parameters
    ----------
    subjects
        A CSV or TSV table with a row for each subject.
    output
        The folder for means.csv and stats.json.
    regions
        A label image, or a column of them.
    maps
        The column of images, if there are several, or a path with {subject} in it.
    mask
        An image, or a column of each subject's own. By default, where no map is 0.
    fwhm
        Smooth each map within its mask by this many mm.
    pairs
        A column of pairs, whose members' masks are intersected.
    force
        Replace files that exist.
    """
    begin(output, force)
    found = dj.stats.region_means(
        subjects,
        regions,
        maps=maps,
        mask=mask,
        fwhm=fwhm,
        pairs=pairs,
    )
    finish(found, output, force)


def mean_odf(
    subjects: Path,
    /,
    *,
    output: Folder,
    maps: str | None = None,
    mask: str | None = None,
    force: bool = False,
) -> None:
    """Take the Karcher mean of the subjects' orientation functions.

    Parameters
    ----------
    subjects
        A CSV or TSV table with a row for each subject.
    output
        The folder for the maps, the tables and stats.json.
    maps
        The column of images, if there are several, or a path with {subject} in it.
    mask
        An image, or a column of each subject's own. By default, where no map is 0.
    force
        Replace files that exist.
    """
    begin(output, force)
    found = dj.stats.mean_odf(
        subjects,
        maps=maps,
        mask=mask,
    )
    finish(found, output, force)


def jensen_shannon(
    odf: Path, /, *, output: Folder, mask: Path | None = None, force: bool = False
) -> None:
    """Map the divergence among each voxel's ODF and its neighbours'.

    Parameters
    ----------
    odf
        What diffjax odf wrote, or an image of harmonics in MRtrix's basis.
    output
        The NIfTI file to write.
    mask
        The voxels that count.
    force
        Replace files that exist.
    """
    _start(output, force)
    source: Any = dj.odf.load(odf) if odf.is_dir() else dj.io.read_image(odf)
    _write(output, dj.stats.jensen_shannon_map(source, mask=mask), source.affine, force)
