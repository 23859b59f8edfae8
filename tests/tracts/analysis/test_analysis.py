import dataclasses

import jax
import numpy as np
import pytest
from tract_phantoms import AFFINE, GRID, arch, brain, cigars, joined, reverse_some, world

import diffjax as dj
from diffjax.tracts.analysis import curves, sources

NOISE = np.random.default_rng(0).random(GRID)
SHORT = [np.zeros((0, 3)), [[1, 2, 3]], [[0, 0, 0], [10, 0, 0]], [[4, 4, 4]] * 5, np.zeros((0, 3))]


def test_resampling_equals_interpolation_in_arc_length_for_any_steps():
    rng = np.random.default_rng(0)
    sizes = rng.integers(2, 200, 60)
    walks = [np.cumsum(rng.normal(size=(n, 3)) * rng.random((n, 1)) ** 4, 0) for n in sizes]
    walks += [np.repeat(walks[0], 2, axis=0)[:250], *arch(5)]
    # Alone in its block, a streamline's own unevenness sets the search.
    together, alone = curves.resampled(walks, 20), [curves.resampled([w], 20)[0] for w in walks]
    for walk, *found in zip(walks, together, alone):
        arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(walk, axis=0), axis=1))]
        expected = [np.interp(np.linspace(0, arc[-1], 20), arc, column) for column in walk.T]
        np.testing.assert_allclose(found, [np.transpose(expected)] * 2, atol=1e-3)


def test_short_streamlines_are_fitted_and_counted():
    series = dj.tracts.fit_cosine(SHORT)
    assert series.census == (5, 2, 1, 1)
    found = series.curves(11)
    assert np.isnan(found[[0, 4]]).all()
    np.testing.assert_allclose(
        found[[1, 3]], np.repeat([[[1, 2, 3]], [[4, 4, 4]]], 11, 1), atol=1e-5
    )
    np.testing.assert_allclose(found[2], np.outer(range(11), [1, 0, 0]), atol=0.05)
    assert series.select(SHORT[2], 1).tolist() == [2]
    assert np.isfinite(series.mean().coefficients).all()
    assert dj.tracts.choose_degree(SHORT).tolist() == [-1, 0, 1, 0, -1]
    assert dj.tracts.profile(SHORT, (NOISE, AFFINE)).count.tolist() == [1] * 100
    network = dj.tracts.epsilon_network(SHORT, 3)
    assert (network.counts.tolist(), network.loops, network.census) == ([1], 1, (5, 2, 1, 1))
    assert (dj.tracts.train_classifier(brain()).label(SHORT, align=False).index < 0).sum() == 2


def test_a_compressed_streamline_does_not_swing_between_its_points():
    bend = np.linspace(0, np.pi / 2, 30)
    points = np.r_[
        [[-80, 0, 0]], 5 * np.stack([np.sin(bend), 1 - np.cos(bend), 0 * bend], 1), [[5, 60, 0]]
    ]
    series = dj.tracts.fit_cosine([points, points[::-1]])
    assert np.abs(series.curves(20)[0] - curves.resampled(points, 20)[0]).max() < 1.5
    assert series.distance().max() < 0.01


def test_float64_is_used_when_it_is_on():
    tract = dj.Streamlines.of(arch(3))
    with jax.enable_x64(True):
        wide = dj.tracts.fit_cosine(tract, 4).coefficients
        mean = dj.tracts.profile(tract, (NOISE, AFFINE)).mean
    assert wide.dtype == np.float64
    np.testing.assert_allclose(dj.tracts.fit_cosine(tract, 4).coefficients, wide, atol=1e-4)
    np.testing.assert_allclose(dj.tracts.profile(tract, (NOISE, AFFINE)).mean, mean, atol=1e-4)


def test_results_do_not_depend_on_the_pieces(monkeypatch):
    tract, weights = reverse_some(arch()), np.arange(60)

    def everything():
        found = dj.tracts.profile(tract, (NOISE, AFFINE), weights=weights)
        series, points = dj.tracts.fit_cosine(tract), dj.tracts.PointSet.of(tract)
        network = dj.tracts.epsilon_network(tract, 2)
        return found.mean, found.sd, series.coefficients, network.assignments, points.points

    whole = everything()
    monkeypatch.setattr(sources, "PIECE_POINTS", 700)
    for a, b in zip(whole, everything()):
        np.testing.assert_allclose(a, b, atol=1e-4)


def test_the_profile_equals_dipys_whatever_the_storage():
    from dipy.stats.analysis import afq_profile
    from dipy.tracking.streamline import Streamlines, set_number_of_points, values_from_volume

    tract, weights = arch(), np.random.default_rng(0).dirichlet(np.ones(60))
    oblique = AFFINE + np.pad([[0, 0.1, 0], [-0.1, 0.3, 0.1], [0, 0, 0.2]], (0, 1))
    values = np.array(values_from_volume(NOISE, set_number_of_points(tract, 100), oblique))
    sagittal = oblique @ [[0, 0, -1, 39], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    for image in ((NOISE, oblique), (NOISE[::-1].transpose(1, 2, 0), sagittal)):
        found = dj.tracts.profile(reverse_some(tract), image)
        np.testing.assert_allclose(
            found.mean, afq_profile(NOISE, Streamlines(tract), oblique), atol=1e-4
        )
        np.testing.assert_allclose(found.sd, values.std(0, ddof=1), atol=1e-4)
    turned = dj.tracts.profile(tract, image, weights=weights, reference=tract[0][::-1])
    np.testing.assert_allclose(turned.mean[::-1], weights @ values, atol=1e-4)


def test_samples_that_are_missing_or_outside_are_left_out():
    image = np.where(world()[..., 1] > 4, np.nan, 7)
    tract = [[[0, y, 0], [78, y, 0]] for y in (0, 1, 10)]
    found = dj.tracts.profile(tract, (image, AFFINE))
    assert found.count.tolist() == [2] * 51 + [0] * 49
    np.testing.assert_allclose(found.mean, [7] * 51 + [np.nan] * 49, 1e-6)
    with pytest.warns(dj.DiffjaxWarning, match="outside the image"):
        dj.tracts.profile(np.add(tract, 500), (image, AFFINE))


def test_a_profile_that_runs_the_other_way_is_turned_before_the_test():
    one = dj.tracts.profile(arch(), (NOISE, AFFINE))
    group = [dataclasses.replace(one, mean=one.mean + k) for k in range(3)]
    with pytest.warns(dj.DiffjaxWarning, match="3 of the profiles"):
        found = dj.tracts.compare_profiles(group, [p.reversed() for p in group])
    np.testing.assert_allclose(found.p, 1)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, []),
        ({"radius": 0}, ["-assignment_end_voxels"]),
        ({"radius": 1.5}, ["-assignment_radial_search", 1.5]),
        ({"scale": "length", "statistic": "mean"}, ["-scale_length", "-stat_edge", "mean"]),
        ({"scale": "inverse-length"}, ["-scale_invlength"]),
        ({"scale": "inverse-volume"}, ["-scale_invnodevol"]),
        ({"weights": "w.txt", "scale": "length", "statistic": "mean"},
         ["-tck_weights_in", "w.txt", "-scale_length", "-stat_edge", "mean"]),
    ],
)  # fmt: skip
def test_the_connectome_equals_tck2connectomes(mrtrix, tmp_path, monkeypatch, ours, theirs):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    labels = rng.choice([0, 1, 2, 3, 7], (12, 10, 8), p=[0.8, 0.05, 0.05, 0.05, 0.05])
    affine = np.array([[-1.6, 1.5, 0, 0], [1.2, 2, 0, -14], [0, 0, 3, -10], [0, 0, 0, 1]])
    dj.io.write_image(tmp_path / "labels.nii", labels.astype("f4"), affine)
    tract = dj.Streamlines.of(rng.uniform(-16, 16, (n, 3)) for n in rng.integers(1, 5, 4000))
    dj.io.save_streamlines("a.tck", tract)
    np.savetxt("w.txt", rng.random(4000))
    mrtrix("tck2connectome", "a.tck", "labels.nii", "m.csv", "-symmetric", *theirs)
    found = dj.tracts.connectome("a.tck", "labels.nii", **ours)
    assert 0 < found.unassigned < 3990
    np.testing.assert_allclose(found.matrix, np.loadtxt("m.csv", delimiter=","), rtol=1e-5)
    compact = dj.tracts.connectome("a.tck", "labels.nii", compact=True, **ours)
    np.testing.assert_array_equal(compact.matrix, found.matrix[np.ix_([0, 1, 2, 6], [0, 1, 2, 6])])


@pytest.mark.parametrize("shear", [0, 3])
def test_an_end_takes_the_nearest_labelled_voxel_of_solid_regions(shear):
    affine = AFFINE + shear * np.pad([[0, 1]], ((0, 3), (0, 2)))
    centres, rng = world(affine=affine), np.random.default_rng(0)
    labels = (np.indices(GRID)[0] // 3 + 1) * (np.abs(np.indices(GRID) - 20).max(0) < 5)
    ends = centres[20, 20, 20] + rng.uniform(-14, 14, (200, 2, 3)).astype("f4")
    gaps = np.linalg.norm(ends[:, :, None] - centres[labels > 0], axis=-1)
    expected = labels[labels > 0][gaps.argmin(-1)] * (gaps.min(-1) < 6)
    index = np.rint((ends - affine[:3, 3]) @ np.linalg.inv(affine[:3, :3]).T).astype(int)
    outside = labels[tuple(np.moveaxis(index, -1, 0))] == 0
    found = dj.tracts.connectome(ends, (labels, affine), radius=6).assignments
    np.testing.assert_array_equal(found[outside], expected[outside])


def test_saved_results_open_whole_and_other_files_are_named(tmp_path):
    series = dj.tracts.fit_cosine(SHORT)
    for saved in (series, series.mean(), series[:0]):
        opened = dj.tracts.CosineSeries.load(saved.save(tmp_path / "s.npz", force=True))
        np.testing.assert_equal(vars(opened), vars(saved))
    classifier = dj.tracts.train_classifier(brain())
    opened = dj.tracts.BundleClassifier.load(classifier.save(tmp_path / "c.npz"))
    np.testing.assert_equal(vars(opened), vars(classifier))

    arrays = dict(np.load(tmp_path / "c.npz", allow_pickle=False))
    for change, message in (
        ({"format": 2}, "newer diffjax"),
        ({"kind": "cosine series"}, "but a cosine series"),
        ({"children": arrays["children"] * 0}, "do not make a tree"),
        ({"names": np.array([{}], object)}, "damaged"),
    ):
        np.savez(tmp_path / "bad.npz", **arrays | change)
        with pytest.raises(dj.InputError, match=message):
            dj.tracts.BundleClassifier.load(tmp_path / "bad.npz")


def test_a_classifier_of_format_1_opens(tmp_path):
    tree = {"feature": [2, -2, -2], "threshold": [5.0, -2, -2], "bundle": [0, 0, 1]}
    tree |= {"children": [[1, 2], [-1, -1], [-1, -1]], "template": np.zeros((1, 20, 3))}
    np.savez(
        tmp_path / "c.npz",
        kind="bundle classifier",
        format=1,
        names=["low", "high"],
        points=20,
        **tree,
    )
    lines = [[[0, 0, z], [30, 0, z]] for z in (9, 1)]
    found = dj.tracts.BundleClassifier.load(tmp_path / "c.npz").label(lines, align=False)
    assert {name: members.tolist() for name, members in found.groups.items()} == {
        "low": [1],
        "high": [0],
    }


def test_streamlines_in_no_group_are_the_other_bundle():
    grouped = dataclasses.replace(joined(brain()), groups={"up": np.arange(40)})
    found = dj.tracts.train_classifier(grouped).label(joined(brain(1)), align=False)
    assert found.groups["up"].tolist() == list(range(40))
    assert len(found.groups["other"]) == 120


TENSORS = np.broadcast_to(cigars(np.ones(3)), (*GRID, 3, 3)), AFFINE


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.fit_cosine([*arch(2), [[0, np.nan, 0]]]), "streamline 2 has a point"),
        (lambda t: t.fit_cosine(arch(2), -1), "degree must be"),
        (lambda t: t.fit_cosine([]).mean(), "no streamline with points"),
        (lambda t: t.compare_shapes(arch(2), arch(2)), "5 in all"),
        (lambda t: t.profile(arch(2), NOISE), "give \\(array, affine\\)"),
        (lambda t: t.profile(arch(2), TENSORS), "one volume"),
        (lambda t: t.profile(arch(2), (NOISE, AFFINE), weights=[1, 1, 1]), "3 weights for 2"),
        (lambda t: t.connectome(arch(2), (NOISE, AFFINE)), "whole numbers"),
        (lambda t: t.connectome(arch(2), (0 * NOISE + 10**6, AFFINE)), "--compact"),
        (lambda t: t.segment_tube(TENSORS, arch(1)[0] + 500), "outside the image"),
        (lambda t: t.grow_region(TENSORS, NOISE > 2), "two voxels"),
        (lambda t: t.grow_region(TENSORS, NOISE[1:] > 0.5), "another grid"),
        (lambda t: t.match_tracts([arch(2), []]), "subject 1 has no streamline"),
        (lambda t: t.match_tracts([arch(2)], sigma=(1, 2)), "width must fall"),
        (lambda t: t.PointSet.of(arch(2), voxel=0), "voxel_size must be"),
        (lambda t: t.match_tracts([t.PointSet(np.eye(3))]), "no directions"),
        (lambda t: t.train_classifier({"only": arch(2)}), "two bundles"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(dj.InputError, match=message):
        call(dj.tracts)
