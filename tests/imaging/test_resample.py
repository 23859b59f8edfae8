"""Tensor fields on other grids."""

import numpy as np
import pytest
from lowering import lower
from scipy.linalg import expm
from truth import poses, tensors

import diffjax as dj
from diffjax.imaging import clear_mean, interpolate_tensors, resample_tensors, subdivide

METHODS = ["euclidean", "log-euclidean", "clear", "subdivision"]
AFFINE = np.block([[poses(1)[0] * [-2, 2, 4], np.array([[5], [-7], [3]])], [np.eye(4)[3]]])
FIELD = tensors([1.7e-3, 7e-4, 3e-4], 60).reshape(5, 4, 3, 3, 3)


def world(shape, affine):
    return np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]


@pytest.mark.parametrize("method", METHODS)
def test_the_same_voxels_in_another_storage_order_are_unchanged(method):
    flip = AFFINE @ [[0, -1, 0, 4], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    found = resample_tensors(FIELD, AFFINE, onto=((4, 5, 3), flip), method=method).tensors
    np.testing.assert_allclose(found, FIELD[::-1].swapaxes(0, 1), atol=3e-8)
    again = resample_tensors((FIELD, AFFINE), reference=(np.zeros((4, 5, 3)), flip), method=method)
    np.testing.assert_array_equal(again.tensors, found)


@pytest.mark.parametrize(("method", "make"), [("euclidean", np.asarray), ("log-euclidean", expm)])
def test_a_field_that_is_linear_in_the_world_is_exact_on_a_finer_grid(method, make):
    def field(places):
        return make(np.eye(3) + np.tensordot(places, tensors([0.02, 0, -0.01], 3), 1))

    old = world((5, 4, 3), AFFINE)
    found, affine = resample_tensors(field(old), AFFINE, voxel_size=1, method=method)
    new = world(found.shape[:3], affine)
    assert found.shape == (10, 8, 12, 3, 3)
    np.testing.assert_allclose(new.mean((0, 1, 2)), old.mean((0, 1, 2)))
    np.testing.assert_allclose(found[1:-1, 1:-1, 2:-2], field(new)[1:-1, 1:-1, 2:-2], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_empty_voxels_neither_dilute_nor_spoil_their_neighbours(method):
    field = np.tile(FIELD[0, 0, 0], (5, 4, 3, 1, 1))
    field[3:], field[1, 1, 1] = 0, np.nan
    points = [[2.4, 2, 1], [1.3, 1.4, 0.7], [-0.4, 0, 0], [2.6, 2, 1], [1, 1, 1], [-0.6, 0, 0]]
    found = interpolate_tensors(field, points, method=method)
    np.testing.assert_allclose(found[:3], field[0, :3, 0], atol=3e-8)
    assert not found[3:].any()


def test_a_tensor_that_is_not_positive_is_left_out_with_a_warning():
    field = np.stack([FIELD[0, 0, 0], np.diag([1e-3, 1e-3, -1e-4])])
    with pytest.warns(dj.DiffjaxWarning, match="1 tensors are not positive"):
        found = interpolate_tensors(field, [[0.7], [1]])
    np.testing.assert_allclose(found[0], field[0], atol=1e-8)
    assert np.isnan(found[1]).all()


def test_subdivision_works_along_the_grids_axes_and_stays_positive():
    turn, points = poses(1)[0] * [-1, 1, 1], np.moveaxis(np.indices((9, 7, 5)), 0, -1) / 2
    sharp = tensors([1.7e-3, 1e-4, 1e-4], 60).reshape(FIELD.shape)
    raw = turn @ subdivide(turn.T @ sharp @ turn, spacing=(2, 2, 4)) @ turn.T
    found = interpolate_tensors(sharp, points, method="subdivision", affine=AFFINE, steps=1)
    positive = np.linalg.eigvalsh(raw)[..., 0] > 0
    assert 0.5 < positive.mean() < 1
    np.testing.assert_allclose(found[positive], raw[positive], atol=1e-8)
    assert np.linalg.eigvalsh(found).min() > 0


def test_clear_lowers_and_bad_input_is_named():
    lower(clear_mean, FIELD.astype(np.float32))
    for call, words in (
        (lambda: resample_tensors(FIELD, AFFINE), "either voxel_size"),
        (lambda: resample_tensors(FIELD, AFFINE, voxel_size=-1), "positive"),
        (lambda: resample_tensors(FIELD, 0 * AFFINE, voxel_size=1), "invertible"),
        (lambda: resample_tensors(np.ones((4, 4, 4, 6)), AFFINE, voxel_size=1), "load_tensors"),
        (lambda: interpolate_tensors(FIELD, [[1, 2]]), "3 indices"),
        (lambda: interpolate_tensors(FIELD, [[1, 2, 0]], method="cubic"), "log-euclidean"),
        (lambda: subdivide(poses(4).reshape(2, 2, 3, 3)), "symmetric"),
    ):
        with pytest.raises(dj.InputError, match=words):
            call()
