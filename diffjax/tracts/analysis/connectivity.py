"""The matrix of connections between the regions of a label image."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from diffjax.core.checks import check_weight, choose
from diffjax.core.errors import InputError, warn
from diffjax.core.execution import cpu_count
from diffjax.core.maths.interpolation import transform
from diffjax.core.maths.numerics import unit
from diffjax.io.files import PathLike, option
from diffjax.io.folders import save_files
from diffjax.io.inputs import ImageLike, as_map, named
from diffjax.tracts.analysis import sources
from diffjax.tracts.analysis.archive import CsvMatrix, tract_record
from diffjax.tracts.analysis.curves import ends, lengths, nearest_voxels
from diffjax.tracts.analysis.sources import Census, Tracts

Scale = Literal["length", "inverse-length", "inverse-volume"]
_MOST_ROWS = 10_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Connectome:
    """A symmetric matrix, with streamlines that return to their own region on its diagonal.

    Attributes:
        labels: The label of each row.
        assignments: The labels at each streamline's start and end, with 0 for none.
        settings: The radius, scale and statistic with which it was made.
    """

    matrix: Float[np.ndarray, "region region"]
    labels: Int[np.ndarray, " region"]
    assignments: Int[np.ndarray, "streamline 2"]
    census: Census
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def unassigned(self) -> int:
        """The streamlines that are left out, as an end of theirs is in no region."""
        return int((self.assignments == 0).any(1).sum())

    def save(
        self, folder: PathLike, *, force: bool = False, command: str | None = None
    ) -> list[Path]:
        """Write matrix.csv, edges.csv (the pairs of labels that are joined) and connectome.json."""
        values = self.matrix if (self.matrix % 1).any() else self.matrix.astype(np.int64)
        rows, columns = np.nonzero(np.triu(values))
        edges = {"first": self.labels[rows], "second": self.labels[columns]}
        counts = {"streamlines": self.census, "unassigned": self.unassigned}
        files = {
            "matrix.csv": CsvMatrix(values),
            "edges.csv": edges | {"value": values[rows, columns]},
            "connectome.json": tract_record(command, **counts, **self.settings, labels=self.labels),
        }
        return save_files(folder, files, force)

    def __repr__(self) -> str:
        return (
            f"Connectome({len(self.labels)} regions, {self.census}, {self.unassigned:,} unassigned)"
        )


def connectome(
    tracts: Tracts,
    labels: ImageLike,
    *,
    radius: float = 4.0,
    scale: Scale | None = None,
    statistic: Literal["sum", "mean"] = "sum",
    weights: Any = None,
    compact: bool = False,
    progress: bool = True,
) -> Connectome:
    """Count the streamlines between each pair of regions, as `tck2connectome -symmetric` does.

    Args:
        labels: Whole numbers, with 0 outside the regions.
        radius: An end takes the label of the nearest labelled voxel whose centre is within this
            many mm. With 0 it takes that of the voxel that it lies in.
        scale: What a streamline adds, in place of 1: its length in mm, the inverse of that, or
            2 / the number of voxels in its two regions.
        statistic: Sum the additions, or take their mean.
        weights: One for each streamline, as an array or a text file.
        compact: Keep only rows for labels that occur, rather than for all from 1 to the largest.
    """
    choose("scale", scale, [None, "length", "inverse-length", "inverse-volume"])
    choose("statistic", statistic, ["sum", "mean"])
    check_weight(radius=radius)
    weights, image = sources.weights_of(weights), as_map(labels, placed=True)
    values = _whole_labels(image.data, named(labels, "the label image"))
    volumes = np.bincount(values.ravel("K"))
    present = np.flatnonzero(volumes[1:]) + 1
    if (len(present) if compact else present[-1]) > _MOST_ROWS:
        raise InputError(
            f"{len(present):,} labels up to {present[-1]:,} would need over {_MOST_ROWS:,} rows; "
            f"{option('compact')} keeps only those that occur"
        )
    voxels = _candidates(values > 0, image.affine)
    tree = KDTree(transform(image.affine, voxels), balanced_tree=False) if radius else None
    owners = np.append(values[tuple(voxels.T)], 0)

    census, parts, sizes = Census(), [np.zeros((0, 2), np.int32)], [np.zeros(0)]
    for piece in sources.pieces(tracts, "Connecting" if progress else None):
        census, used = census.including(piece.counts), piece.counts > 0
        points = ends(piece, used).reshape(-1, 3)
        index, inside = nearest_voxels(points, image.affine, values.shape)
        found = values[tuple(index.T)] * inside
        if tree is not None:
            gap = np.linalg.norm(transform(image.affine, index) - points, axis=1)
            far = (found == 0) | (gap >= radius)
            nearest = tree.query(points[far], distance_upper_bound=radius, workers=cpu_count())[1]
            found[far] = owners[nearest]
        parts.append(np.zeros((len(piece), 2), np.int32))
        parts[-1][used] = found.reshape(-1, 2)
        sizes.append(lengths(piece) if scale and "length" in scale else np.ones(len(piece)))
    assignments, amounts = np.concatenate(parts), np.concatenate(sizes)
    sources.check_weights(weights, census.total)

    joined = (assignments > 0).all(1)
    if census.total and not joined.any():
        warn("no streamline joins two regions: are the streamlines and labels in one space?")
    pairs, amounts = np.sort(assignments[joined], axis=1), amounts[joined]
    if scale == "inverse-length":
        amounts = 1 / np.where(amounts > 0, amounts, np.inf)
    elif scale == "inverse-volume":
        amounts = 2 / volumes[pairs].sum(1)
    shares = np.ones(len(pairs)) if weights is None else weights[joined]
    rows = present if compact else np.arange(1, present[-1] + 1)
    cells: Any = np.searchsorted(rows, pairs) @ [len(rows), 1]
    upper: Any = np.bincount(cells, shares * amounts, len(rows) ** 2).astype(np.float64, copy=False)
    if statistic == "mean":
        totals = np.bincount(cells, shares, len(rows) ** 2)
        upper = upper / np.where(totals > 0, totals, 1)
    upper = upper.reshape(len(rows), len(rows))
    settings = {"radius": radius, "scale": scale, "statistic": statistic}
    return Connectome(upper + np.triu(upper, 1).T, rows, assignments, census, settings)


def _candidates(labelled: np.ndarray, affine: np.ndarray) -> Int[np.ndarray, "voxel 3"]:
    """The labelled voxels that can be the nearest to a point outside them.

    If the axes are at right angles, only those with an open face can.
    """
    axes = unit(affine[:3, :3].T)
    if not np.allclose(axes @ axes.T, np.eye(3), atol=1e-5):
        return np.argwhere(labelled)
    padded, buried = np.pad(labelled, 1), labelled.copy("K")
    for axis, shift in itertools.product(range(3), (-1, 1)):
        buried &= np.roll(padded, shift, axis)[1:-1, 1:-1, 1:-1]
    return np.argwhere(labelled & ~buried)


def _whole_labels(data: np.ndarray, name: str) -> Int[np.ndarray, "x y z"]:
    data = np.nan_to_num(data)
    whole = np.rint(data)
    if (wrong := (np.abs(data - whole) > 1e-2) | (whole < 0) | (whole >= 2**24)).any():
        raise InputError(
            f"{name} holds {data[wrong][0]:g}, but labels are whole numbers from 0 to 16,777,215; "
            "if it was resampled, use nearest neighbours"
        )
    if not whole.any():
        raise InputError(f"{name} has no region: every voxel is 0")
    return whole.astype(np.int32)
