"""The surfaces of glyphs, as a radius in each direction, and their colours."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps

from diffjax.core.checks import choose
from diffjax.core.errors import InputError
from diffjax.core.maths import harmonics
from diffjax.core.maths.sphere import hemisphere

# No semi-axis is drawn below this share of the longest, so that a glyph never vanishes.
_THINNEST = 0.08
_SHARPNESS = 3


class Shapes(Protocol):
    """Star-shaped surfaces within the unit ball."""

    @property
    def colors(self) -> Float[np.ndarray, "glyph 3"] | None:
        """None colours each point by its own direction."""

    def radii(
        self, directions: Float[np.ndarray, "n 3"], which: slice
    ) -> Float[np.ndarray, "n glyph"]: ...


class Superquadrics(NamedTuple):
    """(|y|^(2/α) + |z|^(2/α))^(α/β) + |x|^(2/β) = 1, stretched by a tensor's eigenvalues.

    Where the linear measure cl exceeds the planar cp, x is the main axis, α = (1 − cp)³ and
    β = (1 − cl)³: a rod. Otherwise x is the least axis and the two swap: a disc. Kindlmann,
    "Superquadric tensor glyphs" (2004). α = β = 1 is the ellipsoid.
    """

    inverse: Float[np.ndarray, "3 3 glyph"]
    """Takes a world direction to x, y and z."""
    alpha: Float[np.ndarray, " glyph"]
    beta: Float[np.ndarray, " glyph"]
    size: Float[np.ndarray, " glyph"]
    colors: Float[np.ndarray, "glyph 3"]

    @classmethod
    def of(cls, tensors: Float[np.ndarray, "glyph 3 3"], shape: str) -> "Superquadrics":
        choose("the shape", shape, ("superquadric", "ellipsoid"))
        values, vectors = np.linalg.eigh(tensors.astype(np.float64))
        values, vectors = np.maximum(values[:, ::-1], 0), vectors[..., ::-1]
        present = values[:, 0] > 0
        values = np.where(present[:, None], values / np.maximum(values[:, :1], 1e-300), 1)
        linear, planar = -np.diff(values).T * [[1], [2]] / values.sum(axis=1)
        power = _SHARPNESS if shape == "superquadric" else 0
        alpha, beta = np.maximum((1 - np.sort([linear, planar], axis=0)) ** power, 0.08)
        rows = vectors.mT / np.maximum(values, _THINNEST)[..., None]
        rows = np.where((linear >= planar)[:, None, None], rows, rows[:, ::-1])
        # Grey where there is no main axis to speak of.
        vivid = np.minimum(2.5 * linear, 1)[:, None]
        colors = vivid * np.abs(vectors[..., 0]) + (1 - vivid) * 0.75
        fields = (np.moveaxis(rows, 0, -1), alpha, beta, np.ones(len(values)), colors)
        unscaled = cls(*(field.astype(np.float32) for field in fields))
        # A box's corners reach beyond its longest semi-axis.
        corner = np.maximum(unscaled.radii(hemisphere(200), slice(None)).max(axis=0), 1)
        return unscaled._replace(size=(present / corner).astype(np.float32))

    def radii(self, directions: np.ndarray, which: slice) -> np.ndarray:
        x, y, z = np.abs(directions.astype(np.float32) @ self.inverse[..., which])
        return self.size[which] / _norm(_norm(y, z, self.alpha[which]), x, self.beta[which])


def _norm(a: np.ndarray, b: np.ndarray, roundness: np.ndarray) -> np.ndarray:
    """(a^p + b^p)^(1/p) with p = 2 / roundness, without overflow."""
    high = np.maximum(np.maximum(a, b), 1e-12)
    ratio = np.maximum(np.minimum(a, b) / high, 1e-15**roundness)  # no slow denormals
    return high * (1 + ratio ** (2 / roundness)) ** (roundness / 2)


class HarmonicShapes(NamedTuple):
    """r = Σ cⱼ Yⱼ, without its negative lobes."""

    sh: Float[np.ndarray, "glyph size"]
    colors: Float[np.ndarray, "glyph 3"] | None

    @classmethod
    def of(cls, sh: Float[np.ndarray, "glyph size"], color: str, scale: str) -> "HarmonicShapes":
        directions = hemisphere(1000).astype(np.float32)
        values = sh @ harmonics.basis(directions, harmonics.lmax_of(sh.shape[1])).T
        if color in ("shape", "r2"):
            index = shape_index(sh, invariant=color == "shape")
            # A share of the squares is much smaller than one of the magnitudes.
            colors = colormaps["plasma"](index**0.5 if color == "shape" else index)[:, :3]
        elif color == "peak":
            colors = np.abs(directions[values.argmax(axis=1)])
        elif color != "direction":
            raise InputError(f"the colour is direction, peak, shape or r2, not {color!r}")

        sh, top = sh.astype(np.float32), values.max(axis=1)
        if scale == "minmax":
            sh[:, 0] -= values.min(axis=1) * np.sqrt(4 * np.pi)
            top = np.maximum(np.ptp(values, axis=1), 1e-3 * top)
        elif scale in ("global", "mass"):
            mass = np.maximum(sh[:, 0], 1e-30) if scale == "mass" else 1
            top = np.maximum(top, mass * np.percentile(top / mass, 95))
        elif scale != "each":
            raise InputError(f"the scale is each, global, mass or minmax, not {scale!r}")
        scaled = sh / np.where(top > 0, top, np.inf)[:, None]
        return cls(scaled, None if color == "direction" else colors.astype(np.float32))

    def radii(self, directions: np.ndarray, which: slice) -> np.ndarray:
        basis = harmonics.basis(directions.astype(np.float32), harmonics.lmax_of(self.sh.shape[1]))
        return np.clip(basis @ self.sh[which].T, 0, 1)


def shape_index(
    sh: Float[np.ndarray, "*batch size"], *, invariant: bool = True
) -> Float[np.ndarray, "*batch"]:
    """The share of a function's coefficients that has degree 2: 0 for a sphere.

    It is the share of their squares, which rotation leaves alone. `invariant=False` gives that of
    their magnitudes, the R₂ of equation 4 in Shattuck and others, "Visualization tools for high
    angular resolution diffusion imaging" (2008), which depends on the pose.
    """
    harmonics.lmax_of(np.shape(sh)[-1])
    weights = np.abs(np.asarray(sh, np.float64)) ** (2 if invariant else 1)
    total = weights.sum(axis=-1)
    return weights[..., 1:6].sum(axis=-1) / np.where(total > 0, total, 1)
