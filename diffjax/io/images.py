"""Reading an image of any known format, told from its content."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from diffjax.core.errors import InputError
from diffjax.core.streamlines import Reference
from diffjax.io import mif, nrrd
from diffjax.io.files import PathLike, choose, existing, is_path, reading
from diffjax.io.image import Image, checked_affine, is_placed, spatial_shape
from diffjax.io.nifti import ORIENTATIONS, nifti_affine, nifti_header, read_nifti


def load_image(source: PathLike | Any, orientation: str | None = None) -> Image:
    """A NIfTI, MRtrix or NRRD file, a nibabel image or (array, affine), as scaled float32 values.

    Args:
        orientation: For a NIfTI header that leaves it in doubt: "sform", "qform", or "voxel" to
            take the axes of an image with neither as LAS.
    """
    choose("orientation", orientation, [None, *ORIENTATIONS])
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


def reference_of(source: Any) -> Reference:
    """The grid of an image, a scan, a fit or an `Odf`."""
    if isinstance(source, Reference):
        return source
    if isinstance(source, Image):
        return Reference(source.affine, source.data.shape[:3])
    if is_placed(source):
        return Reference(
            checked_affine("the reference", source[1]), (*np.shape(source[0]), 1, 1)[:3]
        )
    if hasattr(source, "mask"):
        if source.affine is None:
            raise InputError("the reference was made from a bare array, so it has no affine")
        return Reference(source.affine, getattr(source, "grid", None) or source.mask.shape)
    return reference_of(load_image(source))


def _from_array(pair: Any) -> Image:
    data, affine = np.asarray(pair[0]), pair[1]
    if data.dtype.kind not in "fiub":
        raise InputError(f"the image holds {data.dtype} values, not real ones")
    grid, volumes = spatial_shape("the image", data.shape)
    values = data.astype(np.float32, copy=False).reshape(*grid, *volumes)
    return Image(values, checked_affine("the image", affine))


def _from_nibabel(image: Any, orientation: str | None) -> Image:
    name = image_path(image) or "the image"
    if image.get_data_dtype().kind not in "fiub":
        raise InputError(f"{name} holds {image.get_data_dtype()} values, not real ones")
    grid, volumes = spatial_shape(name, image.shape)
    if isinstance(image.header, nib.Nifti1Header):
        affine, notes = nifti_affine(name, image.header, orientation)
        # The header holds the affine in float32 only.
        close = image.affine is not None and np.allclose(affine, image.affine, atol=1e-3)
        affine = np.array(image.affine, np.float64) if close else affine
    else:
        affine, notes = checked_affine(name, image.affine), ()
    return Image(np.asarray(image.dataobj, np.float32).reshape(*grid, *volumes), affine, notes)
