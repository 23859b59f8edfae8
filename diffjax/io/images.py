"""Reading an image of any known format, told from its content."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from diffjax.core.checks import choose
from diffjax.core.errors import InputError
from diffjax.io import mif, nrrd
from diffjax.io.files import PathLike, existing, is_path, reading
from diffjax.io.image import LoadedVolume, check_real, checked_affine, is_placed, spatial_shape
from diffjax.io.nifti import ORIENTATIONS, nifti_affine, nifti_header, read_nifti


def load_image(source: PathLike | Any, orientation: str | None = None) -> LoadedVolume:
    """A NIfTI, MRtrix or NRRD file, a nibabel image or (array, affine), as scaled float32 values.

    Args:
        orientation: For a NIfTI header that leaves it in doubt: "sform", "qform", or "voxel" to
            take the axes of an image with neither as LAS.
    """
    choose("orientation", orientation, [None, *ORIENTATIONS])
    if isinstance(source, LoadedVolume):
        return source
    if isinstance(source, nib.spatialimages.SpatialImage):
        return _from_nibabel(source, orientation)
    if is_placed(source):
        return _from_array(source)
    if not is_path(source):
        raise InputError(
            "an image is a file, a nibabel image or (array, 4x4 affine), not a "
            + type(source).__name__
        )
    path = Path(source)
    if path.is_dir():
        raise InputError(f"{path} is a folder; convert DICOM files to NIfTI first, with dcm2niix")
    path = existing(path)
    if ".img" in path.suffixes[-2:]:
        path = existing(path.with_name(path.name.replace(".img", ".hdr")))
    with reading(path) as stream:
        start = stream.read(540)
    if start.startswith(mif.MAGIC):
        return mif.read_mif(path)
    if start.startswith(nrrd.MAGIC):
        return nrrd.read_nrrd(path)
    if (header := nifti_header(start)) is not None:
        return read_nifti(path, header, orientation)
    declared = {int.from_bytes(start[:4], order) for order in ("little", "big")}  # type: ignore[arg-type]
    if any(len(start) < size for size in declared & {348, 540}):
        raise InputError(f"{path} is truncated: it ends inside its header")
    if start.startswith((b"version https://git-lfs", b"/annex/")):
        raise InputError(f"{path} is only a pointer: fetch its content with git lfs or git annex")
    raise InputError(f"{path} is not a NIfTI, MRtrix or NRRD image")


read_image = load_image


def image_path(source: Any) -> Path | None:
    """The file that an image is, or came from."""
    name = source.get_filename() if isinstance(source, nib.spatialimages.SpatialImage) else source
    return Path(name) if is_path(name) and name else None


def is_image(source: Any) -> bool:
    """Whether `load_image` takes this."""
    return (
        is_path(source) or isinstance(source, nib.spatialimages.SpatialImage) or is_placed(source)
    )


def _from_array(pair: Any) -> LoadedVolume:
    data, affine = np.asarray(pair[0]), pair[1]
    check_real("the image", data.dtype)
    grid, volumes = spatial_shape("the image", data.shape)
    values = data.astype(np.float32, copy=False).reshape(*grid, *volumes)
    return LoadedVolume(values, checked_affine("the image", affine))


def _from_nibabel(image: Any, orientation: str | None) -> LoadedVolume:
    name = image_path(image) or "the image"
    check_real(name, image.get_data_dtype())
    grid, volumes = spatial_shape(name, image.shape)
    if isinstance(image.header, nib.Nifti1Header):
        affine, notes = nifti_affine(name, image.header, orientation)
        # The header holds the affine in float32 only.
        close = image.affine is not None and np.allclose(affine, image.affine, atol=1e-3)
        affine = np.array(image.affine, np.float64) if close else affine
    else:
        affine, notes = checked_affine(name, image.affine), ()
    values = np.asarray(image.dataobj, np.float32).reshape(*grid, *volumes)
    return LoadedVolume(values, affine, notes)
