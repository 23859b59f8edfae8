"""MRtrix's .mif, .mif.gz and .mih images, with the gradient table in their header."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from diffjax.core.errors import InputError
from diffjax.io.files import MOST_TEXT_BYTES, check_size, existing, is_gzip, reading
from diffjax.io.image import LoadedVolume, checked_affine, read_values, spatial_shape
from diffjax.io.tables import Table

MAGIC = b"mrtrix image"


def read_mif(path: Path) -> LoadedVolume:
    """The image with its axes as the header numbers them, whatever their order on disk."""
    fields = _fields(path)

    def numbers(key: str, width: int | None = None) -> np.ndarray:
        try:
            rows = np.array([[float(x) for x in row.split(",")] for row in fields[key]])
        except (KeyError, ValueError):
            raise InputError(f"{path}: the header's {key!r} is missing or not numbers") from None
        if width and rows.shape[1] < width:
            raise InputError(f"{path}: the header's {key!r} needs {width} numbers on a line")
        return rows

    sizes = numbers("dim")[0]
    layout = re.findall(r"([-+]?)(\d{1,2})", fields.get("layout", [""])[0])
    ranks = [int(rank) for _, rank in layout]
    if not (np.abs(sizes) < 2**40).all() or len(set(ranks)) != len(sizes) or len(ranks) > 16:
        raise InputError(f"{path}: the header's 'dim' and 'layout' are damaged or disagree")
    shape = tuple(int(size) for size in sizes)
    grid, volumes = spatial_shape(path, shape)
    dtype, (source, start) = _dtype(path, fields), _source(path, fields)
    stored = -(-math.prod(shape) // 8) if dtype is None else math.prod(shape) * dtype.itemsize
    check_size(source, grid, math.prod(volumes), start + stored, is_gzip(source))

    slowest_first = sorted(range(len(shape)), key=lambda axis: -ranks[axis])
    on_disk = [shape[axis] for axis in slowest_first]
    offset, slope = numbers("scaling", 2)[0, :2] if "scaling" in fields else (0, 1)
    with reading(source) as stream:
        stream.seek(start)
        if dtype is None:
            packed = read_values(stream, np.dtype(np.uint8), 1, stored).astype(np.uint8)
            data = np.unpackbits(packed, count=math.prod(shape)).astype(np.float32)
        else:
            data = read_values(stream, dtype, on_disk[0], math.prod(on_disk[1:]), slope, offset)
    data = data.reshape(on_disk).transpose(np.argsort(slowest_first))
    data = np.flip(data, tuple(axis for axis, (sign, _) in enumerate(layout) if sign == "-"))

    transform, voxel = numbers("transform", 4)[:3, :4], [*numbers("vox")[0], 1, 1][:3]
    if len(transform) != 3:
        raise InputError(f"{path}: the header's 'transform' needs three lines")
    with np.errstate(all="ignore"):
        affine = checked_affine(path, np.vstack([transform * [*voxel, 1], [0, 0, 0, 1]]))
    # Reversed axes go back to their order on disk, as in a NIfTI that MRtrix would write of it.
    data = data.reshape(*grid, *volumes)
    order = sorted(range(3), key=lambda axis: ranks[axis] if axis < len(ranks) else 99)
    for axis in (axis for axis, (sign, _) in enumerate(layout[:3]) if sign == "-"):
        data = np.flip(data, axis)
        affine[:, 3] += affine[:, axis] * (grid[axis] - 1)
        affine[:, axis] *= -1
    data = np.asfortranarray(data.transpose(*order, *range(3, data.ndim)))
    table = None
    if "dw_scheme" in fields:
        scheme = numbers("dw_scheme", 4)
        table = Table(scheme[:, 3], scheme[:, :3], "world", {"grad": path})
    return LoadedVolume(data, affine[:, [*order, 3]], table=table)


def _fields(path: Path) -> dict[str, list[str]]:
    fields: dict[str, list[str]] = {}
    with reading(path) as stream:
        while stream.tell() < MOST_TEXT_BYTES and (raw := stream.readline(MOST_TEXT_BYTES)):
            line = raw.decode("utf-8", errors="replace").partition("#")[0].strip()
            if line == "END":
                return fields
            key, _, value = line.partition(":")
            fields.setdefault(key.strip().lower(), []).append(value.strip())
    if "file" in fields and not fields["file"][0].startswith(". "):
        return fields  # a detached header may simply end
    raise InputError(f"{path} is truncated: its header has no END line")


def _dtype(path: Path, fields: dict[str, Any]) -> np.dtype | None:
    """The type of the stored values, or None for single bits."""
    name = fields.get("datatype", ["missing"])[0].lower()
    if name == "bit":
        return None
    if not (match := re.fullmatch(r"(u?int(?:8|16|32|64)|float(?:16|32|64))(le|be)?", name)):
        raise InputError(f"{path}: the data type {name[:20]!r} is not a real number's")
    return np.dtype(match[1]).newbyteorder(">" if match[2] == "be" else "<")


def _source(path: Path, fields: dict[str, Any]) -> tuple[Path, int]:
    entries = fields.get("file", [])
    match = len(entries) == 1 and re.fullmatch(r"([^\0]{1,200}?)(?:\s+(\d{1,12}))?", entries[0])
    if not match:
        raise InputError(f"{path}: the header must name one data file")
    return path if match[1] == "." else existing(path.parent / match[1]), int(match[2] or 0)
