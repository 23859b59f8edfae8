"""What the `diffjax tracts` commands share: options, and the writing of their results."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli import runtime

if TYPE_CHECKING:
    from diffjax.core.streamlines import Streamlines
    from diffjax.io import Output

Target = Annotated[Path, Parameter(name=["--output", "-o"])]
Files = Annotated[list[Path], Parameter(consume_multiple=True)]
Dialect = Literal["mrtrix", "fsl", "dipy", "itk"]

FORMAT = 1


def begin(folder: Path, names: Sequence[str], force: bool) -> "Output":
    """Start JAX, and fail now rather than after the work if the files cannot be written."""
    runtime.start_jax()
    return dj.io.Output(folder, names, force)


def table(output: "Output", name: str, columns: dict[str, Any], header: bool = True) -> None:
    from diffjax.io.csv import write_csv

    write_csv(output.path(name), columns, header=header)


def matrix(output: "Output", name: str, values: Any) -> None:
    table(output, name, {str(k): column for k, column in enumerate(values.T)}, header=False)


def record(output: "Output", name: str, **entries: Any) -> None:
    plain = {k: v._asdict() if hasattr(v, "_asdict") else v for k, v in entries.items()}
    origin = dj.io.provenance(runtime.command_line.get(None))
    output.json(name, {"format": FORMAT, **origin, "frame": "world RAS+, mm", **plain})


def rewrite(
    source: Path,
    target: Path,
    change: "Callable[[Streamlines, int], Streamlines]",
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
