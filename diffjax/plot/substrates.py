"""Cross-sections of substrates, with the paths of walkers."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from diffjax.core.errors import InputError
from diffjax.plot import canvas

_TURN = np.linspace(0, 2 * np.pi, 121)
_CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN)])


def substrate(
    substrate: Any, paths: Any = None, *, count: int = 12, ax: Axes | None = None
) -> Axes:
    """The walls in the plane across a substrate's axis, and walkers' paths projected on it.

    A periodic substrate is shown with a margin from its neighbours. A dot marks each start.

    Args:
        paths: A simulation that kept `trajectories`, or an array (walker, time, 3) in µm.
        count: The most paths to draw.
    """
    from diffjax import sims  # slow to import

    if not isinstance(substrate, sims.Substrate):
        raise InputError(f"this needs a substrate of diffjax.sims, not {type(substrate).__name__}")
    points = getattr(paths, "trajectories", paths)
    if paths is not None and np.ndim(points) != 3:
        raise InputError("the simulation kept no paths: run it with trajectories=10")
    ax, box = canvas.axes(ax, (5.5, 5.5)), getattr(substrate, "box", None)
    box = None if box is None else (box * np.ones(1 if np.ndim(box) else 2))[:2]
    shifts = [0] if box is None else box * list(itertools.product((-1, 0, 1), repeat=2))
    if isinstance(substrate, sims.Mesh):
        cuts = _cut(substrate.vertices[substrate.faces] - substrate.origin)
        walls: Any = np.concatenate([cuts + shift for shift in shifts])
        ax.add_collection(LineCollection(walls, color="0.25", lw=1))
    else:
        outlines = [outline + shift for outline in _outlines(substrate) for shift in shifts]
        ax.add_collection(PolyCollection(outlines, facecolor="0.92", edgecolor="0.25", lw=0.8))
    if paths is not None:
        own = (np.asarray(points)[:count] - substrate.origin) @ substrate.frame[:2].T
        for path in own:
            (line,) = ax.plot(*path.T, lw=0.6)
            ax.plot(*path[0], "o", color=line.get_color(), ms=4, mec="k")
    ax.autoscale_view()
    if box is not None:
        ax.set(xlim=0.65 * box[0] * np.array([-1, 1]), ylim=0.65 * box[1] * np.array([-1, 1]))
    ax.set(xlabel="µm", ylabel="µm", aspect="equal")
    return ax


def _outlines(substrate: Any) -> list[Float[np.ndarray, "point 2"]]:
    if hasattr(substrate, "contacts"):
        reach = np.repeat(substrate.radii[:, None], len(_CIRCLE), axis=1)
        i, j, apart = substrate.contacts
        own, other, apart = np.r_[i, j], np.r_[j, i], np.r_[apart, -apart]
        # Cylinders that overlap end at their common chord.
        power = ((apart**2).sum(axis=1) + reach[own, 0] ** 2 - reach[other, 0] ** 2) / 2
        np.minimum.at(reach, own, power[:, None] / np.maximum(apart @ _CIRCLE.T, 1e-9))
        return list(substrate.centres[:, None] + reach[..., None] * _CIRCLE)
    semiaxes: Any = getattr(substrate, "semiaxes", ())
    if len(semiaxes) == 1:
        half = (semiaxes[0], 2 * semiaxes[0] if substrate.box is None else 2 * substrate.box)
        return [np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * half]
    return [semiaxes[:2] * _CIRCLE] if len(semiaxes) else []


def _cut(corners: Float[np.ndarray, "face 3 3"]) -> Float[np.ndarray, "segment 2 2"]:
    """Where triangles cross the plane z = 0."""
    start, end = corners, np.roll(corners, -1, axis=1)
    crosses = (start[..., 2] > 0) != (end[..., 2] > 0)
    start, end = start[crosses], end[crosses]
    share = start[:, 2:] / (start[:, 2:] - end[:, 2:])
    return (start + share * (end - start))[:, :2].reshape(-1, 2, 2)
