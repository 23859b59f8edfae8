import types

import jax
import nibabel as nib
import numpy as np
import pytest
from lowering import lower
from phantoms import prolate
from scipy import ndimage, stats
from tracts.tracking.fibre_fields import STORAGE, circling, lengths, lobes

import diffjax as dj
from diffjax.cli import main
from diffjax.core.maths import interpolation
from diffjax.core.maths.harmonics import basis
from diffjax.core.maths.sphere import hemisphere
from diffjax.core.maths.tensor import to_six
from diffjax.tracts.tracking.engine import Starts, walk_kernel

AFFINE, CENTRES = STORAGE["RAS"]
X, Y = CENTRES[..., 0], CENTRES[..., 1]
AXES = circling(CENTRES)
CIRCLES = prolate(AXES), AFFINE
ALONG_X = np.broadcast_to(prolate(np.array([1.0, 0, 0])), (*X.shape, 3, 3)), AFFINE
PEAKS = np.concatenate([AXES, 0.5 * np.broadcast_to([0, 0, 1], AXES.shape)], -1), AFFINE
FODS = lobes(AXES), AFFINE


def drift(source, radius=12.0, **options):
    """In voxels, over half a turn each way."""
    (line,) = dj.tracts.track(source, [radius, 0, 0], max_length=2 * np.pi * radius, **options)
    assert lengths([line])[0] > 2 * np.pi * radius - 4
    return np.hypot(np.hypot(line[:, 0], line[:, 1]) - radius, line[:, 2]).max() / 2


@pytest.mark.parametrize("storage", STORAGE)
def test_the_default_tracker_stays_on_a_circle_however_the_image_is_stored(storage):
    affine, centres = STORAGE[storage]
    axes = circling(centres)
    assert drift((prolate(axes), affine)) < 0.03
    assert drift((np.concatenate([axes, np.full(axes.shape, [0, 0, 0.5])], -1), affine)) < 0.03
    assert drift((lobes(axes), affine), method="fod") < 0.03


def test_each_integrator_has_its_own_error():
    # Each Euler step takes r² up by h², so half a turn adds πh/2.
    assert drift(CIRCLES, integrator="euler") == pytest.approx(np.pi / 4, rel=0.1)
    assert drift(CIRCLES, integrator="rk4", step=4) < 0.5 * drift(CIRCLES, step=4)


def test_tensors_are_interpolated_by_their_logarithms():
    values = np.where(X[..., None] < 0, [2.0, 0.2, 0.2], [0.9, 0.6, 0.6])
    found = dj.tracts.track((1e-3 * values[..., None] * np.eye(3), AFFINE), [-6, 0, 0])
    share = np.clip((found.points[:, :1] + 1) / 2, 0, 1)
    a, b = np.exp((1 - share) * np.log([2, 0.2]) + share * np.log([0.9, 0.6])).T
    assert (share == 0.5).any()
    np.testing.assert_allclose(found.per_point["fa"][:, 0], (a - b) / np.hypot(a, 2**0.5 * b), 1e-4)


@pytest.mark.parametrize(
    ("source", "options"),
    [(CIRCLES, {}), (CIRCLES, {"method": "fact"}), (FODS, {"method": "probabilistic"})],
)
def test_a_seed_gives_the_same_streamlines_at_any_block_size(source, options):
    tracker = dj.tracts.Tracker(source, min_length=30, max_length=100, **options)
    first, *others = (tracker.track(count=3000, seed=4, block_size=n) for n in (None, 333, 9000))
    assert len(first) == 3000
    assert 30 - 1e-3 < lengths(first).min() < lengths(first).max() < 100 + 1e-3
    for other in others:
        np.testing.assert_array_equal(first.offsets, other.offsets)
        np.testing.assert_array_equal(first.points, other.points)
    np.testing.assert_array_equal(
        tracker.track(count=5, seed=4).points, first.take(slice(5)).points
    )
    assert np.abs(tracker.track(count=5, seed=5)[0][0] - first[0][0]).max() > 0.1


def test_regions_on_other_grids_select_and_end_streamlines():
    affine, centres = STORAGE["oblique"]
    x, y = centres[..., 0], centres[..., 1]
    near = np.linalg.norm(centres, axis=-1) < 20
    regions = {"include": [((y > 0) & (x > 10), affine), X < -10], "exclude": Y > 8}
    found = dj.tracts.track(ALONG_X, count=300, mask=(near, affine), **regions)
    assert np.linalg.norm(found.points, axis=1).max() < 22
    assert -2 < found.points[:, 1].min() < 0.5 < 7.5 < found.points[:, 1].max() <= 8
    (line,) = dj.tracts.track(ALONG_X, [0.5, 0, 0], stop=X > 10)
    np.testing.assert_allclose(np.sort(line[:, 0]), np.arange(-29.5, 11), atol=1e-4)


def test_seeds_fill_their_voxels_evenly():
    voxel = (X == 1) & (Y == 3) & (CENTRES[..., 2] == 1)
    found = dj.tracts.track(ALONG_X, voxel, count=2000)
    assert stats.kstest(found.points[found.offsets[:-1], 1], stats.uniform(2, 2).cdf).pvalue > 0.01
    centred = dj.tracts.track(ALONG_X, X == 1, per_voxel=1)
    np.testing.assert_allclose(centred.points[centred.offsets[:-1], 1:], CENTRES[X == 1][:, 1:])


def test_the_cutoff_the_angle_and_missing_voxels_end_a_streamline():
    def reach(beyond, **options):
        field = np.where((X > 10)[..., None, None], beyond, ALONG_X[0])
        return dj.tracts.track((field, AFFINE), [0.3, 0, 0], **options).points[:, 0].max()

    weak, turned = prolate(np.array([1.0, 0, 0]), 1e-3, 7e-4), prolate(np.array([1.0, 1, 0]))
    assert min(reach(weak), reach(turned)) > 28
    for end in (reach(weak, cutoff=0.3), reach(turned, angle=10), reach(np.nan), reach(-weak)):
        assert 9 < end < 11


@pytest.mark.parametrize("tilt", [0, 20])
def test_sampled_directions_have_the_density_of_the_fod(tilt):
    # With a turning limit that spans a lobe, and lobes far apart, every step is a fresh draw.
    axis = np.array([np.cos(np.radians(tilt)), np.sin(np.radians(tilt)), 0])
    field = np.broadcast_to(lobes(axis), (*X.shape, 45)), AFFINE
    found = dj.tracts.track(field, method="probabilistic", count=3000, cutoff=0.2)
    steps = np.concatenate([np.diff(line, axis=0) for line in found]) / 0.5
    # A chain that moves to b within the cone with odds f(b) rests at f(a) Σ f(b) over a's cone.
    grid = hemisphere(20_000)
    heights = basis(grid, 8) @ lobes(axis)
    grid, heights = grid[heights >= 0.2], heights[heights >= 0.2]
    resting = heights * ((np.abs(grid @ grid.T) > np.cos(np.radians(20))) @ heights)
    angles = [np.degrees(np.arccos(np.abs(v @ axis).clip(0, 1))) for v in (steps, grid)]
    assert angles[0].mean() == pytest.approx(np.average(angles[1], weights=resting), rel=0.015)
    assert found.per_point["amplitude"].min() >= 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": X > 99}, "seed mask is empty"),
        ({"seeds": X > 0, "mask": X < -4}, "no seed lies in the mask"),
        ({"seeds": [[500, 0, 0]]}, "no seed lies in"),
        ({"seeds": np.ones((3, 4, 5))}, "on a grid of 30x30x6"),
        ({"cutoff": 0.99, "count": 10**9}, "100,000 seeds outside the mask or below the cutoff"),
        ({"exclude": X < 99, "max_seeds": 700}, "700 entered an exclude region"),
        ({"step": 0}, "step must be a positive"),
        ({"step": 1e-4}, "lengthen the step"),
        ({"count": 0}, "count must be a whole number"),
        ({"min_length": 500}, "min_length must be"),
        ({"method": "fod"}, "needs an FOD"),
        ({"method": "probabilistic"}, "error bars"),
        ({"branches": 2}, "only to fibres"),
    ],
)
def test_what_cannot_give_streamlines_is_said(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.tracts.track(ALONG_X, **options)


def test_too_few_streamlines_are_kept_with_a_warning():
    with pytest.warns(dj.DiffjaxWarning, match="seeds ran out"):
        found = dj.tracts.track(ALONG_X, count=1000, max_seeds=1000, include=Y > 24)
    assert 70 < len(found) < 130


def test_an_image_is_recognised_or_refused():
    absent = np.full((*X.shape, 9), np.nan)
    for data, value in (
        (to_six(CIRCLES[0]), "fa"),
        (np.concatenate([PEAKS[0], absent], -1), "amplitude"),  # 15 volumes, like an FOD
    ):
        found = dj.tracts.track(nib.Nifti1Image(data, AFFINE), [12, 0, 0])
        assert list(found.per_point) == [value]
        assert np.ptp(np.hypot(*found.points.T[:2])) < 0.2
    assert dj.tracts.Tracker((lobes(AXES, 4), AFFINE), "fod").settings["method"] == "fod"
    for data, message in (
        (to_six(CIRCLES[0])[..., [0, 3, 4, 1, 5, 2]], "order of FSL"),
        (np.ones((4, 4, 4, 45)), "looks like a scan"),
        (np.ones((4, 4, 4)), "tensors have 6 volumes"),
        (np.zeros((4, 4, 4, 6)), "no voxel with a direction"),
    ):
        with pytest.raises(dj.InputError, match=message):
            dj.tracts.Tracker((data, AFFINE))


def test_a_fit_is_followed_along_its_restricted_fibre_and_not_its_hindered_tensor():
    maps = {"tensor": ALONG_X[0], "v1": np.full(AXES.shape, [0.0, 1, 0]), "f1": 0 * X + 0.4}
    fit = types.SimpleNamespace(maps=maps, mask=X < 99, affine=AFFINE)
    for method, axis in ((None, 1), ("tensor", 0)):
        (line,) = dj.tracts.track(fit, [0, 0, 0], method=method)
        assert np.ptp(line, axis=0).argmax() == axis


def test_the_command_streams_every_format_and_a_density_map(tmp_path, capsys):
    dj.io.write_image(tmp_path / "dt.nii", to_six(CIRCLES[0]), AFFINE)
    expected = dj.tracts.track(tmp_path / "dt.nii", count=1500, seed=3)
    words = ["track", f"{tmp_path}/dt.nii", "--count", "1500", "--seed", "3", "-o"]
    for ending in ("tck", "trk", "trx"):
        path = tmp_path / f"a.{ending}"
        assert main([*words, str(path), "--density", f"{path}.nii"]) == 0
        found = dj.io.load_streamlines(path)
        np.testing.assert_allclose(found.points, expected.points, atol=1e-4)
        np.testing.assert_equal(found.per_point, {} if ending == "tck" else expected.per_point)
    np.testing.assert_array_equal(nib.load(f"{path}.nii").dataobj, dj.tracts.density_map(path))
    assert "1,500 streamlines from" in capsys.readouterr().out
    before = set(tmp_path.iterdir())
    assert main([*words, str(path)]) == main([*words, f"{tmp_path}/b.tck", "--cutoff", "1"]) == 2
    assert main(["track", str(tmp_path), "-o", f"{tmp_path}/b.tck"]) == 2
    assert set(tmp_path.iterdir()) == before


def test_a_density_map_counts_each_streamline_once_in_every_voxel_it_crosses():
    there_and_back = [[-5, 1, 1], [5, 1, 1], [-5, 1, 1]]
    lines = dj.Streamlines.of([there_and_back, [[1, -99, 1], [1, 99, 1]], [[9, 9, 1]]])
    level = CENTRES[..., 2] == 1
    expected = level * (1.0 * ((Y == 1) & (np.abs(X) <= 5)) + (X == 1) + ((X == 9) & (Y == 9)))
    np.testing.assert_array_equal(dj.tracts.density_map(lines, (X, AFFINE)), expected)


def test_volumes_are_sampled_as_scipy_does():
    rng = np.random.default_rng(0)
    volume, points = rng.random((4, 5, 1), np.float32), rng.uniform(-1, 5, (50, 3)).astype("f")
    for order, sample in enumerate((interpolation.nearest, interpolation.trilinear)):
        expected = ndimage.map_coordinates(volume, points.T, order=order, mode="nearest")
        np.testing.assert_allclose(jax.jit(sample)(volume, points), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("source", "method"), [(CIRCLES, "tend"), (PEAKS, "infact"), (FODS, "fod")]
)
def test_the_kernel_lowers_for_accelerators(source, method):
    starts = Starts(np.zeros((512, 7, 1), np.float32), np.zeros((512, 3, 1), np.uint32))
    course = dj.tracts.Tracker(source, method)._course
    lower(lambda block: walk_kernel(course, block, 1), (starts, np.ones(1, np.int32)))
