"""Levin and others (2008), "A fiber tracking method for building ... musculoskeletal models"."""

import functools

import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree
from tracts.tracking.fibre_fields import placed

import diffjax as dj
from diffjax.cli import main

AFFINE, CENTRES = placed(np.diag([-2, 2, 2]), (54, 20, 20))
RADII, ENDS = np.array([50, 14, 14]), [[-47, 0, 0], [47, 0, 0]]
SPHERE = trimesh.creation.icosphere(3)
ELLIPSOID = SPHERE.vertices * RADII, SPHERE.faces


def wave(points):
    """Figure 2's cosine field."""
    axes = np.full(points.shape, [1.0, 0, 0])
    axes[..., 1] = 0.8 * np.cos(2 * np.pi * points[..., 0] / 47)
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def nodes(axes=None, surface=ELLIPSOID, template=ENDS, **options):
    field = wave(CENTRES) if axes is None else axes
    found = dj.tracts.strands((field, AFFINE), surface, template, **options)
    return found.points.reshape(len(found), -1, 3)


@functools.cache
def in_the_wave(gamma):
    return nodes(gamma=gamma)


def alignment(points):
    moves = np.diff(points, axis=1)
    along = np.sum(moves * wave((points[:, 1:] + points[:, :-1]) / 2), -1)
    return np.abs(along / np.linalg.norm(moves, axis=-1)).mean()


def test_stiffness_alone_gives_straight_and_even_strands():
    found = nodes(template=[ENDS[0], [-20, 8, 3], ENDS[1]], beta=0, gamma=0)
    np.testing.assert_allclose(
        found, np.broadcast_to(np.linspace(*ENDS, 25), found.shape), atol=0.05
    )


def test_strands_follow_a_curved_field_whatever_its_signs():
    found = in_the_wave(5)
    assert alignment(found) > 0.9 > alignment(nodes(beta=0))
    signs = np.random.default_rng(0).choice([-1, 1], (*CENTRES.shape[:3], 1))
    np.testing.assert_array_equal(nodes(signs * wave(CENTRES)), found)


@pytest.mark.parametrize("gamma", [5, 500])
def test_nodes_stay_inside_and_the_ends_stay_put(gamma):
    found = in_the_wave(gamma)
    assert 0.7 < np.linalg.norm(found[:, 1:-1] / RADII, axis=-1).max() < 1
    np.testing.assert_allclose(found[:, [0, -1]], np.broadcast_to(ENDS, (20, 2, 3)), atol=1e-4)


def test_repulsion_parts_the_strands_and_fills_the_belly():
    def gaps(gamma):
        middles = nodes(np.full(CENTRES.shape, [1.0, 0, 0]), gamma=gamma)[:, 12, 1:]
        section = CENTRES[0, ..., 1:][np.linalg.norm(CENTRES[0, ..., 1:], axis=-1) < 14]
        tree = KDTree(middles)
        return tree.query(middles, 2)[0][:, 1].min(), tree.query(section)[0].max()

    # Twenty strands packed evenly in this section would be 6 mm apart.
    assert gaps(0)[0] < 0.1
    nearest, emptiest = gaps(5)
    assert nearest > 3.5
    assert emptiest < 6


def test_the_command_takes_a_mesh_or_a_mask(tmp_path, capsys):
    trimesh.Trimesh(*ELLIPSOID).export(tmp_path / "m.ply")
    dj.io.write_image(tmp_path / "v1.nii", wave(CENTRES), AFFINE)
    dj.io.write_image(
        tmp_path / "m.nii", 1.0 * (np.linalg.norm(CENTRES / RADII, axis=-1) < 1), AFFINE
    )
    words = ["path", "strands", f"{tmp_path}/v1.nii", "-o", f"{tmp_path}/a.trk", "--force"]
    words += ["--point", "-47,0,0", "--point", "47,0,0", "--surface"]
    for name in ("m.ply", "m.nii"):
        assert main([*words, f"{tmp_path}/{name}"]) == 0
        found = dj.io.load_streamlines(tmp_path / "a.trk")
        expected = alignment(found.points.reshape(20, -1, 3))
        assert 0.9 < found.per_streamline["alignment"].mean() == pytest.approx(expected, abs=0.01)
    assert main([*words, f"{tmp_path}/m.ply", "--point", "0,40,0"]) == 2
    assert "the template leaves" in capsys.readouterr().err
