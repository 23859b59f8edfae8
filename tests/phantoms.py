"""Tensor fields with known truth, and errors against them, in plain NumPy."""

import numpy as np
from truth import table

from diffjax.core.maths.sphere import hemisphere

# Fillard's table. Tests of regularised fits share it, to spare compilations.
CLINICAL = table(1, (1000, hemisphere(25)))


def logm(tensor):
    values, vectors = np.linalg.eigh(np.asarray(tensor, float))
    return vectors * np.log(values)[..., None, :] @ np.swapaxes(vectors, -1, -2)


def log_error(a, b):
    """The Log-Euclidean distance in each voxel."""
    return np.linalg.norm(logm(a) - logm(b), axis=(-2, -1))


def prolate(axis, ad=1.7e-3, rd=4e-4):
    axis = axis / np.linalg.norm(axis, axis=-1, keepdims=True)
    return rd * np.eye(3) + (ad - rd) * axis[..., :, None] * axis[..., None, :]


def two_regions():
    """The phantom of Fillard and others (2006), section 3.1."""
    field = np.empty((16, 16, 16, 3, 3))
    field[:8] = np.diag([0.970, 1.751, 0.842])
    field[8:] = [[1.556, 0.338, 0], [0.338, 1.165, 0], [0, 0, 0.842]]
    return 1e-3 * field


def ring():
    """A curved bundle in isotropic tissue."""
    x, y, z = np.indices((24, 24, 7)) - 11.5
    inside = np.abs(np.hypot(x, y) - 7.5) < 2.5
    return np.where(
        inside[..., None, None], prolate(np.stack([-y, x, 0 * z], -1)), 8e-4 * np.eye(3)
    )


def sheets():
    """A sheet and an oblique line, each one voxel thick."""
    x, y, z = np.indices((16, 16, 16))
    field = np.tile(8e-4 * np.eye(3), (16, 16, 16, 1, 1))
    field[x == 4] = prolate(np.array([0.0, 1, 0]))
    field[(x == y) & (x > 5) & (z % 5 == 2)] = prolate(np.array([1.0, 1, 0]))
    return field


def swirl():
    """An axis that turns everywhere, with no edge."""
    x, y, z = np.indices((16, 16, 16))
    return prolate(
        np.stack([np.cos(0.2 * x + 0.1 * z), np.sin(0.2 * x + 0.1 * z), np.sin(0.2 * y)], -1)
    )
