"""The frames in which other tools write directions."""

import re

import numpy as np
from jaxtyping import Float

from diffjax.core.checks import choose
from diffjax.core.errors import InputError

FRAMES = ("world", "fsl", "voxel")


def to_world(frame: str, affine: Float[np.ndarray, "4 4"] | None) -> Float[np.ndarray, "3 3"]:
    """The orthogonal matrix that takes a vector in this frame to world RAS+.

    "voxel" is along the image's axes. "fsl" is too, but with the first reversed if they are
    right-handed. Of a sheared affine the nearest rotation is taken, so unit vectors stay unit.
    With no image there is nothing to convert to, and vectors are kept as they are.
    """
    choose("frame", frame, FRAMES)
    if frame == "world" or affine is None:
        return np.eye(3)
    axes = np.asarray(affine, np.float64)[:3, :3]
    left, _, right = np.linalg.svd(axes / np.linalg.norm(axes, axis=0))
    rotation = left @ right
    return rotation * [-1, 1, 1] if frame == "fsl" and np.linalg.det(rotation) > 0 else rotation


def parse_axes(text: str) -> Float[np.ndarray, "3 3"]:
    """The matrix that "y,-x,z" stands for: each new component in terms of the old."""
    words = re.findall(r"[^,\s]+", text.lower())
    if sorted(word.lstrip("+-") for word in words) != ["x", "y", "z"]:
        raise InputError(f"axes must name x, y and z once each, as in 'x,-z,y', not {text!r}")
    return np.array([np.eye(3)["xyz".index(w[-1])] * (-1 if w[0] == "-" else 1) for w in words])
