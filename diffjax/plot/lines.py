"""Peaks and streamlines, coloured by direction: x red, y green, z blue."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from diffjax import io, odf
from diffjax.core.aliases import also_called
from diffjax.core.errors import InputError, dims, listing
from diffjax.core.maths.numerics import unit
from diffjax.core.streamlines import Streamlines
from diffjax.io.files import is_path
from diffjax.plot import canvas, sources
from diffjax.plot.colors import color_limits
from diffjax.plot.sources import Layer
from diffjax.plot.views import Plane, View, bounding_box, shown_on

_MOST_SEGMENTS = 150_000


def peaks(
    source: Any,
    *,
    view: Plane | None = None,
    index: int | None = None,
    mask: Any = None,
    region: Any = None,
    affine: Any = None,
    linewidth: float = 1.0,
    radiological: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A line for each fibre in a slice, as long as its amplitude, or its fraction times its FA.

    Args:
        source: An `Odf` or a fit, or its folder; or vectors in world RAS+, (x, y, z, peak, 3) or
            (x, y, z, 3 · peak), in a file or an array. The rest is as for `tensor_glyphs`.
    """
    image = sources.restricted(_vectors(sources.opened(source), affine), mask, region)
    place = View.of(image, view, index, radiological, ax)
    present = place.cut(image.mask)
    vectors = np.nan_to_num(place.cut(image.data)[present])
    centres = np.broadcast_to(place.points()[present][:, None], vectors.shape)
    lengths = np.linalg.norm(vectors, axis=-1)
    centres, vectors, lengths = (a[lengths > 0] for a in (centres, vectors, lengths))
    share = np.minimum(lengths / color_limits(lengths)[1], 1)[:, None]
    half = unit(vectors) * share * place.spacing[:2].min() / 2
    segments: Any = np.stack([centres - half, centres + half], axis=1) @ place.frame[:2].T
    ax = canvas.axes(ax, (7, 7))
    ax.add_collection(
        LineCollection(segments, colors=np.abs(unit(vectors)), lw=linewidth, zorder=3)
    )
    place.dress(ax, place.extent(bounding_box(present)))
    return ax


def _vectors(source: Any, affine: Any) -> Layer:
    """The fibres of a result or an image, as vectors (x, y, z, peak, 3)."""
    if isinstance(source, odf.Odf):
        return sources.volume(source, "peaks")
    if sources.is_result(source):
        names, found = sources.names_of(source), []
        for number in (k for k in range(1, 10) if f"v{k}" in names):
            image = sources.volume(source, f"v{number}")
            weights = [n for n in (f"f{number}", f"fa{number}") if n in names]
            weights = weights or [n for n in ("fa", "ndi") if n in names]
            weight = np.prod([sources.volume(source, n).data for n in weights], axis=0)
            found.append(image.data * weight[..., None])
        if not found:
            raise InputError("this fit has no direction v1 to draw")
        return image._replace(data=np.stack(found, axis=3))
    image = sources.volume(source, affine=affine, rank=1)
    if image.data.shape[-1] % 3 or image.data.ndim < 4:
        raise InputError(f"peaks have three values each, and this is {dims(image.data.shape)}")
    return image._replace(data=image.data.reshape(*image.mask.shape, -1, 3))


@also_called(source="tracts")
def streamlines(
    tracts: Any,
    *,
    view: Plane | None = None,
    slab: float | None = None,
    color: Any = None,
    count: int = 2000,
    linewidth: float = 0.5,
    radiological: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Streamlines projected on a plane, the nearer over the farther.

    Args:
        tracts: `Streamlines`, a file of them, or a list of arrays of points in world mm.
        slab: Keep only the parts in a layer this thick, in mm, about the slice on `ax`.
        color: The name of a value that they carry for each point, or one colour; by default the
            direction.
        count: The most to draw, taken evenly from all.
    """
    lines = _some(tracts, count)
    place = shown_on(ax)
    is_overlay = place is not None
    if place is None or view not in (None, place.plane):
        if slab is not None or is_overlay:
            raise InputError("draw a slice in this view first, and pass its axes as ax")
        blank = sources.volume(np.ones((2, 2, 2)))
        place = View.of(blank, view, 0, radiological)
    # Very short steps add nothing to the picture, and much to its time.
    stride = max(len(lines.points) // _MOST_SEGMENTS, 1)
    owner = np.repeat(np.arange(len(lines)), lines.counts)
    first = np.flatnonzero((np.arange(len(owner)) - lines.offsets[owner]) % stride == 0)
    pairs = np.stack([first, np.minimum(first + stride, lines.offsets[owner[first] + 1] - 1)], 1)
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    depth = (lines.points[pairs].mean(axis=1) - place.centre) @ place.frame[2]
    order = np.argsort(depth)
    pairs = pairs[order if slab is None else order[np.abs(depth[order]) <= slab / 2]]
    ends = lines.points[pairs]

    drawn = LineCollection(list(ends @ place.frame[:2].T), lw=linewidth, zorder=3, rasterized=True)
    ax = canvas.axes(ax, (6, 6))
    ax.add_collection(drawn, autolim=not is_overlay)
    if color is None:
        drawn.set(color=np.abs(unit(ends[:, 1] - ends[:, 0])))
    elif isinstance(color, str) and color in lines.per_point:
        values = np.asarray(lines.per_point[color]).reshape(len(owner), -1)[pairs, 0].mean(axis=1)
        drawn.set(array=values, cmap="viridis", clim=color_limits(values))
        canvas.color_bar(ax, drawn, color)
    else:
        try:
            drawn.set_color(color)
        except ValueError:
            carried = listing(lines.per_point) or "no values"
            raise InputError(
                f"{color!r} is no colour, and the streamlines carry {carried}"
            ) from None
    if not is_overlay:
        ax.autoscale_view()
    place.dress(ax)
    return ax


def _some(source: Any, count: int) -> Streamlines:
    if is_path(source):
        source = io.load_streamlines(source)
    lines = source if isinstance(source, Streamlines) else Streamlines.of(source)
    if len(lines) <= count:
        return lines
    return lines.take(np.linspace(0, len(lines) - 1, count).astype(int))
