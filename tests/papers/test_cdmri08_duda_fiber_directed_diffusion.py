import numpy as np
from scipy.spatial.transform import Rotation
from tract_phantoms import arch, cigars, reverse_some, world

import diffjax as dj

GRID = (40, 6, 24)
AFFINE = np.array([[-2.0, 0, 0, 39], [0, 2.5, 0, -6], [0, 0, 2, -5], [0, 0, 0, 1]])


def everywhere(tensor):
    return np.broadcast_to(tensor, (*GRID, 3, 3)), AFFINE


def test_the_closed_forms():
    triad = Rotation.random(random_state=0).as_matrix()
    lines = [np.array([0, 0, 15]) + np.outer([-3, 0, 1], axis) for axis in triad]
    np.testing.assert_allclose(
        dj.tracts.directed_diffusion(lines, everywhere(np.eye(3))), 1 / 3, 1e-5
    )
    tensor = everywhere(cigars(np.array([1.0, 2, 3])))
    np.testing.assert_allclose(
        dj.tracts.directed_diffusion(lines, tensor).reshape(3, 3).sum(0), 1, 1e-5
    )
    cos2 = (triad @ [1, 2, 3]) ** 2 / 14
    found = dj.tracts.directed_diffusion(lines, tensor, normalise=False)
    np.testing.assert_allclose(found, np.repeat(1.5e-3 * cos2 + 5e-4 * (1 - cos2), 3), 1e-5)


def test_the_profile_follows_the_tangent_round_a_bend():
    tensor = everywhere(cigars(np.array([1.0, 0, 1])))
    found = dj.tracts.profile(reverse_some(arch()), tensor, measure="nfdd")
    turn = np.pi * found.position
    cos2 = (np.sin(turn) + np.cos(turn)) ** 2 / 2
    np.testing.assert_allclose(found.mean[1:-1], (0.2 + 0.4 * cos2)[1:-1], atol=3e-3)


def test_turned_tensors_show_in_nfdd_but_not_in_fa_or_md():
    rng, tract = np.random.default_rng(0), arch(10)
    x, _, z = np.moveaxis(world(GRID, AFFINE), -1, 0)
    along = np.stack([z, 0 * x, -x], -1) / np.hypot(x, z)[..., None]
    segment = np.abs(1 - np.arctan2(z, x) / np.pi - 0.3) < 0.06
    found = {"nfdd": [], "fa": [], "md": []}
    for patient in [False] * 11 + [True] * 7:
        axes = along + rng.normal(0, 0.05, along.shape)
        axes[..., 1] += 0.7 * segment * patient
        tensors = cigars(axes, rng.normal(1.5e-3, 5e-5, GRID), rng.normal(5e-4, 3e-5, GRID))
        values = np.linalg.eigvalsh(tensors)
        maps = {
            "fa": 4.5**0.5 * values.std(-1) / np.linalg.norm(values, axis=-1),
            "md": values.mean(-1),
        }
        found["nfdd"].append(dj.tracts.profile(tract, (tensors, AFFINE), measure="nfdd"))
        for name, image in maps.items():
            found[name].append(dj.tracts.profile(tract, (image, AFFINE)))
    tests = {n: dj.tracts.compare_profiles(p[:11], p[11:], alpha=0.01) for n, p in found.items()}
    away = np.abs(tests["nfdd"].position - 0.3)
    assert tests["nfdd"].significant[away < 0.05].all()
    assert not tests["nfdd"].significant[away > 0.1].any()
    assert not tests["fa"].significant.any()
    assert not tests["md"].significant.any()
