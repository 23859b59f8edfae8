import alignment as al
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from nibabel import orientations
from scipy import ndimage

import diffjax as dj
from diffjax.align import similarity
from diffjax.align.volumes import sample

A, X = al.AFFINE, al.world()
RIGID = al.rigid([7, -5, 10], [5, -4, 3])
SHEARED = RIGID @ np.array([[1.06, 0.04, 0, 0], [0, 0.95, 0, 0], [0.03, 0, 1.02, 0], [0, 0, 0, 1]])


def error(transform, truth, where=al.INSIDE):
    return np.linalg.norm(transform(X[where]) - truth[where], axis=-1).mean()


@pytest.mark.parametrize(
    ("kind", "measure", "contrast"),
    [
        ("rigid", "correlation", al.T1),
        ("affine", "correlation", al.T2),
        ("rigid", "information", al.T1),
        ("affine", "squares", al.T2),
    ],
)
def test_a_known_matrix_is_recovered_to_a_tenth_of_a_voxel(kind, measure, contrast):
    truth = al.apply(RIGID if kind == "rigid" else SHEARED, X)
    found = dj.align.register(
        (al.head(), A), (al.head(truth, contrast), A), kind, similarity=measure
    )
    assert error(found, truth) < 0.4
    if kind == "rigid":
        np.testing.assert_allclose(np.linalg.svd(found.matrix[:3, :3])[1], 1, atol=1e-6)


def test_storage_order_integers_nan_and_a_far_turn_do_not_matter():
    order = np.array([[2, -1], [0, 1], [1, -1]])
    data = al.head().round()
    data[15, 17, 14] = np.nan
    affine = A @ orientations.inv_ornt_aff(order, al.GRID)
    truth = al.apply(al.rigid([0, 10, 50], [12, -9, 6]), X)
    fixed = al.head(truth).astype(np.int16), A
    found = dj.align.register((orientations.apply_orientation(data, order), affine), fixed, "rigid")
    assert error(found, truth) < 0.4


def test_a_single_slice_moves_in_its_plane():
    affine = A.copy()
    affine[2, 3] = 0
    points, matrix = al.world((30, 34, 1), affine), al.rigid([0, 0, 6], [3, -2, 0])
    fixed = al.head(al.apply(matrix, points)), affine
    found = dj.align.register((al.head(points), affine), fixed, "affine")
    np.testing.assert_allclose(found.matrix[2], [0, 0, 1, 0], atol=1e-9)
    assert np.abs(found(points) - al.apply(matrix, points))[8:22, 8:26].max() < 0.4


@pytest.mark.parametrize("kind", ["bspline", "diffeomorphic"])
def test_a_warp_is_recovered_repeats_exactly_and_inverts(kind):
    truth = al.apply(RIGID, X + al.bulge(X))
    images = (al.head(), A), (al.head(truth), A)
    found = dj.align.register(*images, kind)
    affine = dj.align.Transform.from_matrix(found.matrix)  # where the warp began
    assert error(found, truth) < 0.8 and error(affine, truth) > 1.5
    assert found.jacobian().data.min() > 0
    np.testing.assert_allclose(found.inverse()(found(X)), X, atol=0.01)
    np.testing.assert_array_equal(dj.align.register(*images, kind)(X), found(X))


@pytest.mark.parametrize("kind", ["bspline", "diffeomorphic"])
def test_a_warp_does_not_fold_when_the_images_ask_for_it(kind):
    folded = X - 22 * al.blob(X, [0, 0, 0], 9)[..., None] * [0, 1, 0]
    assert np.gradient(folded[..., 1], axis=1).min() < 0
    found = dj.align.register((al.head(), A), (al.head(folded), A), kind, stiffness=1e-4)
    assert found.jacobian().data.min() > 0


@pytest.mark.parametrize("kind", ["rigid", "affine", "bspline", "diffeomorphic"])
def test_an_oblique_axis_confines_every_kind(kind):
    affine = al.rigid([20, 10, -15]) @ A
    points, axis = al.world(affine=affine), affine[:3, 1] / 4
    truth = points + 5 * axis
    found = dj.align.register(
        (al.head(points), affine),
        (al.head(truth), affine),
        kind,
        axis="j",
        similarity="information",
    )
    assert np.abs(np.cross(found(points) - points, axis)).max() < 1e-4
    assert np.linalg.norm(found(points) - truth, axis=-1)[al.INSIDE].mean() < 0.4


def test_images_that_do_not_overlap_are_reported_with_a_remedy():
    far = al.rigid([0, 0, 0], [400, 0, 0])
    images = (al.head(), far @ A), (al.head(), A)
    with pytest.raises(dj.align.RegistrationError, match="do not overlap.*400 mm.*centres"):
        dj.align.register(*images)
    assert error(dj.align.register(*images, "rigid", initial="centres"), al.apply(far, X)) < 0.1
    with pytest.raises(dj.align.RegistrationError, match="do not overlap"):
        dj.align.warp(images[0], np.eye(4), images[1])


@pytest.mark.parametrize("kind", ["rigid", "affine", "diffeomorphic"])
def test_unrelated_images_are_reported(kind):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).random(al.GRID), 0.5)
    with pytest.raises(dj.align.RegistrationError, match="registration failed"):
        dj.align.register((noise, A), (al.head(), A), kind)


@pytest.mark.parametrize(
    ("moving", "options", "message"),
    [
        (np.ones(al.GRID), {}, "same value everywhere"),
        (np.ones((*al.GRID, 3)), {}, "must be one volume"),
        (al.head(), {"mask": np.zeros(al.GRID)}, "is empty"),
        (al.head(), {"mask": np.ones((3, 3, 3))}, "another grid"),
        (al.head(), {"kind": "syn"}, "must be one of"),
        (al.head(), {"modulate": True}, "along an axis"),
    ],
)
def test_mistakes_are_named(moving, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.align.register((moving, A), (al.head(), A), **options)


@pytest.mark.parametrize(("method", "order"), [("linear", 1), ("cubic", 3)])
def test_sampling_agrees_with_scipy(method, order):
    rng = np.random.default_rng(0)
    data = rng.random((7, 5, 9), np.float32)
    points = rng.random((500, 3)) * [6, 4, 8]
    expected = ndimage.map_coordinates(data, points.T, order=order, mode="mirror")
    np.testing.assert_allclose(sample(data, points, method), expected, atol=1e-5)


def test_the_written_out_gradients_agree_with_finite_differences():
    rng = np.random.default_rng(0)
    data = ndimage.gaussian_filter(rng.random((12, 12, 12)), 1).astype("f4")
    data = (data - data.min()) / np.ptp(data)
    points = rng.uniform(2, 9, (3, 20_000)).astype("f4")
    fixed = ndimage.map_coordinates(data, points, order=1) ** 2

    @jax.jit
    @jax.value_and_grad
    def loss(shift):
        moving = similarity.look_up(data.ravel(), jnp.array(data.shape), points + shift[:, None])
        return similarity.loss_of("information", fixed, jnp.full(20_000, 5e-5), jnp.sum)(moving)

    at = np.array([0.3, -0.2, 0.4], "f4")
    steps = [
        (loss(at + step)[0] - loss(at - step)[0]) / 0.02 for step in 0.01 * np.eye(3, dtype="f4")
    ]
    np.testing.assert_allclose(loss(at)[1], steps, rtol=0.02)
