"""Filters over a small window in each volume: Rician LMMSE and the median."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from diffjax.core.errors import dims
from diffjax.core.execution import run_blocks
from diffjax.core.maths.numerics import materialise, safe_divide, safe_sqrt
from diffjax.imaging.level import estimate_sigma
from diffjax.imaging.raw_noise import noise_after
from diffjax.imaging.series import Series, Source, fill

Intensities = Float[Array, "x y z"]


def lmmse(
    data: Source,
    sigma: Any = None,
    *,
    radius: int | Sequence[int] = 1,
    mask: Any = None,
    progress: bool = True,
) -> Source:
    """The linear minimum mean square error estimate of the squared signal under Rician noise.

    Â² = ⟨M²⟩ − 2σ² + K (M² − ⟨M²⟩), with K = 1 − 4σ² (⟨M²⟩ − σ²) / (⟨M⁴⟩ − ⟨M²⟩²) held in [0, 1]
    and ⟨·⟩ the mean over a window. Aja-Fernández, Alberola-López and Westin, "Noise and signal
    estimation in magnitude MRI and Rician distributed images: a LMMSE approach" (2008).

    Args:
        data: A scan, an image, or an array: one volume of up to three axes, or (x, y, z, n).
        sigma: A number or a map, in the image's units; by default from `estimate_sigma`.
        radius: Of the window, in voxels; or one for each axis.
        mask: The result is 0 outside it. By default a scan's own, if it has one.
    """
    series = Series.of(data, mask)
    radii = series.radii("radius", radius)
    level = series.sigma(estimate_sigma(series.data, mask=series.mask) if sigma is None else sigma)
    note = f"Denoised by Rician LMMSE, with sigma {np.median(level):.4g}."
    values = each_volume(lmmse_volume, (radii, level), series, progress)
    return series.result(values, note, noise_after(series, None if sigma is None else level, level))


def lmmse_volume(settings: tuple[tuple[int, ...], Intensities], image: Intensities) -> Intensities:
    """`lmmse` for one volume, as a pure function of (radii, sigma)."""
    radii, sigma = settings
    unit = jnp.max(sigma)
    mean = square = mend(image / unit) ** 2
    variance, noise = jnp.zeros_like(square), (sigma / unit) ** 2
    # The variance is summed from differences, as ⟨M⁴⟩ − ⟨M²⟩² would cancel at a high SNR.
    for axis, radius in enumerate(radii):
        means = _shifts(mean, axis, radius)
        mean = materialise(_total(means) / len(means))
        parts = [v + (m - mean) ** 2 for v, m in zip(_shifts(variance, axis, radius), means)]
        variance = materialise(_total(parts) / len(parts))
    expected = 4 * noise * jnp.maximum(mean - noise, noise)
    gain = safe_divide(jnp.maximum(variance - expected, 0), variance)
    return unit * safe_sqrt(mean - 2 * noise + gain * (square - mean))


def median(
    data: Source,
    *,
    radius: int | Sequence[int] = 1,
    weighted: bool = False,
    mask: Any = None,
    progress: bool = True,
) -> Source:
    """The median over a window in each volume, which removes spikes and needs no sigma.

    Args:
        data: A scan, an image, or an array: one volume of up to three axes, or (x, y, z, n).
        radius: Of the window, in voxels; or one for each axis.
        weighted: Count a voxel Π (radius + 1 − |offset|) times, which blurs less. It needs a window
            along two axes or more to remove a spike.
        mask: The result is 0 outside it. By default a scan's own, if it has one.
    """
    series = filled = Series.of(data, mask)
    radii = series.radii("radius", radius)
    if not np.isfinite(series.data).all():
        volumes = [fill(image, np.isfinite(image)) for image in np.moveaxis(series.data, -1, 0)]
        filled = dataclasses.replace(series, data=np.stack(volumes, axis=-1))
    values = each_volume(median_volume, (radii, bool(weighted)), filled, progress)
    note = f"Median-filtered over {dims([2 * r + 1 for r in radii])} voxels"
    note += ", weighted towards the middle" * bool(weighted) + "."
    return series.result(values, note, noise_after(series))


def median_volume(settings: tuple[tuple[int, ...], bool], image: Intensities) -> Intensities:
    """`median` for one finite volume, as a pure function of (radii, weighted).

    Each median is found a bit at a time, by counting the values below a trial. Unlike a sort, that
    is the same work in every voxel.
    """
    radii, weighted = settings
    taps = [r + 1 - np.abs(np.arange(-r, r + 1)) if weighted else np.ones(2 * r + 1) for r in radii]
    across, plane = jnp.asarray(taps[0], jnp.int32), np.outer(*taps[1:]).astype(np.int32)
    size, (nx, ny, nz) = 8 * image.dtype.itemsize, image.shape
    integers = np.dtype(f"int{size}")
    limits = np.iinfo(integers)

    def ordered(bits: Array) -> Array:
        """Floats' bits as integers in the same order, and back."""
        return jnp.where(bits < 0, bits ^ limits.max, bits)

    keys = ordered(lax.bitcast_convert_type(image, integers))
    padded = materialise(jnp.pad(keys, [(r, r) for r in radii], "symmetric"))

    def narrow(bit: Array, low: Array) -> Array:
        trial = low + (1 << (size - 1 - bit).astype(integers))  # The first trial overflows to 0.

        def add(i: Array, below: Array) -> Array:
            slab = lax.dynamic_slice_in_dim(padded, i, nx)
            votes = [
                jnp.where(slab[:, j : j + ny, k : k + nz] < trial, weight, 0)
                for (j, k), weight in np.ndenumerate(plane)
            ]
            return below + across[i] * _total(votes)

        # The middle voxel settles a tie.
        twice = 2 * lax.fori_loop(0, len(across), add, jnp.zeros(image.shape, jnp.int32), unroll=3)
        return jnp.where(twice + (keys < trial) <= across.sum() * plane.sum(), trial, low)

    found = lax.fori_loop(0, size, narrow, jnp.full(image.shape, limits.min, integers))
    return lax.bitcast_convert_type(ordered(found), image.dtype)


def each_volume(
    function: Callable[[Any, Intensities], Intensities],
    settings: Any,
    series: Series,
    progress: bool,
) -> Float[np.ndarray, "x y z n"]:
    """Run a module-level function (settings, volume) on every volume, on all devices."""
    volumes, label = np.moveaxis(series.data, -1, 0), "Denoising" if progress else None
    done = run_blocks(_volume_kernel, (function, settings), volumes, block_size=1, label=label)
    return np.moveaxis(done, 0, -1)


def _volume_kernel(shared: Any, block: Float[Array, "x y z 1"], count: Array) -> Array:
    return shared[0](shared[1], block[..., 0])[..., None]


def _shifts(image: Intensities, axis: int, radius: int) -> list[Intensities]:
    """The image moved by −radius to radius along an axis, mirrored at its ends."""
    margins = [(radius * (a == axis),) * 2 for a in range(image.ndim)]
    padded, size = materialise(jnp.pad(image, margins, "symmetric")), image.shape[axis]
    return [padded[(slice(None),) * axis + (slice(k, k + size),)] for k in range(2 * radius + 1)]


def _total(parts: Sequence[Array]) -> Array:
    return functools.reduce(jnp.add, parts)


def gaussian(image: Intensities, width: float) -> Intensities:
    """The image smoothed with this standard deviation, in voxels."""
    radius = int(4 * width + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    for axis in (axis for axis, size in enumerate(image.shape) if size > 1):
        parts = zip((taps / taps.sum()).tolist(), _shifts(image, axis, radius))
        image = _total([tap * part for tap, part in parts])
    return image


def mend(image: Intensities) -> Intensities:
    """The image with each sample that is not finite set to the mean of its face neighbours."""
    known = jnp.isfinite(image)
    values = jnp.where(known, image, 0)
    total, count = (
        _total([part for axis in range(3) for part in _shifts(a, axis, 1)])
        for a in (values, known.astype(image.dtype))
    )
    return materialise(jnp.where(known, image, safe_divide(total, count)))
