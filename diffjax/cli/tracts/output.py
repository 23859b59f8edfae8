"""What the `diffjax tracts` commands share: options, and the writing of their results."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli import runtime
from diffjax.cli.options import Dialect, File

Tracts = Annotated[Path, Parameter(help="The streamlines.")]
Curve = Annotated[Path, Parameter(help="One streamline, or a bundle whose mean is taken.")]
Degree = Annotated[int, Parameter(help="The highest term of the series.")]
CsvFile = Annotated[File, Parameter(help="The CSV file to write.")]
Weights = Annotated[Path | None, Parameter(help="A text file with a weight for each streamline.")]
TensorDialect = Annotated[
    Dialect | None, Parameter(help="Of a tensor image that is not in a fit's folder.")
]


def table(output: "dj.io.Output", name: str, columns: dict[str, Any], header: bool = True) -> None:
    from diffjax.io.csv import write_csv

    write_csv(output.path(name), columns, header=header)


def matrix(output: "dj.io.Output", name: str, values: Any) -> None:
    from diffjax.tracts.analysis.archive import CsvMatrix

    CsvMatrix(values).save(output.path(name))


def record(output: "dj.io.Output", name: str, **entries: Any) -> None:
    from diffjax.tracts.analysis.archive import tract_record

    output.json(name, tract_record(runtime.command_line.get(), **entries))


def rewrite(
    source: Path,
    target: Path,
    change: "Callable[[dj.Streamlines, int], dj.Streamlines]",
    force: bool = False,
) -> None:
    """Copy a file a piece at a time, through a function of the piece and its first number."""
    with dj.io.StreamlineWriter(target, force=force) as writer:
        first = 0
        for piece in dj.io.iter_streamlines(source):
            writer.write(change(piece, first))
            first += len(piece)


def file_names(names: Iterable[str]) -> list[str]:
    """Names made safe, and distinct, for files in one folder on any system."""
    found: dict[str, str] = {}
    for name in names:
        safe = stem = re.sub(r"[^\w.+-]+", "_", name).strip(".")[:100] or "unnamed"
        number = 1
        while safe.casefold() in found:
            number += 1
            safe = f"{stem}_{number}"
        found[safe.casefold()] = safe
    return list(found.values())


def done(summary: str, *paths: Path) -> None:
    print(summary)
    print("Wrote " + ", ".join(map(str, paths)))
