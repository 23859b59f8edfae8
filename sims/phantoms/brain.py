"""A brain-like phantom with crossing bundles and free water."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.maths.sphere import axis_angle, hemisphere
from diffjax.core.noise import Rician
from diffjax.core.scan import Scan
from diffjax.models import DualTensor, Model

_S0 = 1000.0


class Errors(NamedTuple):
    """How far a fit is from the truth in one region. All but the share use the voxels in it."""

    voxels: int
    fibres_right: float
    """The share of voxels with the true number of fibres."""
    angle: float
    """The median error of the axes in degrees."""
    fa_bias: float
    fa_sd: float
    water_bias: float
    water_sd: float


@dataclasses.dataclass(frozen=True, eq=False)
class BrainPhantom:
    """A noisy scan, and the dual tensor's maps that made it.

    Attributes:
        truth: The parameters, fa1, fa2 and n_fibres. Only white matter counts as having fibres.
    """

    scan: Scan
    model: Model
    truth: dict[str, np.ndarray]
    brain: Bool[np.ndarray, "x y z"]
    sigma: float

    def errors(self, maps: Mapping[str, np.ndarray]) -> dict[str, Errors]:
        """Compare a dual-tensor fit's maps with the truth, pairing fibres by their axes."""
        regions = {"single fibres": 1, "crossings": 2}
        return {name: self._errors(maps, count) for name, count in regions.items()}

    def _errors(self, maps: Mapping[str, np.ndarray], count: int) -> Errors:
        region = self.truth["n_fibres"] == count
        right = region & (maps["n_fibres"] == count)

        def both(source: Mapping[str, np.ndarray], name: str) -> np.ndarray:
            return np.stack([source[f"{name}{i + 1}"][right] for i in range(count)])

        axes, fa = both(maps, "v"), both(maps, "fa")
        straight, crossed = (
            np.asarray(axis_angle(v, both(self.truth, "v"))) for v in (axes, axes[::-1])
        )
        swap = crossed.sum(axis=0) < straight.sum(axis=0)
        fa_error = np.where(swap, fa[::-1], fa) - both(self.truth, "fa")
        water_error = maps["f_iso"][right] - self.truth["f_iso"][right]
        return Errors(
            int(region.sum()),
            float(right.sum() / region.sum()),
            float(np.median(np.where(swap, crossed, straight))),
            *(float(f(e)) for e in (fa_error, water_error) for f in (np.mean, np.std)),
        )


def brain_phantom(
    acq: Acquisition | None = None,
    *,
    shape: tuple[int, int, int] = (36, 44, 28),
    snr: float = 30,
    seed: int = 0,
) -> BrainPhantom:
    """An ellipsoid of grey matter in fluid, with ventricles and three kinds of bundle.

    A commissure arches from left to right over the ventricles; projection fibres fan upward through
    it on both sides; association fibres run from front to back through those. The field of view is
    144 x 176 x 112 mm whatever the shape, stored as LAS like most converted scans.

    Args:
        acq: By default 6 references and 60 directions on each of b = 1000 and 3000 s/mm².
        snr: The reference signal of tissue over sigma. The noise is Rician.
    """
    if acq is None:
        directions = hemisphere(120)
        bvecs = np.concatenate([np.zeros((6, 3)), directions[::2], directions[1::2]])
        acq = Acquisition(np.repeat([0, 1000, 3000], [6, 60, 60]), bvecs)
    size = np.array([-144, 176, 112]) / shape
    affine = np.diag([*size, 1])
    affine[:3, 3] = -size * (np.array(shape) - 1) / 2
    position = np.moveaxis(np.indices(shape), 0, -1) * size + affine[:3, 3]
    tissue, fibres = _anatomy(position)

    model, sigma = DualTensor(), _S0 / snr
    data, derived = _measure(model, tissue, acq, Rician(sigma), seed)
    truth = tissue | {name: np.asarray(v) for name, v in derived.items()} | {"n_fibres": fibres}
    return BrainPhantom(Scan(np.asarray(data), acq, affine), model, truth, tissue["s0"] > 0, sigma)


@eqx.filter_jit
def _measure(
    model: Model, tissue: dict[str, Any], acq: Acquisition, noise: Rician, seed: int
) -> tuple[Array, dict[str, Array]]:
    return noise.sample(seed, model(tissue, acq)), model.maps(tissue)


def _anatomy(position: Float[np.ndarray, "x y z 3"]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    x, y, z = np.moveaxis(position, -1, 0)
    radius = np.linalg.norm(position / [60, 76, 46], axis=-1)
    ventricle = np.sqrt(((np.abs(x) - 9) / 7) ** 2 + (y / 28) ** 2 + ((z + 2) / 8) ** 2)
    white = (radius < 0.8) & (ventricle > 1)
    zero, one = np.zeros_like(x), np.ones_like(x)
    # Where each bundle is, its direction and its radial diffusivity.
    bundles = [
        ((np.abs(z - 18 + x**2 / 160) < 8) & (np.abs(y) < 40), (one, zero, -x / 80), 3e-4),
        ((np.abs(np.abs(x) - 28) < 9) & (np.abs(y) < 30), (zero, y / 70, one), 3.5e-4),
        ((np.abs(np.abs(x) - 32) < 11) & (np.abs(z + 11) < 9), (zero, one, -y / 150), 4e-4),
    ]
    inside = np.stack([where & white for where, _, _ in bundles])
    first, last = inside.argmax(axis=0), 2 - inside[::-1].argmax(axis=0)
    fibres = np.minimum(inside.sum(axis=0), 2)
    axes = np.stack([np.stack(direction, axis=-1) for _, direction, _ in bundles])
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    radial = np.array([rd for _, _, rd in bundles])

    fluid = np.maximum(np.clip((1.3 - ventricle) / 0.4, 0, 1), np.clip((radius - 0.88) / 0.1, 0, 1))
    f_iso = np.where(fibres > 0, 0.12 + 0.4 * fluid, 0.1 + 0.9 * fluid)
    f1 = (1 - f_iso) * np.where(fibres == 2, 0.55, 1)
    grey = 7.5e-4
    tissue = {
        "s0": np.where(radius < 1, _S0 * (1 + fluid), 0),
        "ad": np.where(fibres > 0, 1.6e-3, grey),
        "rd1": np.where(fibres > 0, radial[first], grey),
        "rd2": np.where(fibres > 0, radial[last], grey),
        "f_iso": f_iso,
        "f1": f1,
        "f2": 1 - f_iso - f1,
        "v1": np.take_along_axis(axes, first[None, ..., None], 0)[0],
        "v2": np.take_along_axis(axes, last[None, ..., None], 0)[0],
    }
    return tissue, fibres
