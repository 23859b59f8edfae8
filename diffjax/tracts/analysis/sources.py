"""What the analyses accept as streamlines, images and tensors, and the count of what they met."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from diffjax import io
from diffjax.core.errors import InputError, dims
from diffjax.core.execution.progress import progress_bar
from diffjax.core.maths.tensor import from_six
from diffjax.core.streamlines import Streamlines
from diffjax.io.files import existing, is_path
from diffjax.io.image import Image, checked_affine, on_grid
from diffjax.io.streamlines import stored_pieces
from diffjax.io.text import read_numbers

Tracts = Any
"""A .tck, .trk or .trx file, `Streamlines`, one curve (n, 3), or a list of curves."""
Volume = Any
"""An image file, a nibabel image, or (array, affine)."""

PIECE_POINTS = 2**20
_MOST_STREAMLINES = 20_000


class Census(NamedTuple):
    """How many streamlines were read, and how many of them have no, one or two points."""

    total: int = 0
    empty: int = 0
    one_point: int = 0
    two_points: int = 0

    def including(self, counts: np.ndarray) -> "Census":
        more = (len(counts), *(int(np.count_nonzero(counts == n)) for n in range(3)))
        return Census(*(a + b for a, b in zip(self, more)))

    def __str__(self) -> str:
        kinds = zip(self[1:], ("no points", "one point", "two points"))
        short = ", ".join(f"{count:,} with {kind}" for count, kind in kinds if count)
        return f"{self.total:,} streamline{'s' * (self.total != 1)}" + (short and f" ({short})")


def streamlines(source: Tracts) -> Streamlines:
    """All of a source, in memory."""
    if isinstance(source, Streamlines):
        return source
    if is_path(source):
        return io.load_streamlines(source)
    curves = list(source)
    curves = [curves] if curves and np.shape(curves[0]) == (3,) else curves
    for number, curve in enumerate(curves):
        if np.shape(curve)[1:] != (3,):
            raise InputError(f"streamline {number} must be Nx3, not {dims(np.shape(curve))}")
    return Streamlines.of(curves)


def pieces(source: Tracts, label: str | None = None) -> Iterator[Streamlines]:
    """The geometry in order, in pieces of at most `PIECE_POINTS` or else one streamline.

    Args:
        label: The text of a progress bar, or None for no bar.
    """
    if is_path(source):
        path = existing(source)
        # Headers do not count points, but three float32 values make up most of any such file.
        parts, total = stored_pieces(path), path.stat().st_size // 12
    else:
        whole = streamlines(source)
        parts, total = iter([whole]), len(whole.points)
    with progress_bar(label if total > PIECE_POINTS else None, total) as advance:
        for piece in _cut(parts):
            yield piece
            advance(len(piece.points))


def _cut(parts: Iterator[Streamlines]) -> Iterator[Streamlines]:
    before = 0
    for part in parts:
        offsets, start = np.asarray(part.offsets, np.int64), 0
        while start < len(part):
            stop = int(np.searchsorted(offsets, offsets[start] + PIECE_POINTS, "right")) - 1
            stop = min(max(stop, start + 1), start + _MOST_STREAMLINES)
            own = offsets[start : stop + 1] - offsets[start]
            points = part.points[offsets[start] : offsets[stop]]
            if not np.isfinite(points).all():
                bad = np.searchsorted(own, np.isfinite(points).all(1).argmin(), "right") - 1
                raise InputError(
                    f"streamline {before + start + bad} has a point that is not finite"
                )
            yield Streamlines(points, own)
            start = stop
        before += len(part)


def image(source: Volume) -> Image:
    if isinstance(source, Image):
        return source
    if isinstance(source, np.ndarray):
        raise InputError("an array does not say where it lies: give (array, affine)")
    if not isinstance(source, tuple):
        return io.read_image(source)
    if len(source) != 2 or np.shape(source[1]) != (4, 4) or np.ndim(source[0]) < 3:
        raise InputError("an image in memory is (array with three spatial axes, 4x4 affine)")
    return Image(np.asarray(source[0]), checked_affine("the image", source[1]))


def scalar_image(source: Volume) -> Image:
    found = image(source)
    if found.data.ndim != 3:
        raise InputError(f"{name_of(source)} is {dims(found.data.shape)}, but one volume is needed")
    return found


def tensor_image(source: Any, dialect: str | None) -> Image:
    """World-frame tensors (x, y, z, 3, 3) from a fit, its folder, a file or (array, affine)."""
    if hasattr(source, "maps"):
        if "tensor" not in source.maps or source.affine is None:
            raise InputError("the fit must be of a scan, and its model must have a tensor map")
        source = (source.maps["tensor"], source.affine)
    if isinstance(source, tuple | np.ndarray):
        found = image(source)
        data = from_six(found.data) if found.data.shape[3:] == (6,) else found.data
        if data.shape[3:] != (3, 3):
            raise InputError(f"tensors must be XxYxZx3x3, not {dims(data.shape)}")
        return Image(data, found.affine)
    if is_path(source):
        source = Path(source) / "tensor.nii.gz" if Path(source).is_dir() else Path(source)
        if source.name == "tensor.nii.gz" and source.with_name("fit.json").exists():
            dialect = dialect or "mrtrix"
    return Image(*io.load_tensors(source, dialect))


def mask_on(source: Volume, grid: Image) -> Bool[np.ndarray, "x y z"]:
    """A mask in the grid's axis order. A bare array is taken to lie on the grid."""
    found = scalar_image((source, grid.affine) if isinstance(source, np.ndarray) else source)
    data, _ = on_grid(
        found, name_of(source, "the mask"), grid.data.shape[:3], grid.affine, "the image"
    )
    return data > 0


def weights_of(weights: Any) -> Float[np.ndarray, " streamline"] | None:
    """A weight for each streamline, from an array or a text file such as tcksift2's."""
    if weights is None:
        return None
    values = np.asarray(read_numbers(weights) if is_path(weights) else weights, np.float64)
    if values.squeeze().ndim > 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("the weights must be one list of finite numbers, none negative")
    return values.ravel()


def check_weights(weights: np.ndarray | None, read: int, finished: bool = True) -> None:
    if weights is not None and (len(weights) < read or (finished and len(weights) > read)):
        raise InputError(
            f"there are {len(weights):,} weights for {'' if finished else 'at least '}{read:,} "
            "streamlines"
        )


def name_of(source: Any, otherwise: str = "the image") -> str:
    return str(source) if is_path(source) else otherwise
