"""Streamline files: .tck and .trk through nibabel, and .trx."""

import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import orientations
from nibabel.streamlines import Field, TckFile, Tractogram, TrkFile
from nibabel.streamlines.tractogram_file import DataError, HeaderError

from diffjax.core.errors import DiffjaxWarning, InputError, listing
from diffjax.core.scan import Scan
from diffjax.core.streamlines import Reference, Streamlines
from diffjax.io.files import PathLike, existing, reading
from diffjax.io.images import read_image
from diffjax.io.output import Output
from diffjax.io.trx import read_trx, write_trx


def load_streamlines(path: PathLike) -> Streamlines:
    """Read .tck, .trk or .trx into world RAS+ mm, with whatever values the file carries."""
    path = existing(path)
    with reading(path) as stream:
        start = stream.read(13)
    if start.startswith(b"PK"):
        streamlines, others = read_trx(path)
        if others:
            _warn(f"{path}: the values for each group ({listing(others, 3)}) were not read")
        return streamlines
    kind: Any = TrkFile if start.startswith(b"TRACK") else TckFile
    if not start.startswith(kind.MAGIC_NUMBER):
        raise InputError(f"{path} is not a .tck, .trk or .trx file")
    try:
        with warnings.catch_warnings(record=True) as doubts, reading(path) as stream:
            warnings.simplefilter("always")
            declared = kind._read_header(stream)
            stream.seek(0)
            file = kind.load(stream)
    except (
        HeaderError, DataError, struct.error, ValueError, TypeError, LookupError, MemoryError,
        OverflowError,
    ) as error:  # fmt: skip
        raise InputError(f"{path} is truncated or damaged ({str(error)[:160]})") from None
    for doubt in dict.fromkeys(str(doubt.message) for doubt in doubts):
        _warn(f"{path}: {doubt}")

    tractogram, reference = file.tractogram, None
    if kind is TrkFile:
        if len(tractogram) < declared[Field.NB_STREAMLINES]:
            _warn(f"{path} may be truncated: it has {len(tractogram)} streamlines with points, "
                  f"and declares {declared[Field.NB_STREAMLINES]}")  # fmt: skip
        grid = tuple(int(size) for size in file.header[Field.DIMENSIONS])
        reference = Reference(np.array(file.header[Field.VOXEL_TO_RASMM], np.float64), grid)
    return Streamlines(
        tractogram.streamlines.get_data().reshape(-1, 3).astype(np.float32, copy=False),
        np.cumsum([0, *map(len, tractogram.streamlines)]),
        {name: values.get_data() for name, values in tractogram.data_per_point.items()},
        dict(tractogram.data_per_streamline),
        reference=reference,
    )


def save_streamlines(
    path: PathLike, streamlines: Streamlines, reference: Any = None, *, force: bool = False
) -> Path:
    """Write .tck, .trk or .trx, by the name's ending. Points may lie outside the reference.

    Args:
        reference: A scan or an image whose grid is recorded; by default the streamlines' own.
            .trk needs one. What a format cannot hold is left out with a warning.
    """
    path, reference = Path(path), _reference(reference) or streamlines.reference
    kind = path.suffix.lower()
    if kind not in (".tck", ".trk", ".trx"):
        raise InputError(f"{path} must end in .tck, .trk or .trx")
    if not np.isfinite(streamlines.points).all():
        raise InputError("the streamlines have points that are not finite")
    if kind == ".trk" and reference is None:
        raise InputError(f"{path} needs a reference image (--reference); .tck and .trx do not")
    values = [*streamlines.per_point, *streamlines.per_streamline]
    if lost := {".tck": [*values, *streamlines.groups], ".trk": [*streamlines.groups]}.get(kind):
        _warn(f"{kind} cannot hold {listing(lost)}, which {path} therefore lacks; .trx can")

    with Output(path.parent, [path.name], force) as output:
        if kind == ".trx":
            write_trx(
                output.path(path.name), streamlines, reference or Reference(np.eye(4), (1,) * 3)
            )
        else:
            _write_nibabel(
                output.path(path.name), streamlines, reference if kind == ".trk" else None
            )
    return path


def _write_nibabel(path: Path, streamlines: Streamlines, trk_reference: Reference | None) -> None:
    kept = np.flatnonzero(streamlines.counts).tolist()
    if len(kept) < len(streamlines):
        _warn(f"{len(streamlines) - len(kept)} streamlines with no points were left out")
    tractogram = Tractogram([streamlines[i] for i in kept], affine_to_rasmm=np.eye(4))
    if trk_reference is None:
        TckFile(tractogram).save(str(path))
        return
    if len(kept):
        for name, values in streamlines.per_point.items():
            rows = np.split(values.reshape(len(values), -1), streamlines.offsets[1:-1])
            tractogram.data_per_point[name] = [rows[i] for i in kept]
        for name, values in streamlines.per_streamline.items():
            tractogram.data_per_streamline[name] = values.reshape(len(values), -1)[kept]
    affine, grid = trk_reference
    header = {
        Field.VOXEL_TO_RASMM: affine,
        Field.VOXEL_SIZES: np.linalg.norm(affine[:3, :3], axis=0),
        Field.DIMENSIONS: grid,
        Field.VOXEL_ORDER: "".join(orientations.aff2axcodes(affine)),
    }
    try:
        TrkFile(tractogram, header).save(str(path))
    except ValueError as error:
        raise InputError(f".trk cannot hold these values ({error}); .trx can") from None


def _reference(source: Any) -> Reference | None:
    if source is None or isinstance(source, Reference):
        return source
    image = source if isinstance(source, Scan) else read_image(source)
    return Reference(image.affine, image.data.shape[:3])


def _warn(message: str) -> None:
    warnings.warn(message, DiffjaxWarning, stacklevel=3)
