"""Slices and mosaics of maps."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from diffjax.core.errors import InputError
from diffjax.io.images import is_image
from diffjax.io.inputs import as_reference, series_on
from diffjax.plot import canvas, sources
from diffjax.plot.colors import NO_ESTIMATE, color_limits, colored, direction_colors, scale_of
from diffjax.plot.sources import Layer
from diffjax.plot.views import Plane, View, cropped_slices, label_sides

COLOUR_FA = "colour_fa"


def slice(
    source: Any,
    name: str | None = None,
    *,
    view: Plane | None = None,
    index: int | None = None,
    volume: int | None = None,
    affine: Any = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    unit: str | None = None,
    colorbar: bool = True,
    radiological: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One slice of a map, in anatomical orientation and true aspect.

    Args:
        source: A fit or an `Odf`, or its folder; a scan; an image; or an array.
        name: Which of a result's maps, such as "md", "fa_sd" or "colour_fa"; otherwise a label.
        view: By default axial, or the plane of an image with one slice.
        index: Along the storage axis that crosses the view; by default the middle of the mask.
        volume: Which volume of a scan or of a 4-D image. Without it, three volumes are a vector,
            drawn red along x, green along y and blue along z.
        affine: Of a bare array, which is otherwise taken as RAS+ with 1 mm voxels.
        limits: Of the colour scale; by default 0, or the 1st percentile, to the 99th. That of
            an error ends at five times its median, if that is less.
        cmap: By default grey; diverging for a signed map; and magma for errors.
        radiological: Show the subject's left on the right.
    """
    image = drawable(source, name, affine, volume, unit)
    place = View.of(image, view, index, radiological, ax)
    ax = canvas.axes(ax)
    _show(ax, image, place.cut(image.data), place.extent(), limits, cmap, colorbar)
    place.dress(ax, place.extent())
    return ax


def mosaic(
    source: Any,
    name: str | None = None,
    *,
    view: Plane | None = None,
    count: int = 12,
    columns: int | None = None,
    volume: int | None = None,
    affine: Any = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    unit: str | None = None,
    colorbar: bool = True,
    radiological: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Up to `count` slices spread over the mask, each with its index. See `slice`."""
    if count < 1 or (columns is not None and columns < 1):
        raise InputError("a mosaic needs at least one slice and one column")
    image = drawable(source, name, affine, volume, unit)
    place = View.of(image, view, 0, radiological)
    indices = place.spread(image.mask, count)
    tiles = cropped_slices(image.data, image.mask, place, indices)
    columns = min(columns or math.ceil((1.3 * len(tiles)) ** 0.5), len(tiles))
    rows, (height, width, *channels) = -(-len(tiles) // columns), tiles.shape[1:]
    sheet = np.zeros((rows * columns, *tiles.shape[1:]), np.float32)
    sheet[: len(tiles)] = tiles
    sheet = sheet.reshape(rows, columns, *tiles.shape[1:])[::-1].swapaxes(1, 2)
    size = place.spacing[:2] * (width, height)
    ax = canvas.axes(ax, (9, float(np.clip(8 * rows * size[1] / (columns * size[0]), 2, 10))))
    sheet = sheet.reshape(rows * height, columns * width, *channels)
    _show(ax, image, sheet, (0, columns * size[0], 0, rows * size[1]), limits, cmap, colorbar)
    for number, index in enumerate(indices):
        corner = size * (number % columns + 0.03, rows - number // columns - 0.03)
        ax.text(corner[0], corner[1], str(index), color="0.7", size="small", va="top")
    label_sides(ax, place.sides[:2])
    ax.set(xticks=[], yticks=[], aspect="equal")
    return ax


def colour_fa(source: Any, v1: Any = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """The main axis as a colour (x red, y green, z blue), as bright as the anisotropy.

    Args:
        source: A fit or an `Odf`; or an FA map, with `v1` in world RAS+ on the same grid.
        options: Those of `slice`. `mosaic(fit, "colour_fa")` gives many slices.
    """
    if v1 is None:
        return slice(source, COLOUR_FA, ax=ax, **options)
    fa = sources.volume(source, affine=options.pop("affine", None))
    if is_image(source) and is_image(v1):
        v1 = series_on(v1, as_reference(source), "v1", "the FA map")
    colors = colored(fa, sources.volume(v1, rank=1))
    return slice(colors.data, affine=fa.affine, ax=ax, **options)


def drawable(
    source: Any,
    name: str | None = None,
    affine: Any = None,
    number: int | None = None,
    label: str | None = None,
) -> Layer:
    """A map with one value in each voxel, or three for a colour."""
    if name == COLOUR_FA:
        return direction_colors(source)
    if number is not None and hasattr(source, "acq") and not sources.is_result(source):
        source, affine, name = source.data, source.affine, name or f"volume {number}"
    image = sources.volume(source, name, affine)
    values = image.data.reshape(*image.mask.shape, -1) if image.data.ndim > 3 else None
    count = 1 if values is None else values.shape[-1]
    if (number is None and count not in (1, 3)) or not -count <= (number or 0) < count:
        raise InputError(f"this image has {count} volumes: choose one, as in volume=0")
    if values is not None and (number is not None or count == 1):
        image = image._replace(data=values[..., number or 0])
    return image if label is None else image._replace(unit=label)


def color_map(name: str, limits: tuple[float, float], cmap: Any = None) -> Colormap:
    """The map's colours, in which a voxel without an estimate is teal."""
    return colormaps.get_cmap(cmap or scale_of(name, limits[0])).with_extremes(bad=NO_ESTIMATE)


def _show(
    ax: Axes, image: Layer, pixels: np.ndarray, extent: Any, limits: Any, cmap: Any, bar: bool
) -> None:
    style: Any = {"origin": "lower", "extent": extent, "interpolation": "nearest"}
    if pixels.ndim == 3:
        top = limits[1] if limits else 1
        ax.imshow(np.clip(np.abs(np.nan_to_num(pixels)) / top, 0, 1), **style)
        return
    low, high = limits or color_limits(image.data[image.mask], image.name)
    colors = color_map(image.name, (low, high), cmap)
    # An infinite error belongs at the top of the scale, not with the missing values.
    pixels = np.clip(pixels.astype(np.float32), low, high)
    drawn = ax.imshow(pixels, cmap=colors, vmin=low, vmax=high, **style)
    if bar:
        canvas.color_bar(ax, drawn, image.label)
