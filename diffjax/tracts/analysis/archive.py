"""Results saved as plain arrays in .npz, with their kind and a format version. Never a pickle."""

import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from diffjax.core.errors import InputError, listing
from diffjax.io.files import PathLike, existing
from diffjax.io.output import Output

FORMAT = 1


def save_arrays(path: PathLike, kind: str, arrays: dict[str, Any], force: bool) -> Path:
    path = Path(path)
    with (
        Output(path.parent, [path.name], force) as output,
        output.path(path.name).open("wb") as stream,
    ):
        np.savez(stream, kind=kind, format=FORMAT, **arrays)
    return path


def load_arrays(path: PathLike, kind: str, names: Iterable[str]) -> dict[str, Any]:
    path, names = existing(path), list(names)
    wrong = f"{path} is not a {kind} saved by diffjax"
    if not zipfile.is_zipfile(path):
        raise InputError(f"{wrong}, or is truncated")
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        found, version = str(arrays["kind"]), int(arrays["format"])
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{wrong}, or is damaged") from None
    if found != kind:
        raise InputError(f"{wrong}, but a {found}")
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, which needs a newer diffjax")
    if missing := [name for name in names if name not in arrays]:
        raise InputError(f"{path} is damaged: it lacks {listing(missing)}")
    return {name: arrays[name] for name in names}
