"""A network without an atlas, whose nodes are found from the ends of the streamlines.

Chung, lecture on diffusion tensor imaging (2009).
"""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from diffjax.core.checks import check_positive
from diffjax.core.execution import cpu_count
from diffjax.io.files import PathLike
from diffjax.io.folders import save_files
from diffjax.tracts.analysis.archive import tract_record
from diffjax.tracts.analysis.curves import ends, lengths, runs_backwards
from diffjax.tracts.analysis.sources import Census, Tracts, pieces

# No more nodes than this, all over ε apart, fit within ε of a point.
_MOST_NEIGHBOURS = 12
_AT_ONCE = 2**17


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Nodes in world mm, and the pairs of them that streamlines join.

    Attributes:
        edges, counts: Pairs of node numbers, the lower first, and the streamlines in each.
        assignments: The nodes at each streamline's start and end; −1 if it has under two points.
        loops: The streamlines with both ends at one node, which add no edge.
        epsilon: The radius of a node in mm.
    """

    nodes: Float[np.ndarray, "node 3"]
    edges: Int[np.ndarray, "edge 2"]
    counts: Int[np.ndarray, " edge"]
    assignments: Int[np.ndarray, "streamline 2"]
    loops: int
    census: Census
    epsilon: float | None = None

    @property
    def degree(self) -> Int[np.ndarray, " node"]:
        """The number of edges at each node."""
        return np.bincount(self.edges.ravel(), minlength=len(self.nodes))

    @property
    def matrix(self) -> sparse.csr_array:
        """The symmetric matrix of counts."""
        upper = sparse.csr_array((self.counts, tuple(self.edges.T)), shape=(len(self.nodes),) * 2)
        return upper + upper.T

    def save(
        self, folder: PathLike, *, force: bool = False, command: str | None = None
    ) -> list[Path]:
        """Write nodes.csv, edges.csv and network.json."""
        nodes = {"node": range(len(self.nodes)), **dict(zip("xyz", self.nodes.T))}
        edges = {"first": self.edges[:, 0], "second": self.edges[:, 1], "count": self.counts}
        record = tract_record(
            command, streamlines=self.census, epsilon=self.epsilon, loops=self.loops
        )
        files = {"nodes.csv": nodes | {"degree": self.degree}, "edges.csv": edges}
        return save_files(folder, {**files, "network.json": record}, force)

    def __repr__(self) -> str:
        return f"Network({len(self.nodes):,} nodes, {len(self.edges):,} edges from {self.census})"


def epsilon_network(tracts: Tracts, epsilon: float = 10.0, *, progress: bool = True) -> Network:
    """The ε-neighbour graph.

    Streamlines are taken from the longest to the shortest. An end joins the nearest node that is
    already within ε mm, or else becomes a node. The order and direction of storage do not matter.
    """
    check_positive(epsilon=epsilon)
    census, parts = Census(), [(np.zeros((0, 2, 3), np.float32), np.zeros(0), np.zeros(0, int))]
    for piece in pieces(tracts, "Finding ends" if progress else None):
        used = piece.counts > 1
        parts.append((ends(piece, used), lengths(piece)[used], census.total + np.flatnonzero(used)))
        census = census.including(piece.counts)
    tips, length, numbers = map(np.concatenate, zip(*parts))
    backwards = runs_backwards(tips[:, 1] - tips[:, 0])
    tips[backwards] = tips[backwards, ::-1]
    order = np.lexsort((tips.reshape(-1, 6) @ np.sqrt([2, 3, 5, 7, 11, 13]), -length))
    points = tips[order].reshape(-1, 3)

    founders = _founders(points, epsilon)
    pairs = _nearest_earlier(points, founders, epsilon).reshape(-1, 2)
    assignments = np.full((census.total, 2), -1, np.int32)
    assignments[numbers[order]] = np.where(backwards[order, None], pairs[:, ::-1], pairs)
    links, size = np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), max(len(founders), 1)
    codes, counts = np.unique(links[:, 0] * size + links[:, 1], return_counts=True)
    edges = np.stack(np.divmod(codes, size), axis=1)
    loops = len(pairs) - len(links)
    return Network(points[founders], edges, counts, assignments, loops, census, epsilon)


def _founders(points: Float[np.ndarray, "n 3"], epsilon: float) -> Int[np.ndarray, " node"]:
    """The points with no earlier founder within ε.

    Points come in batches of doubling size. One query dismisses nearly all of a batch, so only the
    few that are left are taken in turn.
    """
    founders: list[int] = []
    start = 0
    while start < len(points):
        batch = np.arange(start, min(max(2 * start, 256), len(points)))
        start = batch[-1] + 1
        if founders:
            gaps = _query(KDTree(points[founders]), points[batch], 1, epsilon)[0]
            batch = batch[np.isinf(gaps)]
        tree, covered = KDTree(points[batch]), np.zeros(len(batch), bool)
        for place, number in enumerate(batch.tolist()):
            if not covered[place]:
                founders.append(number)
                covered[tree.query_ball_point(points[number], epsilon)] = True
    return np.array(founders, int)


def _nearest_earlier(points: np.ndarray, founders: np.ndarray, epsilon: float) -> np.ndarray:
    tree, born = KDTree(points[founders]), np.append(founders, len(points))
    nodes = np.zeros(len(points), int)
    for start in range(0, len(points), _AT_ONCE):
        some = np.arange(start, min(start + _AT_ONCE, len(points)))
        nodes[some] = _query(tree, points[some], 1, epsilon)[1]
        if len(early := some[born[nodes[some]] > some]):
            near = _query(tree, points[early], _MOST_NEIGHBOURS, epsilon)[1]
            nodes[early] = near[np.arange(len(early)), (born[near] <= early[:, None]).argmax(1)]
    return nodes


def _query(tree: KDTree, points: np.ndarray, count: int, epsilon: float) -> tuple[np.ndarray, ...]:
    reach = epsilon * (1 + 1e-12)  # the bound is exclusive
    return tree.query(points, count, distance_upper_bound=reach, workers=cpu_count())
