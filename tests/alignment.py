"""Known motions and warps for the tests of `dj.align`, applied with SciPy alone."""

import dataclasses
import functools

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import diffjax as dj

GRID = (30, 34, 28)
AFFINE = np.array([[-4.0, 0, 0, 58], [0, 4, 0, -66], [0, 0, 4, -54], [0, 0, 0, 1]])


def apply(matrix, points):
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def world(grid=GRID, affine=AFFINE):
    return apply(affine, np.moveaxis(np.indices(grid, float), 0, -1))


def rigid(degrees, shift=(0, 0, 0), centre=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, 3] = centre - matrix[:3, :3] @ centre + np.asarray(shift)
    return matrix


def pull(image, affine, points):
    indices = np.moveaxis(apply(np.linalg.inv(affine), points), -1, 0)
    return ndimage.map_coordinates(image, indices, mode="grid-constant").clip(0).astype("f4")


def blob(points, centre, width):
    return np.exp(-((points - centre) ** 2).sum(-1) / (2 * width**2))


def bulge(points, size=4.0):
    """A smooth displacement in mm."""
    return size * np.sin(points[..., [1, 2, 0]] / 22 + [0.3, 1.1, 2.0]) / np.sqrt(1.5)


def tissue(points):
    """Fractions of fluid, grey and white matter in a textured head, at any world points."""
    return _tissue(np.asarray(points, float).tobytes(), np.shape(points))


@functools.lru_cache(16)
def _tissue(buffer, shape):
    points, rng = np.frombuffer(buffer).reshape(shape), np.random.default_rng(0)
    waves, phases = rng.normal(0, 0.13, (40, 3)), rng.uniform(0, 2 * np.pi, 40)
    texture = np.cos(points @ waves.T + phases).sum(-1) / np.sqrt(20)
    head = 1 / (
        1 + np.exp(np.minimum(30 * (np.linalg.norm(points / [46, 54, 42], axis=-1) - 1), 50))
    )
    low, high = (1 / (1 + np.exp(-6 * (texture - edge))) for edge in (-0.8, 0.2))
    return head[..., None] * np.stack([1 - low, low - high, high], -1)


T1, T2 = np.array([30.0, 70, 110]), np.array([200.0, 110, 75])


def head(points=None, contrast=T2):
    return tissue(world() if points is None else points) @ contrast


INSIDE = tissue(world()).sum(-1) > 0.5


def distorted(volume, shift, axis):
    """What EPI records if the signal of x lands at x + shift: each line's mass is moved."""
    lines, shifts = (np.moveaxis(a, axis, -1) for a in (volume, shift))
    size, result = lines.shape[-1], np.empty(lines.shape)
    faces = np.arange(size + 1) - 0.5
    for line in np.ndindex(lines.shape[:2]):
        moved = faces + np.interp(faces, np.arange(size), shifts[line])
        result[line] = np.diff(np.interp(faces, moved, np.r_[0, np.cumsum(lines[line])]))
    return np.moveaxis(result, -1, axis).astype("f4")


def susceptibility(points=None):
    """Off-resonance in Hz, beyond the ±111 at which the phase of Wu's echoes wraps."""
    points = world() if points is None else points
    return 150 * blob(points, [0, 32, -14], 20) - 80 * blob(points, [22, -14, -12], 18)


def moved(scan, matrices):
    """The scan with the content of each volume carried by its matrix."""
    points = world(scan.grid, scan.affine)
    volumes = [
        pull(scan.data[..., k], scan.affine, apply(np.linalg.inv(matrix), points))
        for k, matrix in enumerate(matrices)
    ]
    return dataclasses.replace(scan, data=np.stack(volumes, -1))


def pose_errors(found, true, centre):
    """For each volume, in mm at the centre and in degrees."""
    left = np.linalg.inv(found) @ true
    shift = np.linalg.norm(left[:, :3, :3] @ centre + left[:, :3, 3] - centre, axis=1)
    return shift, np.degrees(Rotation.from_matrix(left[:, :3, :3]).magnitude())


def angle(a, b):
    return np.degrees(np.arccos(np.abs((a * b).sum(-1)).clip(0, 1)))


def tensors_of(scan):
    """A plain log-linear fit, which needs no kernel."""
    b, g = scan.acq.bvals, scan.acq.bvecs
    design = np.c_[np.ones(len(b)), -b[:, None] * (g[:, :, None] * g[:, None]).reshape(-1, 9)]
    solved = np.log(scan.data.clip(1e-3)) @ np.linalg.pinv(design).T
    return solved[..., 1:].reshape(*scan.grid, 3, 3)


def fa_and_axis(tensors):
    values, vectors = np.linalg.eigh(np.nan_to_num(tensors))
    spread = ((values - values.mean(-1, keepdims=True)) ** 2).sum(-1)
    return np.sqrt(1.5 * spread / ((values**2).sum(-1) + 1e-30)), vectors[..., 2]


@functools.cache
def table():
    from diffjax.core.maths.sphere import hemisphere

    return dj.Acquisition(np.r_[0, np.full(12, 1000.0)], np.r_[np.zeros((1, 3)), hemisphere(12)])


def fibres(points):
    axes = np.stack([np.ones(points.shape[:-1]), points[..., 2] / 60, points[..., 0] / 60], -1)
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def dwi(matrices=None, turns=None):
    """A scan of the head, moved by a matrix in each volume while the gradients stay put."""
    acq, volumes = table(), []
    for k, (b, g) in enumerate(zip(acq.bvals, acq.bvecs)):
        points = world() if matrices is None else apply(np.linalg.inv(matrices[k]), world())
        along = fibres(points) @ (g if turns is None else turns[k][:3, :3].T @ g)
        fluid, grey, white = np.moveaxis(tissue(points) * T2, -1, 0)
        white = white * np.exp(-b * (3e-4 + 1.4e-3 * along**2))
        volumes.append(fluid * np.exp(-b * 3e-3) + grey * np.exp(-b * 8e-4) + white)
    return dj.Scan(np.stack(volumes, -1).astype("f4"), acq, AFFINE, INSIDE)
