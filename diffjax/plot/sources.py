"""One form for all that can be drawn: arrays, files, scans, fits and orientation functions."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from diffjax.core.errors import InputError, dims, listing
from diffjax.core.scan import Scan
from diffjax.io.files import is_path
from diffjax.io.image import checked_affine
from diffjax.io.inputs import home_of, mask_on, unpack
from diffjax.solvers.precision.tissues import is_fit
from diffjax.solvers.results.loading import SavedFit, load_fit
from diffjax.solvers.results.names import axis_names


class Layer(NamedTuple):
    """An image as a picture needs it: with the voxels to draw, and a label."""

    data: Float[np.ndarray, "x y z *values"]
    affine: Float[np.ndarray, "4 4"]
    mask: Bool[np.ndarray, "x y z"]
    """The voxels that hold something."""
    name: str = ""
    unit: str = ""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.name and self.unit else self.name or self.unit


def opened(source: Any) -> Any:
    """The result in a folder that `fit` or `odf` wrote; anything else as it is."""
    if is_path(source) and Path(source).is_dir():
        if not (Path(source) / "odf.json").is_file():
            return load_fit(source)
        from diffjax.odf import load_odf

        return load_odf(source)
    return source


def is_odf(source: Any) -> bool:
    """An `Odf` is told by its attributes, so that a fit's report need not import `diffjax.odf`."""
    return hasattr(source, "sh") and hasattr(source, "responses")


def names_of(source: Any) -> list[str]:
    """The maps of a result."""
    if is_odf(source):
        return ["gfa", *source.maps, "sh", "peaks"]
    return source.image_names()


def volume(source: Any, name: str | None = None, affine: Any = None, rank: int = 0) -> Layer:
    """The map `name` of a result; or a scan's mean reference, an image, or an array.

    Args:
        affine: Of a bare array; by default its axes are taken as RAS+ with 1 mm voxels.
        rank: How many of a bare array's axes follow the grid's.
    """
    source, unit, mask = opened(source), "", None
    if is_result(source):
        name, data, unit = _map_of(source, name)
        own, mask = source.affine, source.mask
        rank = data.ndim - mask.ndim
    elif isinstance(source, Scan):
        references = source.acq.is_b0 | (not source.acq.is_b0.any())
        data = source.data[..., np.flatnonzero(references)[:20]].mean(axis=-1)
        own, mask, name = source.affine, source.mask, name or "mean reference"
    else:
        # A file always has three spatial axes, and an array may have fewer.
        is_whole = is_path(source) or hasattr(source, "affine")
        data, own = unpack(source)
        rank = max(0 if is_whole else rank, data.ndim - 3)
        if name is None and is_path(source):
            name = Path(source).name.split(".")[0]
    grid, tail = data.shape[: data.ndim - rank], data.shape[data.ndim - rank :]
    if len(grid) > 3 or not data.size:
        raise InputError(f"a picture needs a grid of up to 3 axes, not {dims(grid)}")
    data = data.reshape(*grid, *(1,) * (3 - len(grid)), *tail)
    if mask is None:
        mask = ((data != 0) & np.isfinite(data)).any(axis=tuple(range(3, data.ndim)))
    affine = checked_affine("the image", next(a for a in (affine, own, np.eye(4)) if a is not None))
    return Layer(data, affine, mask.reshape(data.shape[:3]), name or "", unit)


def _map_of(result: Any, name: str | None) -> tuple[str, np.ndarray, str]:
    names = names_of(result)
    name = name or first_of(names, ("fa", "fa1", "ndi", "gfa")) or names[0]
    if name not in names:
        raise InputError(f"there is no map {name!r}; there are {listing(names, 99)}")
    if is_odf(result):
        return name, result.maps[name] if name in result.maps else getattr(result, name), ""
    return name, result.image(name), unit_of(result, name)


def unit_of(fit: Any, name: str) -> str:
    if isinstance(fit, SavedFit):
        return fit.record["units"].get(name, "")
    stem = name.removesuffix("_sd").removesuffix("_quantiles")
    is_angle = name.endswith("_sd") and stem in axis_names(fit.model)
    return "degrees" if is_angle else fit.model.units.get(stem, "")


def first_of(names: list[str], wanted: tuple[str, ...]) -> str | None:
    return next((name for name in wanted if name in names), None)


def is_result(source: Any) -> bool:
    return is_fit(source) or is_odf(source)


def restricted(image: Layer, mask: Any, region: Any) -> Layer:
    """The image with only the voxels of a mask, and of a box such as `np.s_[30:50, 40:60]`."""
    kept = image.mask
    if mask is not None:
        kept = kept & mask_on(mask, home_of(kept.shape, image.affine))
    if region is not None:
        box = np.zeros(kept.shape, bool)
        try:
            box[region] = True
        except IndexError:
            raise InputError("region takes voxel ranges, as in np.s_[30:50, 40:60]") from None
        kept = kept & box
    return image._replace(mask=kept)
