"""Tissue classes and the bias field of a structural image, by expectation-maximisation.

Van Leemput, Maes, Vandermeulen and Suetens, "Automated model-based tissue classification of MR
images of the brain" (1999), as used by Tao, Fletcher and Whitaker (2008). The log intensities of a
voxel of class k are Gaussian about μₖ + b(x), with b a polynomial for each image.
"""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import ndimage

from diffjax.align.volumes import as_scalar, foreground
from diffjax.core.errors import InputError
from diffjax.core.execution import run_blocks
from diffjax.core.maths.numerics import floats, matmul
from diffjax.io.files import PathLike
from diffjax.io.folders import Format
from diffjax.io.inputs import as_mask, as_reference, named, volume_on

SAVED = Format("tissues", "tissues.json")
FILES = ["labels.nii.gz", "probabilities.nii.gz", "bias.nii.gz", "corrected.nii.gz", SAVED.record]
_SAMPLES, _STEPS = 2**15, 60


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tissues:
    """The result of `tissue_classes`. All maps are 0 outside the mask.

    Attributes:
        labels: From 1, by rising intensity in the first image, or in the order of the priors.
        bias: The gain of each image, with a geometric mean of 1. It has a last axis, like
            `corrected` and `means`, if a list of images was given.
        corrected: The images divided by it.
        means: Each class's corrected intensity, by which images can be brought to one scale.
    """

    labels: Int[np.ndarray, "x y z"]
    probabilities: Float[np.ndarray, "x y z classes"]
    bias: Float[np.ndarray, "x y z *images"]
    corrected: Float[np.ndarray, "x y z *images"]
    means: Float[np.ndarray, "classes *images"]
    affine: Float[np.ndarray, "4 4"]

    def save(
        self, folder: PathLike, *, force: bool = False, command: str | None = None
    ) -> list[Path]:
        """Write the four maps and tissues.json."""
        images = {name: getattr(self, name.removesuffix(".nii.gz")) for name in FILES[:4]}
        return SAVED.save(folder, images, {"means": self.means}, force, command, self.affine)

    def __repr__(self) -> str:
        counts = np.bincount(self.labels.ravel(), minlength=len(self.means) + 1)[1:]
        return f"Tissues({', '.join(f'{count:,}' for count in counts)} voxels)"


def tissue_classes(
    images: Any,
    *,
    mask: Any = None,
    classes: int = 3,
    degree: int = 3,
    priors: Any = None,
    progress: bool = True,
) -> Tissues:
    """Classify the voxels of a brain while estimating the coil's smooth gain.

    Args:
        images: One image, or a list of contrasts on one grid, such as T1 and T2.
        mask: The brain. By default the first image's foreground, which suits a stripped image.
        degree: Of the polynomial; 0 for no bias field.
        priors: A map of each class's probability on the same grid, such as an atlas's after `warp`.
    """
    sources = images if isinstance(images, list) else [images]
    classes = classes if priors is None else len(priors)
    if not (sources and 2 <= classes <= 20 and 0 <= degree <= 6):
        raise InputError("tissue classes need an image, 2 to 20 classes and a degree from 0 to 6")
    first, owner = as_scalar(sources[0], "the image"), named(sources[0], "the image")
    home = as_reference(first)

    def beside(source: Any, role: str) -> np.ndarray:
        return volume_on(as_scalar(source, role, home), home, named(source, role), owner)

    data = np.stack([first.data, *(beside(one, "another image") for one in sources[1:])], -1)
    if mask is None:
        inside = ndimage.binary_fill_holes(foreground(first.data))
    else:
        inside = as_mask(mask, home, "the mask", owner)
    inside = inside & (data > 0).all(axis=-1)
    logs = np.log(data[inside])
    if len(logs) < 20 * classes or not np.ptp(logs[:, 0]):
        raise InputError(f"{owner} has too few distinct values above zero in the mask to classify")
    offset = logs.mean(axis=0, dtype=np.float64)
    logs, voxels = logs - offset, np.argwhere(inside)
    chosen = np.resize(np.random.default_rng(0).permutation(len(logs)), _SAMPLES)

    # The bias is a sum of Legendre polynomials, made orthonormal over the mask, with no constant.
    extent, most = np.ptp(voxels, axis=0), max(degree, 3)  # low degrees share one kernel
    scaled = 2 * (voxels - voxels.min(axis=0)) / np.maximum(extent, 1) - 1
    axes = [np.polynomial.legendre.legvander(column, most) for column in scaled.T]
    powers = [p for p in itertools.product(range(most + 1), repeat=3) if sum(p) <= most]
    powers = sorted((p for p in powers if (p <= extent).all()), key=sum)

    def terms(rows: Any) -> np.ndarray:
        return np.stack(
            [axes[0][rows, i] * axes[1][rows, j] * axes[2][rows, k] for i, j, k in powers], 1
        )

    design = terms(chosen)
    to_unit = np.linalg.inv(
        np.linalg.cholesky(design.T @ design / _SAMPLES + 1e-9 * np.eye(len(powers)))
    ).T
    if priors is None:
        chances = np.ones((len(logs), classes), np.float32)
        values = np.exp(logs[chosen, 0])
        edges = np.linspace(np.percentile(values, 2), np.percentile(values, 98), classes + 1)[1:-1]
        start = np.eye(classes)[np.digitize(values, edges)]
    else:
        chances = np.stack([beside(one, "a prior")[inside] for one in priors], 1).clip(0) + 1e-4
        chances /= chances.sum(axis=1, keepdims=True)
        start = chances[chosen]
    # The degree rises gradually, so that the bias cannot take up the anatomy at the start.
    reach = np.minimum(1 + 2 * degree * np.arange(_STEPS) // _STEPS, degree)
    free = np.array([[0 < sum(p) <= limit for p in powers] for limit in reach])
    arguments = logs[chosen], design @ to_unit, chances[chosen], start, free, priors is None
    found = _estimate(*map(floats, arguments))
    means, precisions, shares, weights = map(np.asarray, found)

    spans = (slice(low, low + 2**18) for low in range(0, len(logs), 2**18))
    bias = np.concatenate([terms(rows) @ (to_unit @ weights) for rows in spans])
    items, label = (logs - bias, shares * chances), "Classifying" if progress else None
    posterior = run_blocks(_classify, (means, precisions), items, label=label)
    order = np.argsort(means[:, 0]) if priors is None else np.arange(classes)

    def image(values: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
        whole = np.zeros((*home.grid, *values.shape[1:]), dtype)
        whole[inside] = values
        return whole

    each = slice(None) if isinstance(images, list) else 0
    return Tissues(
        image(posterior[:, order].argmax(axis=1) + 1, np.uint8),
        image(posterior[:, order]),
        image(np.exp(bias)[:, each]),
        image((data[inside] * np.exp(-bias))[:, each]),
        np.exp(means[order] + offset)[:, each],
        home.affine,
    )


def _einsum(rule: str, *arrays: Array) -> Array:
    return jnp.einsum(rule, *arrays, precision="highest")


def _classify(classes: Any, block: Any, count: Array) -> Array:
    return _posterior(block[0].T, classes[0], classes[1], block[1].T).T


def _posterior(logs: Array, means: Array, precisions: Array, priors: Array) -> Array:
    off = logs[:, None] - means[None]
    distance = _einsum("nki,kij,nkj->nk", off, precisions, off)
    scale = jnp.linalg.slogdet(precisions)[1]
    return jax.nn.softmax(jnp.log(priors) + (scale[None] - distance) / 2, axis=1)


@jax.jit
def _estimate(
    logs: Array, design: Array, priors: Array, start: Array, free: Array, learn_shares: Array
) -> tuple[Array, ...]:
    """The classes' means, precisions and shares, and the polynomials' coefficients."""
    images, size = logs.shape[1], design.shape[1]

    def step(state: Any, free: Array) -> Any:
        posterior, weights = state
        corrected = logs - matmul(design, weights)
        mass = posterior.sum(axis=0) + 1e-3
        means = matmul(posterior.T, corrected) / mass[:, None]
        off = corrected[:, None] - means[None]
        covariances = _einsum("nk,nki,nkj->kij", posterior, off, off) / mass[:, None, None]
        precisions = jnp.linalg.inv(covariances + 1e-5 * jnp.eye(images)[None])
        shares = jnp.where(learn_shares > 0, mass / mass.sum(), 1)
        posterior = _posterior(corrected, means, precisions, shares[None] * priors)
        # Weighted least squares of what the classes leave unexplained.
        used = design * free[None]
        trust = _einsum("nk,kij->nij", posterior, precisions)
        pull = _einsum("nk,kij,nkj->ni", posterior, precisions, logs[:, None] - means[None])
        normal = _einsum("nij,na,nb->aibj", trust, used, used).reshape(size * images, -1)
        weights = jnp.linalg.solve(normal + jnp.eye(len(normal)), matmul(used.T, pull).ravel())
        weights = weights.reshape(size, images)
        return (posterior, weights), (means, precisions, shares, weights)

    history = jax.lax.scan(step, (start, jnp.zeros((size, images), logs.dtype)), free)[1]
    return tuple(part[-1] for part in history)
