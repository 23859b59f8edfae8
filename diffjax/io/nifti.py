"""NIfTI images. nibabel handles the headers; the voxels are streamed a volume at a time."""

import gzip
import math
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from jaxtyping import Float

from diffjax.core.errors import InputError, dims

_gzip: Any
_InflateError: Any
try:
    # ISA-L inflates about three times and deflates about ten times faster than zlib.
    from isal import igzip, isal_zlib

    _gzip, _InflateError = igzip, isal_zlib.IsalError
except ImportError:
    _gzip, _InflateError = gzip, zlib.error


class Image(NamedTuple):
    data: Float[np.ndarray, "x y z *volumes"]
    affine: Float[np.ndarray, "4 4"]
    notes: tuple[str, ...]


def _open(path: Path, mode: str) -> Any:
    if path.suffix.lower() == ".gz":
        return _gzip.open(path, mode, compresslevel=1)
    return path.open(mode)


def read_image(path: str | Path) -> Image:
    """An image as float32 with its scaling applied, 3-D or 4-D, and its affine to world RAS+."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    try:
        image: Any = nib.load(path)
    except (nib.filebasedimages.ImageFileError, nib.spatialimages.HeaderDataError, EOFError):
        raise InputError(f"{path} is not a NIfTI image, or its header is damaged") from None
    if not isinstance(image, nib.Nifti1Image):
        raise InputError(f"{path} is not a single-file NIfTI image (.nii or .nii.gz)")
    proxy: Any = image.dataobj
    if proxy.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {proxy.dtype.name} values, not real numbers")
    grid = (*proxy.shape, 1, 1)[:3]
    volumes = tuple(size for size in proxy.shape[3:] if size != 1)
    if len(volumes) > 1:
        raise InputError(f"{path} is {dims(proxy.shape)}: more than one axis of volumes")
    affine, notes = _affine(path, image.header)

    data = np.empty((math.prod(volumes), math.prod(grid)), np.float32)
    raw = np.empty(math.prod(grid), proxy.dtype)
    try:
        with _open(path, "rb") as stream:
            stream.seek(proxy.offset)
            for volume in data:
                if stream.readinto(raw.view(np.uint8)) != raw.nbytes:
                    raise EOFError
                unscaled = proxy.slope == 1 and proxy.inter == 0
                volume[:] = raw if unscaled else raw * np.float64(proxy.slope) + proxy.inter
            stream.read(1)  # reaches the checksum
    except (EOFError, gzip.BadGzipFile, zlib.error, _InflateError):
        raise InputError(
            f"{path} is truncated or damaged: its header promises {dims(proxy.shape)} values"
        ) from None
    return Image(data.reshape(*volumes, *grid[::-1]).T, affine, notes)


def _affine(path: Path, header: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """The sform, else the qform, in mm."""
    (sform, _), (qform, _) = header.get_sform(coded=True), header.get_qform(coded=True)
    notes = []
    if sform is None and qform is None:
        raise InputError(
            f"{path} has neither an sform nor a qform, so its orientation, and with it every "
            "direction, is unknown"
        )
    if sform is not None and qform is not None:
        if np.linalg.det(sform) * np.linalg.det(qform) < 0:
            raise InputError(
                f"the sform and qform of {path} have opposite handedness, so left and right are "
                "in doubt: correct the header"
            )
        if not np.allclose(sform, qform, atol=0.02):
            notes.append(f"The sform and qform of {path.name} differ; the sform was used.")
    affine = np.array(qform if sform is None else sform, np.float64)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"the affine of {path} is singular or not finite")
    return affine, tuple(notes)


def write_image(
    path: str | Path, data: Float[np.ndarray, "x y z *volumes"], affine: Float[np.ndarray, "4 4"]
) -> None:
    """Write float32 NIfTI under a fresh header. `Output` does so atomically."""
    kind = nib.Nifti1Image if max(data.shape) < 2**15 else nib.Nifti2Image
    image = kind(data.astype(np.float32, copy=False), affine)
    image.header.set_xyzt_units("mm")
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner")
    with _open(Path(path), "wb") as stream:
        image.to_file_map(image.make_file_map({"image": stream}))
