"""The JSON record and the bare CSV matrix that the analyses of tracts save."""

from pathlib import Path
from typing import Any, NamedTuple

from diffjax.io.csv import write_csv
from diffjax.io.output import provenance

FORMAT = 1


def tract_record(command: str | None, **entries: Any) -> dict[str, Any]:
    """The entries under the header that all these records have. A `Census` keeps its names."""
    plain = {k: v._asdict() if hasattr(v, "_asdict") else v for k, v in entries.items()}
    return {"format": FORMAT, **provenance(command), "frame": "world RAS+, mm", **plain}


class CsvMatrix(NamedTuple):
    """A matrix that saves itself as CSV with no header, as MRtrix3 and NumPy read it."""

    values: Any

    def save(self, path: Path) -> Path:
        return write_csv(path, {str(k): row for k, row in enumerate(self.values.T)}, header=False)
