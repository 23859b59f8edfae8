"""Shattuck and others (2008), "Visualization tools for high angular resolution diffusion
imaging".
"""

import numpy as np
import pytest
import trimesh
from pictures import lobe, spread
from PIL import Image
from scipy.spatial.transform import Rotation

from diffjax import plot
from diffjax.core.maths import harmonics
from diffjax.core.maths.sphere import hemisphere

EVEN = np.eye(28)[0] / np.sqrt(4 * np.pi)


def one(value):
    return np.asarray(value)[None, None, None]


def test_the_basis_is_orthonormal_and_its_first_coefficient_is_the_mass():
    basis = harmonics.basis(hemisphere(20_000), 6)
    np.testing.assert_allclose(4 * np.pi * basis.T @ basis / len(basis), np.eye(28), atol=2e-3)
    assert 4 * np.pi * np.mean(basis @ EVEN) == pytest.approx(1)


def test_an_isotropic_glyph_is_a_lit_sphere_without_structure():
    assert plot.shape_index(EVEN) == plot.shape_index(EVEN, invariant=False) == 0
    glyph = plot.odf_glyphs(one(EVEN), color="peak")
    np.testing.assert_allclose(np.linalg.norm(glyph.mesh()[0], axis=1), 0.5, rtol=1e-5)
    picture = glyph.image(64) / 255
    assert picture[..., 3].mean() == pytest.approx(np.pi / 4, abs=0.005)
    assert picture[20:28, 20:28, :3].sum() > 1.3 * picture[48:56, 48:56, :3].sum()


@pytest.mark.parametrize("lmax", [2, 4, 6])
def test_a_fibre_along_x_is_red_and_long_in_x(lmax):
    sh = lobe([1, 0, 0])
    picture = plot.odf_glyphs(one(sh), color="peak", lmax=lmax).image(96)
    solid = picture[..., 3] > 127
    red, green, blue = picture[solid][:, :3].mean(axis=0)
    assert red > 5 * max(green, blue)
    assert abs((spread(solid)[0] + 90) % 180 - 90) < 1
    # The outline's area is that of the truncated function on the equator, ∫ r²/2 dφ.
    turn = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    basis = harmonics.basis(np.column_stack([np.cos(turn), np.sin(turn), 0 * turn]), lmax)
    radius = np.maximum(basis @ sh[: basis.shape[1]], 0)
    assert solid.mean() == pytest.approx(
        np.pi * np.mean((radius / radius.max()) ** 2) / 4, rel=0.04
    )


def test_r2_changes_with_the_pose_and_its_squared_form_does_not():
    sh = np.array([2, 0, 1, -1, 0, 0, 0, 0, 0, 0, 4, 0, 0, 0, 0])
    assert (plot.shape_index(sh, invariant=False), plot.shape_index(sh)) == (2 / 8, 2 / 22)
    turned = harmonics.rotation(Rotation.from_euler("x", 0.7).as_matrix(), 4) @ sh
    assert plot.shape_index(turned) == pytest.approx(2 / 22)
    assert abs(plot.shape_index(turned, invariant=False) - 2 / 8) > 0.02


def test_unit_mass_makes_a_sharp_function_longer_than_a_stronger_even_one():
    sh = np.stack([50 * EVEN, lobe([1, 0, 0], 6), lobe([1, 0, 0], 6)])[:, None, None]
    points = plot.odf_glyphs(sh, scale="mass", view="axial").mesh(4000)[0].reshape(3, -1, 3)
    lengths = np.ptp(points[..., 0], axis=1)
    peak = harmonics.basis(np.array([1.0, 0, 0]), 6) @ sh[1, 0, 0]
    assert lengths[1] / lengths[0] == pytest.approx(4 * np.pi * peak, rel=0.02)


def test_meshes_are_closed_and_have_the_volume_of_their_shape(tmp_path):
    affine = np.diag([2.0, 2, 2, 1]) + np.eye(4, k=3) * 10
    tensor = one(np.diag([1.0, 0.5, 0.5]))
    shapes = {}
    for shape in ("ellipsoid", "superquadric"):
        glyphs = plot.tensor_glyphs(tensor, shape=shape, affine=affine)
        shapes[shape] = mesh = trimesh.load(
            glyphs.save_mesh(tmp_path / f"{shape}.ply", vertices=4000)
        )
        assert mesh.is_watertight and mesh.visual.vertex_colors[0, :3].argmax() == 0
        np.testing.assert_allclose(mesh.center_mass, [10, 0, 0], atol=1e-3)
    assert shapes["ellipsoid"].volume == pytest.approx(np.pi / 3, rel=0.01)
    # cl = 1/4 and cp = 0, so the cross-section is round and the profile has β = (3/4)³.
    x = np.linspace(0, 1, 10_001)
    filled = np.pi / 4 * np.mean((1 - x ** (2 / 0.75**3)) ** 0.75**3)
    rod = shapes["superquadric"]
    assert rod.volume / rod.extents.prod() == pytest.approx(filled, rel=0.02)


def test_the_tiles_make_up_the_whole_slice_and_a_browser_finds_them(tmp_path, browser):
    sh = np.array([[lobe([np.cos(i), np.sin(i), j / 9]) for j in range(9)] for i in range(20)])
    glyphs = plot.odf_glyphs(sh[:, :, None])
    glyphs.save_tiles(tmp_path, pixels=60)
    rows = [[Image.open(tmp_path / f"tile_0_{r}_{c}.png") for c in range(3)] for r in range(2)]
    whole, picture = np.vstack([np.hstack(row) for row in rows]), glyphs.image(60)
    np.testing.assert_allclose(whole, picture[..., :3] * (picture[..., 3:] / 255), atol=1)
    assert Image.open(tmp_path / "tile_2_0_0.png").size == (300, 135)

    browser.get((tmp_path / "index.html").as_uri())
    browser.execute_script("zoom.value = zoom.max; zoom.oninput()")
    sources = browser.execute_script("return [...document.images].map(image => image.src)")
    assert sorted(sources) == sorted(path.as_uri() for path in tmp_path.glob("tile_0_*"))
