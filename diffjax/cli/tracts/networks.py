"""`diffjax tracts`: networks."""

from pathlib import Path
from typing import Any, Literal

import diffjax as dj
from diffjax.cli.options import Folder, Force
from diffjax.cli.output import save
from diffjax.cli.tracts.output import Tracts, Weights, done


def network(
    tracts: Tracts, /, *, output: Folder, epsilon: float = 10.0, force: Force = False
) -> None:
    """Build a network without an atlas, from the ends of the streamlines.

    Parameters
    ----------
    output
        The folder for nodes.csv, edges.csv and network.json.
    epsilon
        An end joins the nearest node within this many mm, or else becomes one.
    """
    dj.io.Output(output, ["nodes.csv", "edges.csv", "network.json"], force)
    found = dj.tracts.epsilon_network(tracts, epsilon)
    save(found, output, force)
    sizes = f"{len(found.nodes):,} nodes and {len(found.edges):,} edges"
    done(f"{sizes} from {found.census}; {found.loops:,} return to their own node.", output)


def connectome(
    tracts: Tracts,
    labels: Path,
    /,
    *,
    output: Folder,
    radius: float = 4.0,
    scale: Literal["length", "inverse-length", "inverse-volume"] | None = None,
    statistic: Literal["sum", "mean"] = "sum",
    weights: Weights = None,
    compact: bool = False,
    force: Force = False,
) -> None:
    """Count the streamlines between the regions of a label image.

    Parameters
    ----------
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
    compact
        Keep only the rows of labels that occur.
    """
    dj.io.Output(output, ["matrix.csv", "edges.csv", "connectome.json"], force)
    options: dict[str, Any] = {"radius": radius, "scale": scale, "statistic": statistic}
    found = dj.tracts.connectome(tracts, labels, weights=weights, compact=compact, **options)
    save(found, output, force)
    done(f"{found.census}, of which {found.unassigned:,} have an end in no region.", output)
