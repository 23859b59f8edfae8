"""NRRD images, with the DWI keys and measurement frame of NA-MIC's convention."""

import math
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from diffjax.core.errors import InputError
from diffjax.core.extras import require
from diffjax.core.maths.tensor import COLUMNS, ROWS
from diffjax.io.files import MOST_TEXT_BYTES, check_size, existing
from diffjax.io.image import LoadedVolume, checked_affine
from diffjax.io.tables import Table, scaled

MAGIC = b"NRRD"
_SIGNS = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
# For each kind of tensor image, these volumes hold xx yy zz xy xz yz.
_TENSOR_KINDS = {
    "3d-matrix": [0, 4, 8, 1, 2, 5],
    "3d-symmetric-matrix": [0, 3, 5, 1, 2, 4],
    "3d-masked-symmetric-matrix": [1, 4, 6, 2, 3, 5],
}


def read_nrrd(path: Path) -> LoadedVolume:
    nrrd = require("nrrd", f"reading {path}", "pynrrd")
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _read(path, nrrd)
    except InputError:
        raise
    except (nrrd.NRRDError, ValueError, LookupError, TypeError, OSError, zlib.error) as error:
        short = "size of the data" in str(error).lower() or "buffer size" in str(error)
        problem = "is truncated: its data are not the declared size" if short else "is damaged"
        raise InputError(f"{path} {problem} ({str(error)[:120]})") from None


def _read(path: Path, nrrd: Any) -> LoadedVolume:
    lines = []
    with path.open("rb") as stream:
        while stream.tell() < MOST_TEXT_BYTES and (line := stream.readline(2**20)).strip():
            # Slicer writes free-form keys that repeat a field's name, which the library refuses.
            if b":=" not in line or line.startswith(b"DWMRI_"):
                lines.append(line)
        start = stream.tell()
    header = nrrd.read_header(lines)
    sizes = [int(size) for size in header["sizes"]]
    space = str(header.get("space", "")).lower()
    signs = _SIGNS.get("".join(word[:1] for word in space.split("-")) if "-" in space else space)
    if signs is None or "space directions" not in header:
        raise InputError(f"{path} is in no anatomical space (RAS, LAS or LPS), but {space!r}")
    steps = [np.full(3, np.nan) if row is None else row for row in header["space directions"]]
    spatial = [axis for axis, step in enumerate(steps) if np.isfinite(step).all()]
    others = [axis for axis in range(len(sizes)) if axis not in spatial]
    if len(spatial) != 3 or len(others) > 1:
        raise InputError(f"{path} must have 3 axes in space and at most one more")
    affine = np.eye(4)
    affine[:3] = np.column_stack(
        [*(steps[a] for a in spatial), header.get("space origin", [0] * 3)]
    )
    affine[:3] *= np.array(signs)[:, None]
    # Each vector in the header is a column of the matrix.
    frame = np.diag(signs) @ np.array(header.get("measurement frame", np.eye(3)), np.float64).T
    frame /= np.linalg.norm(frame, axis=0)
    if not np.allclose(frame.T @ frame, np.eye(3), atol=0.01):
        raise InputError(f"the measurement frame of {path} is not a rotation or reflection")

    detached = header.get("data file", header.get("datafile"))
    source = existing(path.parent / detached) if detached else path
    encoding = header["encoding"].lower()
    least_bytes = None if encoding.startswith("bz") else math.prod(sizes)
    volumes = math.prod(sizes[axis] for axis in others)
    check_size(source, [sizes[a] for a in spatial], volumes, least_bytes, encoding.startswith("gz"))
    with path.open("rb") as stream:
        stream.seek(start)
        data = nrrd.read_data(header, stream, str(path), index_order="F")
    data = np.asfortranarray(data.transpose(*spatial, *others), np.float32)

    affine = checked_affine(path, affine)
    kinds = [str(kind).lower() for kind in header.get("kinds", [])]
    if tensor := next((kind for kind in kinds if kind in _TENSOR_KINDS), None):
        return LoadedVolume(data[..., _TENSOR_KINDS[tensor]], affine, tensor_frame=frame)
    data = data.reshape(data.shape[:3]) if volumes == 1 else data
    return LoadedVolume(data, affine, table=_table(path, header, frame, volumes))


def _table(path: Path, header: dict[str, Any], frame: np.ndarray, volumes: int) -> Table | None:
    """bᵢ = b·(|gᵢ| / max|g|)². An entry stands for as many volumes as its NEX says."""
    vectors = []
    for key in sorted(header):
        if match := re.fullmatch(r"DWMRI_(gradient|B-matrix)_(\d+)", key):
            values = np.array(header[key].split(), np.float64)
            if match[1] == "B-matrix":
                matrix = np.zeros((3, 3))
                matrix[ROWS, COLUMNS] = matrix[COLUMNS, ROWS] = values[[0, 3, 5, 1, 2, 4]]
                weights, axes = np.linalg.eigh(matrix)
                values = axes[:, -1] * np.sqrt(abs(weights.sum()))
            repeats = min(int(header.get(f"DWMRI_NEX_{match[2]}", 1)), volumes)
            vectors += [values.reshape(3)] * repeats
    if not vectors:
        return None
    if "DWMRI_b-value" not in header:
        raise InputError(f"{path} has gradients but no DWMRI_b-value")
    b, directions = scaled(np.array(vectors), float(header["DWMRI_b-value"]))
    note = "The directions were converted from the measurement frame to world RAS+."
    return Table(b, directions @ frame.T, "world", {"grad": path}, notes=(note,))
