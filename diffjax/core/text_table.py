"""Results as aligned text."""

from collections.abc import Iterable, Sequence
from typing import Any


def text_table(header: Sequence[str], rows: Iterable[Sequence[Any]], formats: Sequence[str]) -> str:
    """Columns with a format go to the right, the others to the left; None leaves a gap."""
    cells = [list(header)]
    cells += [["" if v is None else format(v, f) for v, f in zip(row, formats)] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = (
        "  ".join(c.rjust(w) if f else c.ljust(w) for c, w, f in zip(row, widths, formats))
        for row in cells
    )
    return "\n".join(line.rstrip().replace("inf%", " inf") for line in lines)
