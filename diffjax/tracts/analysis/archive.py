"""What the analyses of tracts save: arrays in .npz (never a pickle), JSON records and matrices."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from diffjax.core.errors import InputError, listing
from diffjax.io.csv import write_csv
from diffjax.io.files import PathLike, existing
from diffjax.io.folders import Format, load_npz, save_npz
from diffjax.io.output import provenance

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


def tract_record(command: str | None, **entries: Any) -> dict[str, Any]:
    """The entries under the header that all these records have. A `Census` keeps its names."""
    plain = {k: v._asdict() if hasattr(v, "_asdict") else v for k, v in entries.items()}
    return {"format": FORMAT, **provenance(command), "frame": "world RAS+, mm", **plain}


class CsvMatrix(NamedTuple):
    """A matrix that saves itself as CSV with no header, as MRtrix3 and NumPy read it."""

    values: Any

    def save(self, path: Path) -> Path:
        return write_csv(path, {str(k): row for k, row in enumerate(self.values.T)}, header=False)
