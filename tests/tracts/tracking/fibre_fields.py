"""Fields with known streamlines, in plain NumPy."""

import functools

import numpy as np
from phantoms import prolate
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from truth import TWO_SHELLS

import diffjax as dj
from diffjax.core.maths.harmonics import basis, orders

BALL = 8e-4 * np.eye(3)


def placed(matrix, grid):
    """An affine that puts the grid's centre at the origin, and the voxels' centres."""
    affine = np.eye(4)
    affine[:3, :3] = matrix
    affine[:3, 3] = -affine[:3, :3] @ (np.array(grid) - 1) / 2
    return affine, np.moveaxis(np.indices(grid), 0, -1) @ affine[:3, :3].T + affine[:3, 3]


STORAGE = {
    "RAS": placed(2 * np.eye(3), (30, 30, 6)),
    "LAS": placed(np.diag([-2, 2, 2]), (30, 30, 6)),
    "sagittal": placed([[0, 0, -2], [-2, 0, 0], [0, 3, 0]], (30, 4, 30)),
    "oblique": placed(
        Rotation.from_rotvec([0.4, -0.3, 0.5]).as_matrix() * [2, 2, 2.5], (30, 30, 24)
    ),
    "one slice": placed(2 * np.eye(3), (30, 30, 1)),
}


def circling(centres):
    """Unit vectors about the z axis, each with a random sign."""
    axes = np.cross([0, 0, 1], centres) + 1e-9
    signs = np.random.default_rng(0).choice([-1, 1], (*axes.shape[:3], 1))
    return signs * axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def lobes(axes, lmax=8):
    """Harmonics of a smooth lobe of height 1 about each unit axis."""
    gains = np.exp(-(orders(lmax)[0] ** 2) / 40)
    sh = basis(np.asarray(axes, float), lmax) * gains
    return sh / np.sum(basis(np.array([0, 0, 1.0]), lmax) ** 2 * gains)


def lengths(streamlines):
    return np.array([np.linalg.norm(np.diff(s, axis=0), axis=1).sum() for s in streamlines])


def distance(points, curve):
    """The modified Hausdorff distance: the mean from each point to the curve's nearest."""
    return KDTree(curve).query(points)[0].mean()


@functools.cache
def crossing():
    """Bundles along x and at 60° to it, whose own FAs are 0.73 and 0.80; and two fits of them."""
    phantom = dj.sims.crossing_phantom(TWO_SHELLS, 60, length=70, rd=[4e-4, 3e-4], snr=40)
    noise, mask = dj.Rician(25), phantom.truth["f_iso"] < 0.9
    fits = (
        dj.fit(model, phantom.scan, noise=noise, mask=mask, method=method)
        for model, method in ((dj.models.Tensor(), "wls"), (dj.models.DualTensor(), "ml"))
    )
    return phantom, *fits


ARM = np.array([[-26, y, z] for y in (-2, -1, 0, 1, 2) for z in (-2, -1, 0, 1, 2)], float)


def passing(streamlines):
    """The share that reaches the far arm of the bundle along x."""
    return np.mean([((s[:, 0] > 25) & (np.abs(s[:, 1]) < 7)).any() for s in streamlines])


def interrupted(inner):
    """Tensors of a bundle along x, with these in its middle 12 mm; the affine; and its two ends."""
    affine, centres = STORAGE["RAS"]
    x, y = centres[..., 0], centres[..., 1]
    field = np.where((np.abs(y) < 6)[..., None, None], prolate(np.array([1.0, 0, 0])), BALL)
    field[np.abs(x) < 6] = inner
    return (field, affine), *((np.abs(x - at) < 2) & (np.abs(y) < 4) for at in (-22, 22))
