"""The trackers of Caan (2010), Chung (2009), Landman and others (2008), and Fillard's check."""

import itertools

import numpy as np
import pytest
from phantoms import CLINICAL, prolate, ring
from tract_phantoms import world
from tracts.tracking.fibre_fields import (
    ARM,
    STORAGE,
    circling,
    crossing,
    interrupted,
    lengths,
    lobes,
    passing,
)
from truth import magnitude, tensor_signal

import diffjax as dj

AFFINE, CENTRES = STORAGE["RAS"]
X = CENTRES[..., 0]


def turned(degrees):
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])


def junction(first, second):
    """Peaks along x on the left, and these two on the right."""
    return np.where(X[..., None] < 0, [1, 0, 0, 0, 0, 0], np.r_[first, second]), AFFINE


def leaving(line):
    """The angle in degrees at which a streamline crosses the right half."""
    right = line[(line[:, 0] > 4) & (line[:, 0] < 16)]
    return np.degrees(np.arctan(np.polyfit(right[:, 0], right[:, 1], 1)[0]))


@pytest.mark.slow
def test_dual_tensors_and_fods_pass_a_crossing_where_the_single_tensor_turns():
    phantom, single, dual = crossing()
    truth = phantom.truth
    sh = sum(truth[f"f{i}"][..., None] * lobes(truth[f"v{i}"]) for i in (1, 2))
    fods = dj.odf.Odf(sh, phantom.scan.affine)
    assert passing(dj.tracts.track(single, ARM)) < 0.2
    assert passing(dj.tracts.track(dual, ARM)) == 1
    assert passing(dj.tracts.track(fods, ARM, method="fod")) == 1
    assert passing(dj.tracts.track(fods, ARM, method="probabilistic", count=500)) > 0.5


@pytest.mark.slow
def test_infact_passes_the_crossing_on_cfari_where_fact_on_tensors_does_not(tmp_path):
    phantom, single, _ = crossing()
    # Enough of the other bundle for a streamline to be lost in.
    _, y, z = np.moveaxis(world(single.mask.shape, phantom.scan.affine), -1, 0)
    mask = single.mask & (np.abs(y) < 12) & (np.abs(z) < 4)
    dj.odf.cfari(phantom.scan, mask=mask, ad=1.7e-3, rd=4e-4).save(tmp_path)
    assert passing(dj.tracts.track(single, ARM, method="fact")) < 0.2
    assert passing(dj.tracts.track(tmp_path, ARM, method="infact")) > 0.8


def test_a_fibres_own_fa_stays_level_through_the_crossing(tmp_path):
    """Figure 7.4c. The other bundle's FA is 0.80, and the first is either one at random."""
    _, single, dual = crossing()
    dual.save(tmp_path, ["v1", "v2", "f1", "f2", "fa1", "fa2", "rd1", "rd2", "ad", "f_iso"])

    def profile(source):
        found = dj.tracts.track(source, ARM)
        place = np.digitize(found.points[:, 0], [-24, -14, -4, 4, 14, 24])
        return np.array([found.per_point["fa"][place == k].mean() for k in (1, 2, 3, 4)])

    np.testing.assert_allclose(profile(tmp_path), 1.3 / np.hypot(1.7, 0.4 * 2**0.5), atol=0.02)
    assert profile(single)[2] < profile(single)[0] - 0.05


def test_a_branch_starts_between_the_two_published_angles():
    def ways(angle):
        field = junction(turned(0), 0.5 * turned(angle))
        found = dj.tracts.track(field, [-9.5, 0, 0], branches=1, angle=25, kind="peaks")
        assert all(line[:, 0].min() < -28 for line in found)
        assert max(np.linalg.norm(np.diff(s, axis=0), axis=1).max() for s in found) < 1.001
        return sorted(round(leaving(line)) for line in found)

    assert [ways(10), ways(22), ways(35)] == [[0], [0, 22], [0]]
    tracker = dj.tracts.Tracker(junction(turned(0), turned(22)), branches=5, kind="peaks")
    a, b = (tracker.track(X == -9, count=600, block_size=n) for n in (7, None))
    np.testing.assert_array_equal(a.points, b.points)


def test_infact_weighs_each_fraction_by_the_fourth_power_of_the_cosine():
    def way(fraction, method):
        field = junction(fraction * turned(0), turned(30))
        return round(leaving(dj.tracts.track(field, [-9, 0, 0], method=method, kind="peaks")[0]))

    # cos⁴ 30° is 0.5625.
    assert [way(0.54, "infact"), way(0.58, "infact"), way(0.2, "fact")] == [30, 0, 0]


def test_fact_crosses_each_voxel_along_its_own_axis():
    axes = circling(CENTRES)
    (line,) = dj.tracts.track((prolate(axes), AFFINE), [14.6, 0.7, 0], method="fact", max_length=50)
    places = (line - AFFINE[:3, 3]) / 2
    assert np.sum(np.abs(places[:, :2] % 1 - 0.5).min(1) > 0.002) == 1  # the seed
    moves, voxels = np.diff(line, axis=0), np.rint((places[1:] + places[:-1]) / 2).astype(int)
    cosines = np.sum(moves * axes[tuple(voxels.T)], 1) / np.linalg.norm(moves, axis=1)
    np.testing.assert_allclose(np.abs(cosines), 1, atol=1e-5)


def test_fact_stops_at_the_limits_of_chapter_11():
    def reach(beyond):
        field = np.where(X[..., None, None] < 0, prolate(turned(0)), beyond)
        return (
            dj.tracts.track((field, AFFINE), [-9, 0, 0], method="fact", cutoff=0.2)
            .points[:, 0]
            .max()
        )

    weak, strong = (prolate(turned(0), 1e-3, rd) for rd in (7.4e-4, 7e-4))  # FA 0.18 and 0.21
    assert min(reach(prolate(turned(48))), reach(strong)) > 25
    assert [reach(prolate(turned(52))), reach(weak)] == pytest.approx([0, 0], abs=0.01)


def test_deflection_goes_on_through_a_flat_tensor_and_bends_by_the_formula():
    flat, _, _ = interrupted(np.diag([1.0e-3, 1.05e-3, 3e-4]))
    assert passing(dj.tracts.track(flat, ARM)) == 0
    assert passing(dj.tracts.track(flat, ARM, method="tend")) == 1
    tensor = prolate(turned(40))
    field = np.where(X[..., None, None] < 0, prolate(turned(0)), tensor), AFFINE
    options = {"method": "tend", "integrator": "euler", "deflection": (0.2, 0.5), "step": 4}
    (line,) = dj.tracts.track(field, [-10, 0, 0], **options)
    moves = np.diff(line[np.argsort(line[:, 0])], axis=0)[7:10] / 4
    for before, after in itertools.pairwise(moves):
        bent = tensor @ before / np.linalg.norm(tensor @ before)
        expected = 0.2 * turned(40) + 0.8 * (before + bent) / 2
        np.testing.assert_allclose(after, expected / np.linalg.norm(expected), atol=1e-4)


@pytest.mark.slow
def test_a_fits_angular_error_scatters_streamlines_as_repeated_scans_do():
    signal = tensor_signal(np.broadcast_to(prolate(turned(0)), (*X.shape, 3, 3)), CLINICAL)
    fit = dj.fit(dj.models.Tensor(), magnitude(signal, 0.1), CLINICAL, noise=dj.Rician(0.1))

    def scatter(found):
        """Of the sideways movement over 40 mm."""
        parts = [line[np.abs(line[:, 0]) < 20, 1] for line in found if np.ptp(line[:, 0]) > 55]
        return np.sqrt(np.mean([(y[-1] - y[0]) ** 2 for y in parts]))

    # Noise is independent from voxel to voxel, so parallel streamlines are repeats of one another.
    inner = (X == 1) & (np.abs(CENTRES[..., 1]) < 26) & (np.abs(CENTRES[..., 2]) < 4)
    repeats = scatter(dj.tracts.track((fit, AFFINE), inner, count=2000))
    for step in (1, 0.4):
        options = {"method": "probabilistic", "count": 2000, "step": step}
        # The draws add their variance to that of the one noisy scan.
        drawn = scatter(dj.tracts.track((fit, AFFINE), inner, **options))
        assert np.sqrt(drawn**2 - repeats**2) == pytest.approx(repeats, rel=0.2)


def test_regularised_fits_give_longer_and_less_scattered_fibres():
    noisy, affine = magnitude(10 * tensor_signal(ring(), CLINICAL), 2.5), np.eye(4)
    affine[:3, 3] = -11.5, -11.5, -3
    seeds = 7.5 * np.array([turned(angle) for angle in range(0, 360, 5)])
    results = []
    for weight in (None, "auto"):
        model, noise = dj.models.Tensor().fix(s0=10), dj.Rician(2.5)
        fit = dj.fit(model, noisy, CLINICAL, noise=noise, regularize=weight)
        found = dj.tracts.track(
            (fit, affine), seeds, cutoff=0.3, angle=20, max_length=94, min_length=0
        )
        x, y, z = found.points.T
        results.append([lengths(found).mean(), np.hypot(np.hypot(x, y) - 7.5, z).mean()])
    (length, scatter), (longer, less) = results
    assert longer > max(90, 1.3 * length)
    assert less < 0.6 * scatter


def test_the_density_in_a_brain_is_that_of_mrtrix(data, mrtrix, tmp_path):
    folder = data / "brain-b1000"
    mask, dwi, theirs = folder / "mask.nii.gz", folder / "dwi.nii.gz", tmp_path / "theirs.tck"
    mrtrix(
        "tckgen", dwi, theirs, "-algorithm", "Tensor_Det", "-select", 30_000, "-seed_image", mask,
        "-mask", mask, "-step", 1.25, "-minlength", 12.5, "-angle", 60, "-cutoff", 0.1,
        "-fslgrad", folder / "dwi.bvec", folder / "dwi.bval",
    )  # fmt: skip
    mrtrix("tckmap", theirs, tmp_path / "map.nii", "-template", mask, "-upsample", 4)
    expected = dj.io.read_image(tmp_path / "map.nii").data
    ours = dj.tracts.track(
        data / "mrtrix-reference/brain-b1000/dt.nii.gz", mask, mask=mask, count=30_000
    )
    inside = dj.io.read_image(mask).data > 0
    for source, least in ((theirs, 0.995), (ours, 0.9)):
        found = dj.tracts.density_map(source, mask)
        assert np.corrcoef(found[inside], expected[inside])[0, 1] > least
