"""Bundles and tensor fields whose geometry is known."""

import numpy as np

import diffjax as dj

AFFINE = np.array([[2.0, 0, 0, -39], [0, 2, 0, -39], [0, 0, 2, -39], [0, 0, 0, 1]])
GRID = (40, 40, 40)


def world(grid=GRID, affine=AFFINE):
    return np.moveaxis(np.indices(grid), 0, -1) @ affine[:3, :3].T + affine[:3, 3]


def arch(count=60, seed=0, spread=2.0):
    """Semicircles of radius about 30 mm in the x-z plane, from −x to +x, with 60 to 120 points."""
    rng, curves = np.random.default_rng(seed), []
    for _ in range(count):
        turn = np.linspace(np.pi, 0, rng.integers(60, 121))
        radius, y = rng.uniform(-spread, spread, 2) + np.array([30, 0])
        curves.append(np.stack([radius * np.cos(turn), y + 0 * turn, radius * np.sin(turn)], 1))
    return curves


def reverse_some(curves, seed=0):
    flips = np.random.default_rng(seed).random(len(curves)) < 0.5
    return [curve[::-1] if flip else curve for curve, flip in zip(curves, flips)]


def bundle(path, count, rng, spread=3.0):
    """Copies of the curve path(t), each moved by up to `spread` mm."""
    offsets = rng.normal(size=(count, 3))
    offsets *= spread * rng.random((count, 1)) ** (1 / 3) / np.linalg.norm(offsets, axis=1)[:, None]
    return [np.stack(path(np.linspace(0, 1, rng.integers(50, 90))), 1) + o for o in offsets]


def brain(seed=0, count=40):
    """Four bundles, of which two share their middle and part only towards the ends."""
    rng = np.random.default_rng(seed)
    paths = {
        "up": lambda t: (80 * t - 40, 0 * t, 25 * (2 * t - 1) ** 6),
        "down": lambda t: (80 * t - 40, 0 * t, -25 * (2 * t - 1) ** 6),
        "arch": lambda t: (20 + 0 * t, 35 * np.cos(np.pi * t), 10 + 30 * np.sin(np.pi * t)),
        "stem": lambda t: (-20 + 15 * t**2, 25 + 10 * np.sin(4 * t), 70 * t - 35),
    }
    return {name: bundle(path, count, rng) for name, path in paths.items()}


def joined(bundles):
    return dj.Streamlines.of(curve for curves in bundles.values() for curve in curves)


def cigars(axes, ad=1.5e-3, rd=5e-4):
    axes = axes / np.linalg.norm(axes, axis=-1, keepdims=True)
    ad, rd = np.asarray(ad)[..., None, None], np.asarray(rd)[..., None, None]
    return rd * np.eye(3) + (ad - rd) * axes[..., None] * axes[..., None, :]


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())
