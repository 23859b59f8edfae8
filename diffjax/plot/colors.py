"""The colours of maps. They need no matplotlib, which is slow to import for a report."""

from typing import Any

import numpy as np
from jaxtyping import UInt8

from diffjax.core.errors import InputError, dims
from diffjax.core.maths.numerics import unit
from diffjax.plot import sources
from diffjax.plot.sources import Layer

NO_ESTIMATE = "#1b6f6f"
# What brightens the colours of a fit's main axis, in order of preference.
_ANISOTROPIES = ("fa", "fa1", "f1", "ndi", "f_restricted")
# Evenly spaced colours, close to matplotlib's scales of the same names.
_SCALES = {
    "gray": "000000 ffffff",
    "magma": "000004 1d1147 51127c 832681 b73779 e75263 fc8961 fec488 fcfdbf",
    "RdBu_r": "053061 2a71b2 6bacd1 c2ddec f7f6f6 fbccb4 e48066 ba2832 67001f",
}


def is_error(name: str) -> bool:
    return name.endswith("_sd") or name in ("misfit", "outliers")


def scale_of(name: str, low: float) -> str:
    """Diverging for a signed map, magma for errors, and otherwise grey."""
    return "RdBu_r" if low < 0 else "magma" if is_error(name) else "gray"


def palette(scale: str) -> UInt8[np.ndarray, "256 3"]:
    """254 levels; then a voxel without an estimate, and the background."""
    stops = np.frombuffer(bytes.fromhex(_SCALES[scale]), np.uint8).reshape(-1, 3)
    places = np.linspace(0, len(stops) - 1, 254)
    levels = np.stack([np.interp(places, range(len(stops)), part) for part in stops.T], axis=1)
    return np.vstack([levels.round(), [*bytes.fromhex(NO_ESTIMATE[1:])], [0, 0, 0]]).astype(
        np.uint8
    )


def levels_of(values: np.ndarray, low: float, high: float) -> UInt8[np.ndarray, "*shape"]:
    """Each value's place in `palette`."""
    shares = np.clip((values - low) / (high - low), 0, 1)
    return np.nan_to_num(shares * 253 + 0.5, nan=254).astype(np.uint8)


def color_limits(values: np.ndarray, name: str = "") -> tuple[float, float]:
    """A scale that a few wild values do not set; symmetric if many values are negative."""
    values = values[np.isfinite(values)].astype(np.float64)
    if not values.any():
        return 0.0, 1.0
    high = float(np.percentile(np.abs(values), 99)) or float(np.abs(values).max())
    if name == "misfit":
        high = max(min(high, 5 * float(np.median(values))), 2)
    elif name.endswith("_sd"):
        # Errors can be a hundred times larger in fluid, which may be over half of the mask.
        high = min(high, *np.percentile(np.abs(values[values != 0]), [25, 50]) * [15, 5])
    high = 1.0 if 0.75 < high <= 1 else high
    return (-high if np.mean(values < -0.05 * high) > 0.05 else 0.0), high


def direction_colors(source: Any) -> Layer:
    """A result's colour FA. With no FA, another measure of anisotropy sets the brightness."""
    source = sources.opened(source)
    if sources.is_odf(source):
        peaks = sources.volume(source, "peaks")
        # Fibre density says more than GFA, which is high wherever a deconvolution meets noise.
        size = np.linalg.norm(peaks.data[..., 0, :], axis=-1)
        weight = size if source.responses else sources.volume(source, "gfa").data
        weight = weight / color_limits(weight[peaks.mask])[1]
        return colored(peaks._replace(data=weight), peaks._replace(data=peaks.data[..., 0, :]))
    names = sources.names_of(source) if sources.is_result(source) else []
    weight = sources.first_of(names, _ANISOTROPIES)
    if weight is None or "v1" not in names:
        raise InputError("colour FA needs a fit with fa and v1, or those two maps")
    return colored(sources.volume(source, weight), sources.volume(source, "v1"))


def colored(weight: Layer, axes: Layer) -> Layer:
    if axes.data.shape != (*weight.data.shape, 3):
        raise InputError(f"v1 is {dims(axes.data.shape)}, but FA is {dims(weight.data.shape)}")
    colors = np.abs(unit(np.nan_to_num(axes.data))) * np.nan_to_num(weight.data)[..., None]
    return weight._replace(data=colors, name=f"v1 × {weight.name}", unit="")
