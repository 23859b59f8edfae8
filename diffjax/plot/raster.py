"""Shaded pictures of star-shaped surfaces, r = radius(direction), seen from far away.

A pixel at distance ρ and azimuth φ from a glyph's centre looks along the half-plane of that
azimuth. It sees the first polar angle θ, counted from the viewer, at which r sin θ reaches ρ. So
one table of radii serves all pixels, and a slice takes a few array operations and no triangles.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

_LIGHT = np.array([-0.3, 0.4, 0.866], np.float32)


class Rays(NamedTuple):
    """Directions in the screen's frame (right, up, towards the viewer), and a cell's pixels."""

    directions: Float[np.ndarray, "azimuth polar 3"]
    distance: Float[np.ndarray, "row column"]
    """Of each pixel from the centre, in units of the largest radius."""
    azimuth: np.ndarray
    pixel: float

    @classmethod
    def of(cls, height: int, width: int) -> "Rays":
        size = min(height, width)
        polar = np.linspace(0, np.pi, int(np.clip(1.2 * size, 20, 96)) | 1)
        count = int(np.clip(4 * size, 48, 512))
        phi = np.arange(count)[:, None] * 2 * np.pi / count
        parts = np.cos(phi) * np.sin(polar), np.sin(phi) * np.sin(polar), np.cos(polar) + 0 * phi
        y, x = (np.arange(n) - (n - 1) / 2 for n in (height, width))
        azimuth = np.rint(np.arctan2(y[:, None], x) * count / (2 * np.pi)).astype(int) % count
        distance = (np.hypot(y[:, None], x) * 2 / size).astype(np.float32)
        return cls(np.stack(parts, axis=-1).astype(np.float32), distance, azimuth, 2 / size)


def render(
    radii: Float[np.ndarray, "azimuth polar glyph"],
    colors: Float[np.ndarray, "glyph 3"] | None,
    rays: Rays,
    frame: Float[np.ndarray, "3 3"],
) -> UInt8[np.ndarray, "glyph row column 4"]:
    """RGBA cells for radii from 0 to 1. Without colours each point has that of its direction."""
    azimuths, polars, count = radii.shape
    reach = radii * np.linalg.norm(rays.directions[0, :, :2], axis=-1)[:, None]
    for ring in range(1, polars):
        np.maximum(reach[:, ring], reach[:, ring - 1], out=reach[:, ring])
    inside = rays.distance < 1 + rays.pixel
    a, distance = rays.azimuth[inside], rays.distance[inside][:, None]
    outline = reach[a, -1]
    cover = np.clip((outline - distance) / rays.pixel + 0.5, 0, 1) * (outline > 0)
    distance = np.minimum(distance, outline * np.float32(0.995))
    before = np.zeros(distance.shape, np.uint8)
    for ring in range(1, polars - 1):
        before += reach[a, ring] < distance

    # Only the pixels that a glyph covers are shaded.
    pixel, glyph = np.nonzero(cover)
    a, k, distance = a[pixel], before[pixel, glyph].astype(np.intp), distance[pixel, glyph]
    low, high = reach[a, k, glyph], reach[a, k + 1, glyph]
    share = np.clip((distance - low) / np.maximum(high - low, 1e-9), 0, 1)

    def between(table: np.ndarray, a: np.ndarray, shift: int = 0) -> np.ndarray:
        ends = (table[a, np.clip(k + shift + end, 0, polars - 1), glyph] for end in (0, 1))
        return next(ends) * (1 - share) + next(ends) * share

    theta = ((k + share) * (np.pi / (polars - 1))).astype(np.float32)
    phi = (a * (2 * np.pi / azimuths)).astype(np.float32)
    sin, cos, across, up = np.sin(theta), np.cos(theta), np.cos(phi), np.sin(phi)
    # The normal is r r̂ − ∂r/∂θ θ̂ − ∂r/∂φ φ̂ / sin θ.
    r = between(radii, a)
    by_theta = (between(radii, a, 1) - between(radii, a, -1)) * ((polars - 1) / (2 * np.pi))
    by_phi = between(radii, (a + 1) % azimuths) - between(radii, a - 1)
    by_phi *= azimuths / (4 * np.pi) / np.maximum(sin, 1e-3)
    out, towards = r * sin - by_theta * cos, r * cos + by_theta * sin
    normal = np.stack([out * across + by_phi * up, out * up - by_phi * across, towards], axis=-1)
    facing = np.maximum(normal @ _LIGHT, 0) / np.sqrt(out**2 + towards**2 + by_phi**2 + 1e-20)
    if colors is None:
        own = np.abs(np.stack([sin * across, sin * up, cos], axis=-1) @ frame.astype(np.float32))
    else:
        own = colors[glyph]
    lit = own * (0.35 + 0.65 * facing)[:, None] + (0.2 * facing**24)[:, None]

    cells = np.zeros((count, inside.size, 4), np.uint8)
    rgba = np.column_stack([np.minimum(lit, 1), cover[pixel, glyph]])
    cells[glyph, np.flatnonzero(inside)[pixel]] = 255 * rgba + 0.5
    return cells.reshape(count, *inside.shape, 4)
