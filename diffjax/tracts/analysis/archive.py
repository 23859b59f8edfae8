"""Results saved as plain arrays in .npz, with their kind and a format version. Never a pickle."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from diffjax.core.errors import InputError, listing
from diffjax.io.files import PathLike, existing
from diffjax.io.folders import Format, load_npz, save_npz

FORMAT = 1


def save_arrays(path: PathLike, kind: str, arrays: dict[str, Any], force: bool) -> Path:
    return save_npz(path, {"kind": kind, "format": FORMAT, **arrays}, force)


def load_arrays(path: PathLike, kind: str, names: Iterable[str]) -> dict[str, Any]:
    path, names = existing(path), list(names)
    with Format(kind).reading(path):
        arrays = load_npz(path)
        found, version = str(arrays["kind"]), int(arrays["format"])
    if found != kind:
        raise InputError(f"{path} is not a {kind} saved by diffjax, but a {found}")
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, which needs a newer diffjax")
    if missing := [name for name in names if name not in arrays]:
        raise InputError(f"{path} is damaged: it lacks {listing(missing)}")
    return {name: arrays[name] for name in names}
