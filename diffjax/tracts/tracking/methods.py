"""Each method's rule and defaults."""

import math
from typing import Any, NamedTuple

import numpy as np

from diffjax.core.checks import choose
from diffjax.core.errors import InputError
from diffjax.core.maths.harmonics import lmax_of
from diffjax.core.maths.numerics import floats
from diffjax.tracts.tracking.engine import TO_FACES
from diffjax.tracts.tracking.fibre_rules import BestAligned
from diffjax.tracts.tracking.field import Field
from diffjax.tracts.tracking.fod_rules import NearestPeak, Sampled, polynomial_volume
from diffjax.tracts.tracking.rule import Rule, VoxelRows
from diffjax.tracts.tracking.tensor_rules import Deflection, Principal, tensor_volume

INFACT_POWER = 4

TensorParts = tuple[VoxelRows, np.ndarray, bool]


class Method(NamedTuple):
    """The step in voxels, the turning limit in degrees and the integrator; and its own options."""

    step: float
    angle: float
    integrator: str
    options: tuple[str, ...] = ()


METHODS = {
    "tensor": Method(0.5, 60, "rk2", ("step", "integrator", "interpolation")),
    "tend": Method(0.5, 60, "rk2", ("step", "integrator", "interpolation", "deflection")),
    "fact": Method(0.5, 50, TO_FACES),
    "fibres": Method(0.5, 45, "rk2", ("step", "integrator", "branches")),
    "infact": Method(0.5, 50, TO_FACES),
    "fod": Method(0.5, 45, "rk2", ("step", "integrator")),
    "probabilistic": Method(0.25, 20, "euler", ("step",)),
}
_UNCERTAIN = Method(0.5, 60, "rk2", ("step", "integrator"))


def choose_method(field: Field, name: str | None) -> tuple[str, Method]:
    choose("the method", name, [None, *METHODS])
    name = name or ("tensor" if field.is_tensor else "fibres")
    return name, _UNCERTAIN if name == "probabilistic" and not field.sh else METHODS[name]


def cosine(degrees: float) -> np.ndarray:
    return floats(math.cos(math.radians(degrees)))


def tensor_parts(field: Field, cutoff: float, purpose: str, interpolation: Any) -> TensorParts:
    """The fields that all rules on tensors begin with."""
    choose("interpolation", interpolation, [None, "log-euclidean", "euclidean"])
    logarithmic = interpolation != "euclidean"
    volume = tensor_volume(*field.need_tensors(purpose), field.reference.affine, logarithmic)
    return volume, floats(cutoff), logarithmic


def deflection_weights(given: Any) -> tuple[np.ndarray, np.ndarray]:
    weights = np.asarray(given, float)
    if weights.shape != (2,) or not ((weights >= 0) & (weights <= 1)).all():
        raise InputError(f"deflection is two weights from 0 to 1, not {given}")
    return floats(weights[0]), floats(weights[1])


def make_rule(
    field: Field, method: str, cutoff: float, angle: float, options: dict[str, Any]
) -> tuple[Rule, str]:
    """The rule, and the name of the value that it carries."""
    if method in ("tensor", "tend"):
        tensors = tensor_parts(field, cutoff, f"the method {method}", options.get("interpolation"))
        weights = deflection_weights(options.get("deflection", (0, 1)))
        return Principal(*tensors) if method == "tensor" else Deflection(*tensors, *weights), "fa"
    if method in ("fod", "probabilistic") and field.sh:
        sh = field.sh()
        parts = polynomial_volume(sh, field.reference.affine), floats(max(cutoff, 1e-20))
        degree = lmax_of(sh.shape[-1])
        if method == "fod":
            return NearestPeak(*parts, degree), "amplitude"
        # About three tries across a lobe, whose width falls with the degree.
        tries = 16 if angle * degree <= 200 else 32 if angle * degree <= 400 else 64
        return Sampled(*parts, degree, floats(1 - cosine(angle)), tries), "amplitude"
    if method == "fod" or (method == "probabilistic" and not field.spread):
        wanted = "an FOD" if method == "fod" else "an FOD or a fit's error bars"
        raise InputError(f"the method {method} needs {wanted}, and {field.name} has none")
    return _best_aligned(field, method, cutoff, angle, bool(options.get("branches")))


def _best_aligned(
    field: Field, method: str, cutoff: float, angle: float, branching: bool
) -> tuple[Rule, str]:
    assert field.fibres is not None
    fibres, affine = field.fibres(), field.reference.affine
    kept = (fibres.strengths >= cutoff) & (fibres.strengths > 0) & (fibres.shares > 0)
    # Trailing fibres that no voxel keeps would only cost time.
    used = 1 + int(np.flatnonzero(kept.any(axis=(0, 1, 2))).max(initial=0))
    shares = fibres.shares * kept
    lengths = shares ** (1 / INFACT_POWER) if method == "infact" else kept
    rows = np.concatenate([fibres.axes * lengths[..., None], fibres.values[..., None]], axis=-1)
    spread = None
    if method == "probabilistic" and field.spread:
        spread = VoxelRows.of(np.radians(field.spread()[..., :used]), affine)
    by_voxel = method in ("fact", "infact")
    volumes = VoxelRows.of(rows[..., :used, :], affine), VoxelRows.of(shares[..., :used], affine)
    rule = BestAligned(*volumes, spread, cosine(angle), not by_voxel, by_voxel, branching)
    return rule, fibres.name
