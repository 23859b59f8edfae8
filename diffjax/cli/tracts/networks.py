"""`diffjax tracts`: networks."""

from pathlib import Path
from typing import Any, Literal

import diffjax as dj
from diffjax.cli.tracts.output import Target, begin, done, matrix, record, table


def network(tracts: Path, /, *, output: Target, epsilon: float = 10.0, force: bool = False) -> None:
    """Build a network without an atlas, from the ends of the streamlines.

    Parameters
    ----------
    tracts
        The streamlines.
    output
        The folder for nodes.csv, edges.csv and network.json.
    epsilon
        An end joins the nearest node within this many mm, or else becomes one.
    force
        Replace files that exist.
    """
    place = begin(output, ["nodes.csv", "edges.csv", "network.json"], force)
    found = dj.tracts.epsilon_network(tracts, epsilon)
    nodes = {"node": range(len(found.nodes)), **dict(zip("xyz", found.nodes.T))}
    edges = {"first": found.edges[:, 0], "second": found.edges[:, 1], "count": found.counts}
    with place:
        table(place, "nodes.csv", nodes | {"degree": found.degree})
        table(place, "edges.csv", edges)
        record(place, "network.json", streamlines=found.census, epsilon=epsilon, loops=found.loops)
    sizes = f"{len(found.nodes):,} nodes and {len(found.edges):,} edges"
    done(f"{sizes} from {found.census}; {found.loops:,} return to their own node.", output)


def connectome(
    tracts: Path,
    labels: Path,
    /,
    *,
    output: Target,
    radius: float = 4.0,
    scale: Literal["length", "inverse-length", "inverse-volume"] | None = None,
    statistic: Literal["sum", "mean"] = "sum",
    weights: Path | None = None,
    compact: bool = False,
    force: bool = False,
) -> None:
    """Count the streamlines between the regions of a label image.

    Parameters
    ----------
    tracts
        The streamlines.
    labels
        An image of whole numbers, with 0 outside the regions.
    output
        The folder for matrix.csv, edges.csv and connectome.json.
    radius
        How far from an end to look for a region, in mm. With 0, only in its own voxel.
    scale
        What a streamline adds, in place of 1.
    statistic
        How the additions to an edge are combined.
    weights
        A text file with a weight for each streamline.
    compact
        Keep only the rows of labels that occur.
    force
        Replace files that exist.
    """
    place = begin(output, ["matrix.csv", "edges.csv", "connectome.json"], force)
    import numpy as np

    options: dict[str, Any] = {"radius": radius, "scale": scale, "statistic": statistic}
    found = dj.tracts.connectome(tracts, labels, weights=weights, compact=compact, **options)
    values = found.matrix if (found.matrix % 1).any() else found.matrix.astype(np.int64)
    rows, columns = np.nonzero(np.triu(values))
    edges = {"first": found.labels[rows], "second": found.labels[columns]}
    counts = {"streamlines": found.census, "unassigned": found.unassigned}
    with place:
        matrix(place, "matrix.csv", values)
        table(place, "edges.csv", edges | {"value": values[rows, columns]})
        record(place, "connectome.json", **counts, **options, labels=found.labels)
    done(f"{found.census}, of which {found.unassigned:,} have an end in no region.", output)
