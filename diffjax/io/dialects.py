"""Tensor and spherical-harmonic images as other tools write them.

A dialect fixes the order, the frame and the shape together. Nothing in a file of six volumes says
which it is, so the caller always names it.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from diffjax.core.checks import choose
from diffjax.core.errors import InputError, dims, listing
from diffjax.core.maths import harmonics
from diffjax.core.maths.tensor import from_six
from diffjax.io.files import PathLike, is_path
from diffjax.io.frames import to_world
from diffjax.io.image import Volume, is_placed
from diffjax.io.images import image_path, is_image, read_image
from diffjax.io.inputs import Home, as_volume, named
from diffjax.io.scans import save_image

Affine = Float[np.ndarray, "4 4"]


class _TensorDialect(NamedTuple):
    order: str
    frame: str
    tail: tuple[int, ...]

    @property
    def elements(self) -> tuple[list[int], list[int]]:
        rows, columns = (["xyz".index(pair[k]) for pair in self.order.split()] for k in (0, 1))
        return rows, columns


# DIPY works in the frame of the vectors that it is given, which are FSL's when read from files.
TENSOR_DIALECTS = {
    "mrtrix": _TensorDialect("xx yy zz xy xz yz", "world", (6,)),
    "fsl": _TensorDialect("xx xy xz yy yz zz", "fsl", (6,)),
    "dipy": _TensorDialect("xx xy yy xz yz zz", "fsl", (1, 6)),
    "itk": _TensorDialect("xx xy yy xz yz zz", "voxel", (1, 6)),
}
SH_BASES = (
    "mrtrix",
    "dipy",
    "descoteaux07",
    "descoteaux07-legacy",
    "tournier07",
    "tournier07-legacy",
)


def save_tensors(
    path: PathLike,
    tensors: Float[np.ndarray, "x y z 3 3"],
    affine: Affine,
    dialect: str,
    *,
    force: bool = False,
) -> Path:
    """Write world-frame tensors for "mrtrix", "fsl", "dipy" or "itk" (ANTs)."""
    choose("the tensor dialect", dialect, TENSOR_DIALECTS)
    if np.shape(tensors)[3:] != (3, 3):
        raise InputError(f"tensors must be XxYxZx3x3, not {dims(np.shape(tensors))}")
    form = TENSOR_DIALECTS[dialect]
    six = _turned(tensors, to_world(form.frame, affine).T)[(..., *form.elements)]
    return save_image(path, six.reshape(*six.shape[:3], *form.tail), affine, force=force)


def load_tensors(
    source: PathLike | Any, dialect: str | None = None
) -> tuple[Float[np.ndarray, "x y z 3 3"], Affine]:
    """Tensors in the world frame, and the affine. Only NRRD, which says, needs no dialect."""
    image, name = read_image(source), image_path(source) or "the image"
    if image.tensor_frame is not None:
        return _turned(from_six(image.data), image.tensor_frame), image.affine
    if image.data.shape[3:] != (6,):
        raise InputError(f"{name} is {dims(image.data.shape)}, but a tensor image has 6 volumes")
    if dialect is None:
        raise InputError(
            f"{name} does not say which tool wrote its tensors: give the dialect (--dialect; for "
            f"convert, --from) as {listing(TENSOR_DIALECTS)}. diffjax writes mrtrix"
        )
    choose(f"the tensor dialect of {name}", dialect, TENSOR_DIALECTS)
    form = TENSOR_DIALECTS[str(dialect)]
    rows, columns = form.elements
    tensors = np.empty((*image.data.shape[:3], 3, 3), np.float32)
    tensors[..., rows, columns] = tensors[..., columns, rows] = image.data
    return _turned(tensors, to_world(form.frame, image.affine)), image.affine


def as_tensors(
    source: Any, dialect: str | None = None, home: Home | None = None, *, placed: bool = True
) -> Volume:
    """World-frame tensors (x, y, z, 3, 3) from a fit, its folder, or what `as_volume` takes.

    Six volumes in memory, or in a fit's folder, are in MRtrix's dialect unless another is named.
    """
    if hasattr(source, "maps"):
        if "tensor" not in source.maps:
            raise InputError("this fit has no map called tensor")
        tensors = source.maps["tensor"]
        source = tensors if source.affine is None else (tensors, source.affine)
    elif is_path(source):
        source = Path(source) / "tensor.nii.gz" if Path(source).is_dir() else Path(source)
        if source.name == "tensor.nii.gz" and source.with_name("fit.json").exists():
            dialect = dialect or "mrtrix"
    is_file = is_image(source) and not is_placed(source)
    if is_file or getattr(source, "tensor_frame", None) is not None:
        return Volume(*load_tensors(source, dialect))
    data, affine = image = as_volume(source, "the tensor field", home, placed=placed)
    if data.shape[3:] == (3, 3):
        return image
    if data.shape[3:] not in ((6,), (1, 6)):
        raise InputError(f"tensors must be XxYxZx3x3 or XxYxZx6, not {dims(data.shape)}")
    if dialect in (None, "mrtrix") and data.ndim == 4:
        return Volume(from_six(data), affine)
    return Volume(*load_tensors(image, dialect))


def _turned(tensors: Any, matrix: np.ndarray) -> np.ndarray:
    """M D Mᵀ."""
    flat = np.reshape(tensors, (-1, 9)) @ np.kron(matrix, matrix).T.astype(np.float32)
    return flat.reshape(np.shape(tensors))


def save_sh(
    path: PathLike,
    coefficients: Float[np.ndarray, "x y z size"],
    affine: Affine,
    basis: str,
    *,
    frame: str | None = None,
    force: bool = False,
) -> Path:
    """Write harmonics from our basis (MRtrix3's, in the world frame) in another.

    Args:
        basis: "mrtrix", or one of DIPY's. "dipy" is "descoteaux07-legacy", which its CSD uses.
        frame: "world", "fsl" or "voxel"; by default "world" for MRtrix and "fsl" for DIPY.
    """
    if np.ndim(coefficients) != 4:
        raise InputError(f"coefficients must be XxYxZxN, not {dims(np.shape(coefficients))}")
    matrix = _sh_matrix(np.shape(coefficients)[-1], affine, basis, frame)
    return save_image(path, coefficients @ matrix.T.astype(np.float32), affine, force=force)


def load_sh(
    source: PathLike | Any, basis: str, *, frame: str | None = None
) -> tuple[Float[np.ndarray, "x y z size"], Affine]:
    """Harmonics in our basis and the world frame, and the affine; the arguments as in `save_sh`."""
    image = read_image(source)
    data = image.data.reshape(*image.data.shape[:3], -1)
    matrix = np.linalg.inv(_sh_matrix(data.shape[-1], image.affine, basis, frame))
    return data @ matrix.T.astype(np.float32), image.affine


def as_harmonics(source: Any, home: Home | None = None, *, placed: bool = False) -> Volume:
    """Coefficients in our basis from an `Odf`, its folder, or what `as_volume` takes."""
    if is_path(source) and Path(source).is_dir():
        source = Path(source) / "fod.nii.gz"
    elif hasattr(source, "sh"):
        source = source.sh if source.affine is None else (source.sh, source.affine)
    image = as_volume(source, "the ODF", home, placed=placed)
    if len(shape := image.data.shape) != 4:
        raise InputError(f"{named(source, 'the ODF')} must be XxYxZxN harmonics, not {dims(shape)}")
    harmonics.lmax_of(shape[3])
    return image


def _sh_matrix(size: int, affine: Affine, basis: str, frame: str | None) -> np.ndarray:
    """The matrix that takes our coefficients to this basis and frame."""
    choose("the basis", basis, SH_BASES)
    lmax = harmonics.lmax_of(size)
    _, m = harmonics.orders(lmax)
    matrix = np.eye(size)
    if basis.startswith(("dipy", "descoteaux07")):
        matrix = matrix[np.arange(size) - 2 * m]  # m and −m change places
    if basis == "descoteaux07":
        matrix[(m < 0) & (m % 2 == 1)] *= -1
    if basis == "tournier07-legacy":
        matrix[m != 0] *= np.sqrt(2)
    turn = to_world(frame or ("world" if basis == "mrtrix" else "fsl"), affine)
    return matrix if (turn == np.eye(3)).all() else matrix @ harmonics.rotation(turn.T, lmax)
