"""TRX: a zip archive of raw arrays, each named NAME[.COLUMNS].TYPE.

Writers disagree on whether the offsets end with the number of points, and on the count in the
header, and the reference library refuses some of them. The arrays themselves settle both.
"""

import json
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from diffjax.core.errors import InputError
from diffjax.core.streamlines import Reference, Streamlines
from diffjax.io.files import MOST_TEXT_BYTES, check_size
from diffjax.io.image import checked_affine

_MEMBER = re.compile(
    r"(?:(dpv|dps|groups)/)?([^/]+?)(?:\.(\d{1,6}))?\.(u?int(?:8|16|32|64)|float(?:16|32|64)|bit)"
)


def read_trx(path: Path) -> tuple[Streamlines, list[str]]:
    """The streamlines, and the names of any arrays that they cannot hold."""
    try:
        with zipfile.ZipFile(path) as archive, np.errstate(all="ignore"):
            size = sum(member.file_size for member in archive.infolist())
            check_size(path, [size // 32 + 1], 8, size, compressed=True)
            header = json.loads(archive.open("header.json").read(MOST_TEXT_BYTES))
            arrays: dict[str, dict[str, np.ndarray]] = {"": {}, "dpv": {}, "dps": {}, "groups": {}}
            for name in archive.namelist():
                if match := _MEMBER.fullmatch(name):
                    dtype = np.dtype(match[4].replace("bit", "bool")).newbyteorder("<")
                    values = np.frombuffer(bytearray(archive.read(name)), dtype)
                    arrays[match[1] or ""][match[2].strip()] = values.reshape(
                        -1, int(match[3] or 1)
                    )
            others = [name for name in archive.namelist() if re.match(r"dpg/.*[^/]$", name)]
            points = arrays[""].get("positions", np.zeros((0, 3))).astype(np.float32, copy=False)
            offsets = arrays[""].get("offsets", np.zeros(0)).ravel().astype(np.int64)
            if len(points) != header["NB_VERTICES"]:
                raise InputError(f"it has {len(points)} of {header['NB_VERTICES']} points")
            if not len(offsets) or offsets[-1] != len(points):
                offsets = np.append(offsets, len(points))
            affine = checked_affine(path, np.reshape(header["VOXEL_TO_RASMM"], (4, 4)))
            reference = Reference(affine, tuple(int(size) for size in header["DIMENSIONS"]))
            groups = {name: v.ravel().astype(np.int64) for name, v in arrays["groups"].items()}
            return Streamlines(
                points, offsets, arrays["dpv"], arrays["dps"], groups, reference
            ), others
    except (
        zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError,
        ValueError, LookupError, TypeError, OverflowError,
    ) as error:  # fmt: skip
        raise InputError(f"{path} is truncated or damaged ({str(error)[:160]})") from None


def write_trx(path: Path, streamlines: Streamlines, reference: Reference) -> None:
    header = {
        "DIMENSIONS": [int(size) for size in reference.grid],
        "VOXEL_TO_RASMM": np.asarray(reference.affine, float).tolist(),
        "NB_VERTICES": len(streamlines.points),
        "NB_STREAMLINES": len(streamlines),
    }
    arrays: dict[str, np.ndarray] = {
        "positions": streamlines.points.astype(np.float32, copy=False),
        "offsets": streamlines.offsets.astype(np.uint64),
    }
    groups = {name: members.astype(np.uint32) for name, members in streamlines.groups.items()}
    folders: dict[str, Mapping[str, np.ndarray]]
    folders = {"dpv": streamlines.per_point, "dps": streamlines.per_streamline, "groups": groups}
    for folder, named in folders.items():
        for name, values in named.items():
            if not re.fullmatch(r"[^./\\]+", name):
                raise InputError(f"TRX cannot hold the name {name!r}: it has a dot or a slash")
            arrays[f"{folder}/{name}"] = np.asarray(values)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
        for name, values in arrays.items() if len(streamlines) else ():
            columns = int(np.prod(values.shape[1:]))
            kind = values.dtype.name.replace("bool", "bit")
            member = f"{name}.{columns}.{kind}" if columns > 1 else f"{name}.{kind}"
            little = values.astype(values.dtype.newbyteorder("<"), copy=False)
            archive.writestr(zipfile.ZipInfo(member), little.tobytes())
