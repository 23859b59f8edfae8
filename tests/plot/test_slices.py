import nibabel as nib
import numpy as np
import pytest
from pictures import blank, lobe, pixels, side_of, spread
from scipy.spatial.transform import Rotation

import diffjax as dj
from diffjax import plot

AXES = {
    "RAS": np.diag([2.0, 2, 3]),
    "LAS": np.diag([-2.0, 2, 3]),
    "sagittal": np.array([[0, 0, -3.0], [-2, 0, 0], [0, 2, 0]]),
    "oblique": Rotation.from_euler("xz", (12, 20), degrees=True).as_matrix() @ np.diag([-2, -2, 3]),
}
GRID = (21, 25, 15)
storages = pytest.mark.parametrize("storage", AXES)


def affine_of(storage):
    affine = np.eye(4)
    affine[:3] = np.column_stack([AXES[storage], -AXES[storage] @ (np.array(GRID) // 2)])
    return affine


def marker(storage, place):
    world = nib.affines.apply_affine(affine_of(storage), np.moveaxis(np.indices(GRID), 0, -1))
    return 0.2 + 0.8 * (np.linalg.norm(world - place, axis=-1) < 7)


@storages
def test_a_marker_shows_on_its_own_side(storage, tmp_path):
    for letter, place, views in (
        ("L", (-15, 0, 0), ("axial", "coronal")),
        ("A", (0, 15, 0), ("axial", "sagittal")),
        ("S", (0, 0, 15), ("coronal", "sagittal")),
    ):
        dj.io.write_image(tmp_path / f"{letter}.nii", marker(storage, place), affine_of(storage))
        for view in views:
            for mirrored in (False, True):
                options = {"view": view, "radiological": mirrored, "limits": (0, 1)}
                ax = plot.slice(tmp_path / f"{letter}.nii", ax=blank(), colorbar=False, **options)
                bright = pixels(ax)[..., 0] > 0.9
                assert side_of(ax, bright) == letter
                if letter == "L":
                    assert (np.nonzero(bright)[1].mean() > bright.shape[1] / 2) == mirrored
                size = np.abs(AXES[storage]) @ GRID
                if storage != "oblique":
                    width, height = size[{"axial": [0, 1], "coronal": [0, 2]}.get(view, [1, 2])]
                    assert ax.bbox.width / ax.bbox.height == pytest.approx(width / height)


@storages
def test_all_that_lies_along_x_is_red_and_level(storage):
    affine, where = affine_of(storage), np.s_[10:11, 12:13, 7:8]
    tilt = 20 if storage == "oblique" else 0
    for axis, angle, channel in (([1, 0, 0], 0, 0), ([0.5, 0.866, 0], 60, 1)):
        axis = np.array(axis)
        for draw, value in (
            (plot.odfs, lobe(axis)),
            (plot.tensors, 3e-4 * np.eye(3) + 1.4e-3 * np.outer(axis, axis)),
            (plot.peaks, axis),
        ):
            field = np.broadcast_to(value, (*GRID, *value.shape))
            picture = pixels(draw((field, affine), region=where, ax=blank()))
            found = picture.sum(axis=-1) > 0.2
            assert picture[found].mean(axis=0).argmax() == channel
            direction, elongation = spread(found)
            # An oblique slice is shown along its own axes.
            assert abs((direction - angle + tilt + 90) % 180 - 90) < 3
            assert elongation > 2


@storages
def test_streamlines_lie_over_the_voxels_that_they_cross(storage):
    ax = plot.slice(marker(storage, (-10, 8, 0)), affine=affine_of(storage), ax=blank())
    spot = np.argwhere(pixels(ax)[..., 2] > 0.9).mean(axis=0)
    lines = [np.linspace((-13, 8, 0), (-7, 8, 0), 9), [(0, 0, 20), (5, 0, 20)], [(0, 0, 0)]]
    picture = pixels(plot.streamlines(lines, slab=12, linewidth=2, ax=ax))
    red = picture[..., 0] - picture[..., 2] > 0.5
    np.testing.assert_allclose(np.argwhere(red).mean(axis=0), spot, atol=4)


def test_a_mask_is_placed_by_its_own_affine():
    field, left = np.broadcast_to(np.eye(3), (*GRID, 3, 3)), (-15, 0, 0)
    mask = nib.Nifti1Image(np.uint8(marker("LAS", left) > 0.5), affine_of("LAS"))
    assert plot.tensor_glyphs((field, affine_of("RAS")), mask=mask).mesh()[0][:, 0].max() < -7
    with pytest.raises(dj.InputError, match="another grid"):
        plot.tensor_glyphs((field, affine_of("oblique")), mask=mask)


def test_a_mosaic_rises_through_the_head_however_it_is_stored():
    heights = np.broadcast_to(np.arange(1.0, 5), (3, 3, 4))
    for sign in (1, -1):
        affine = np.diag([1, 1, sign, 1])
        ax = plot.mosaic(heights[..., ::sign], affine=affine, columns=2, limits=(0, 4), ax=blank())
        picture = pixels(ax)[..., 0]
        corners = picture[[10, 10, -10, -10], [10, -10, 10, -10]]
        np.testing.assert_allclose(corners, [0.25, 0.5, 0.75, 1], atol=0.01)


def test_odd_images_are_drawn_and_wrong_requests_are_named():
    for image in (np.zeros((4, 4, 4)), np.full((4, 5), np.nan), np.ones((1, 4, 4), bool)):
        assert plot.slice(image, ax=blank()).images[0].get_array().size >= 16
    infinite = plot.slice(np.array([[1, np.inf], [2, np.nan]]), ax=blank()).images[0].get_array()
    assert infinite.mask.sum() == 1
    for options, words in (
        ({"index": 9}, "from 0 to 3"),
        ({"view": "top"}, "axial, coronal or sagittal"),
        ({"volume": 7}, "5 volumes"),
        ({"volume": None}, "choose one"),
    ):
        with pytest.raises(dj.InputError, match=words):
            plot.slice(np.ones((4, 4, 4, 5)), ax=blank(), **{"volume": 0} | options)
