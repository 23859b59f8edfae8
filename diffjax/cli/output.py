"""How a command checks its output before the work, and saves and announces its result after it."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import diffjax as dj
from diffjax.cli.options import REPORT
from diffjax.cli.runtime import command_line, devices
from diffjax.core.errors import InputError, listing, warn
from diffjax.core.options import given

IMAGES, ANY = (".nii", ".nii.gz"), ("",)


def check_output(path: Path, force: bool, endings: tuple[str, ...] = IMAGES) -> None:
    """Refuse a file that has the wrong ending, would replace another or cannot be written."""
    if not path.name.lower().endswith(endings):
        raise InputError(f"{path} must end in {' or '.join(endings)}")
    dj.io.Output(path.parent, [path.name], force)


def save(
    result: Any,
    folder: Path,
    force: bool,
    report: bool = False,
    intervals: float | None = None,
    **shown: Any,
) -> list[Path]:
    """Save a result's folder. `shown` are options of its report; `maps` limits the files too."""
    which = given(maps=shown.get("maps"), intervals=intervals)
    files = result.save(folder, force=force, command=command_line.get(), **which)
    return files + (write_report(result, folder / REPORT, force, **shown) if report else [])


def write_report(result: Any, path: Path, force: bool, **options: Any) -> list[Path]:
    """The report, if it can be written. The results are saved by now, so a failure only warns."""
    try:
        return [dj.plot.report(result, path, force=force, command=command_line.get(), **options)]
    except Exception as error:
        warn(f"no report was written: {error}")
        return []


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {note}")


def finish(result: Any, paths: Iterable[Path], notes: Iterable[str] = ()) -> None:
    print_notes(notes)
    print(f"{result} on {devices()}\nWrote {listing(paths, 8)}")
