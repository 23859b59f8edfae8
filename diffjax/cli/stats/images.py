"""`diffjax stats`: masks, smoothing and derived maps."""

from pathlib import Path
from typing import Any

import diffjax as dj
from diffjax.cli.options import Folder, Force, ImageFile
from diffjax.cli.output import check_output
from diffjax.cli.stats.options import Fwhm, Maps, Mask, Results, Table, analyse


def mask(
    subjects: Table,
    /,
    *,
    output: Folder,
    above: float = 0.25,
    maps: Maps = None,
    mask: Mask = None,
    force: Force = False,
) -> None:
    """Keep the voxels where the subjects' mean exceeds a value.

    Parameters
    ----------
    output
        The folder for mask.nii.gz, mean.nii.gz and stats.json.
    above
        The value; 0.25 suits FA and white matter.
    """
    analyse(dj.stats.group_mask, **locals())


def white_matter(
    grey: Path, white: Path, csf: Path, /, *, output: ImageFile, force: Force = False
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
    """
    check_output(output, force)
    image = dj.io.read_image(white)
    values = dj.stats.white_matter_mask(grey, image, csf)
    print("Wrote", dj.io.save_image(output, values, image.affine, force=force))


def smooth(
    image: Path,
    /,
    *,
    output: ImageFile,
    fwhm: float,
    mask: Path | None = None,
    force: Force = False,
) -> None:
    """Smooth a map within a mask, without darkening its edge.

    Parameters
    ----------
    image
        The map.
    fwhm
        The Gaussian's full width at half maximum, in mm.
    mask
        By default, where the map is not 0.
    """
    check_output(output, force)
    found = dj.io.read_image(image)
    values = dj.stats.smooth(found, fwhm, mask=mask)
    print("Wrote", dj.io.save_image(output, values, found.affine, force=force))


def means(
    subjects: Table,
    /,
    *,
    output: Folder,
    regions: str,
    maps: Maps = None,
    mask: Mask = None,
    fwhm: Fwhm = 0.0,
    pairs: str | None = None,
    force: Force = False,
) -> None:
    """List each subject's mean in each region.

    Parameters
    ----------
    output
        The folder for means.csv and stats.json.
    regions
        A label image, or a column of them.
    pairs
        A column of pairs, whose members' masks are intersected.
    """
    analyse(dj.stats.region_means, **locals())


def mean_odf(
    subjects: Table,
    /,
    *,
    output: Results,
    maps: Maps = None,
    mask: Mask = None,
    force: Force = False,
) -> None:
    """Take the Karcher mean of the subjects' orientation functions."""
    analyse(dj.stats.mean_odf, **locals())


def jensen_shannon(
    odf: Path, /, *, output: ImageFile, mask: Path | None = None, force: Force = False
) -> None:
    """Map the divergence among each voxel's ODF and its neighbours'.

    Parameters
    ----------
    odf
        What diffjax odf wrote, or an image of harmonics in MRtrix's basis.
    mask
        The voxels that count.
    """
    check_output(output, force)
    source: Any = dj.odf.load(odf) if odf.is_dir() else dj.io.read_image(odf)
    values = dj.stats.jensen_shannon_map(source, mask=mask)
    print("Wrote", dj.io.save_image(output, values, source.affine, force=force))
