"""Sorting objects into the cells of a grid."""

import numpy as np
from jaxtyping import Float, Int


def cells_in_boxes(
    low: Float[np.ndarray, "box dims"], high: Float[np.ndarray, "box dims"]
) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, "pair dims"]]:
    """Every (box, cell) for which the box, in units of cells, overlaps the cell."""
    first = np.floor(low).astype(np.int64)
    extent = np.maximum(np.floor(high).astype(np.int64) - first + 1, 0)
    counts = extent.prod(axis=1)
    box = np.repeat(np.arange(len(low)), counts)
    rest = np.arange(len(box)) - np.repeat(np.cumsum(counts) - counts, counts)
    cells = first[box]
    for axis in reversed(range(low.shape[1])):
        rest, offset = np.divmod(rest, extent[box, axis])
        cells[:, axis] += offset
    return box, cells
