"""TRK: a fixed header, then for each streamline a count, rows of point and values, and its own.

nibabel interprets the header. The points are read and written here in large pieces, as nibabel
handles one streamline at a time, which is several times slower.
"""

import math
import struct
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import orientations
from nibabel.streamlines import Field, TrkFile, trk

from diffjax.core.errors import InputError, warn
from diffjax.core.streamlines import Reference, Streamlines, offsets_of

MAGIC = b"TRACK"
_BYTES = 2**24
_FILE: Any = TrkFile  # nibabel keeps its header routines private


def read_trk(path: Path, stream: Any) -> Iterator[Streamlines]:
    """The streamlines, in pieces of a few megabytes."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        header = _FILE._read_header(stream)
        to_world = trk.get_affine_trackvis_to_rasmm(header)
    for doubt in dict.fromkeys(str(doubt.message) for doubt in doubts):
        warn(f"{path}: {doubt}")
    if not np.isfinite(to_world).all():
        raise ValueError("its voxel sizes or its affine are not usable")
    grid = tuple(int(size) for size in header[Field.DIMENSIONS])
    reference = Reference(np.array(header[Field.VOXEL_TO_RASMM], np.float64), grid)
    order, declared = header[Field.ENDIANNESS], int(header[Field.NB_STREAMLINES])
    width = 3 + int(header[Field.NB_SCALARS_PER_POINT])
    own = int(header[Field.NB_PROPERTIES_PER_STREAMLINE])
    if width < 3 or own < 0 or declared < 0:
        raise ValueError("its header has a negative count")
    scalars = _columns(header["scalar_name"], width - 3, "scalars")
    properties = _columns(header["property_name"], own, "properties")

    stream.seek(header["_offset_data"])
    yield Streamlines(np.zeros((0, 3), np.float32), np.zeros(1, np.int64), reference=reference)
    data, left, found = b"", declared or math.inf, 0
    while left and (more := stream.read(_BYTES)):
        data += more
        starts, counts, used = _walk(data, order, width, own, left)
        words = np.frombuffer(data, order + "f4", used)
        data, left, found = data[4 * used :], left - len(counts), found + int(np.sum(counts > 0))
        tails = (starts + 1 + counts * width)[:, None] + np.arange(own)
        body = np.ones(used, bool)
        body[starts] = body[tails] = False
        rows = words[body].reshape(-1, width).astype(np.float32, copy=False)
        values = words[tails[counts > 0]].astype(np.float32)
        with np.errstate(all="ignore"):
            points = (rows[:, :3] @ to_world[:3, :3].T + to_world[:3, 3]).astype(np.float32)
        yield Streamlines(
            points,
            offsets_of(counts[counts > 0]),
            {name: rows[:, 3:][:, part].copy() for name, part in scalars.items()},
            {name: values[:, part] for name, part in properties.items()},
            reference=reference,
        )
    if left and data:
        raise ValueError("it ends inside a streamline")
    if found < declared:
        message = f"it has {found} streamlines with points, and declares {declared}"
        warn(f"{path} may be truncated: {message}")


def _walk(
    data: bytes, order: str, width: int, own: int, most: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """The first word and number of points of each whole streamline, and the words they fill."""
    starts: list[int] = []
    counts: list[int] = []
    place, size, read = 0, len(data) // 4, struct.Struct(order + "i").unpack_from
    while place < size and len(starts) < most:  # only each count says where the next one is
        (count,) = read(data, 4 * place)
        if count < 0:
            raise ValueError(f"a streamline has {count} points")
        if (end := place + 1 + count * width + own) > size:
            break
        starts.append(place)
        counts.append(count)
        place = end
    return np.array(starts, np.int64), np.array(counts, np.int64), place


def _columns(names: Any, total: int, rest: str) -> dict[str, slice]:
    parts, start = {}, 0
    for name, size in map(trk.decode_value_from_name, names if total else ()):
        if size > 0 and start < total:
            parts[name], start = slice(start, start + size), start + size
    return parts | ({rest: slice(start, total)} if start < total else {})


class TrkWriter:
    def __init__(self, path: Path, reference: Reference) -> None:
        affine, grid = reference
        self.header = header = _FILE._default_structarr(endianness="little")
        header[Field.VOXEL_TO_RASMM] = affine
        header[Field.VOXEL_SIZES] = np.linalg.norm(affine[:3, :3], axis=0)
        header[Field.DIMENSIONS] = grid
        header[Field.VOXEL_ORDER] = "".join(orientations.aff2axcodes(affine))
        self.from_world = trk.get_affine_rasmm_to_trackvis(header)
        self.stream = path.open("wb")
        self.stream.write(header.tobytes())

    def write(self, piece: Streamlines) -> None:
        points = piece.points @ self.from_world[:3, :3].T + self.from_world[:3, 3]
        scalars = self._declare(piece.per_point, "scalar_name", Field.NB_SCALARS_PER_POINT)
        own = self._declare(
            piece.per_streamline, "property_name", Field.NB_PROPERTIES_PER_STREAMLINE
        )
        rows = np.hstack([points, *scalars])
        values = np.hstack([np.zeros((len(piece), 0)), *own])
        edges = offsets_of(1 + piece.counts * rows.shape[1] + values.shape[1])
        tails = edges[1:, None] - values.shape[1] + np.arange(values.shape[1])
        words, body = np.empty(edges[-1], "<f4"), np.ones(edges[-1], bool)
        body[edges[:-1]] = body[tails] = False
        words[body], words[tails] = rows.ravel(), values
        words.view("<i4")[edges[:-1]] = piece.counts
        self.stream.write(words.data)
        self.header[Field.NB_STREAMLINES] += len(piece)

    def finish(self) -> None:
        self.stream.seek(0)
        self.stream.write(self.header.tobytes())

    def close(self) -> None:
        self.stream.close()

    def _declare(self, named: Mapping[str, np.ndarray], names: str, total: str) -> list[np.ndarray]:
        """The values as tables in the file's order, which the header is made to describe."""
        tables = {name: named[name].reshape(len(named[name]), -1) for name in sorted(named)}
        try:
            if len(tables) > len(self.header[names]):
                raise ValueError(f"it has room for {len(self.header[names])} names")
            for place, (name, table) in enumerate(tables.items()):
                self.header[names][place] = trk.encode_value_in_name(table.shape[1], name)
        except ValueError as error:
            raise InputError(f".trk cannot hold these values ({error}); .trx can") from None
        self.header[total] = sum(table.shape[1] for table in tables.values())
        return list(tables.values())
