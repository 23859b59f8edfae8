"""The denoisers and their command, against the truth, formulas and peers."""

import jax
import nibabel as nib
import numpy as np
import pytest
from dipy.denoise.nlmeans import nlmeans
from lowering import lower
from phantoms import CLINICAL as ACQ
from phantoms import ring
from scipy import ndimage
from truth import magnitude, tensor_signal

import diffjax as dj
from diffjax.cli import main
from diffjax.imaging import estimate_sigma, filters, lmmse, median, mppca, nlm, nonlocal_means, pca

SIGMA, CLEAN = 40.0, 1000 * tensor_signal(ring(), ACQ)
NOISY = magnitude(CLEAN, SIGMA).astype(np.float32)
DENOISERS = {
    "mppca": lambda data, sigma=None, **options: mppca(data, **options).denoised,
    "nlm": nlm,
    "lmmse": lmmse,
    "median": lambda data, sigma=None, **options: median(data, **options),
}


def error(found):
    return np.sqrt(np.nanmean((found - CLEAN) ** 2)) / SIGMA


def test_non_local_means_is_no_worse_than_dipys():
    assert error(nlm(NOISY, SIGMA)) < min(error(nlmeans(NOISY, SIGMA, num_threads=1)), 0.5)


def test_mppca_has_the_sigma_of_dwidenoise_and_no_more_error(mrtrix, data, tmp_path):
    nib.save(nib.Nifti1Image(NOISY, np.eye(4)), tmp_path / "phantom.nii")
    real = [next((data / name).glob("d[mw]*.nii.gz")) for name in ("spinal-cord", "brain-b1000")]
    # A dozen slices of each hold thousands of patches, and the rim.
    for k, image in enumerate(map(nib.load, real)):
        first = max(image.shape[2] // 2 - 6, 0)
        nib.save(image.slicer[:, :, first : first + 12], tmp_path / f"{k}.nii")
        real[k] = tmp_path / f"{k}.nii"
    for path in (*real, tmp_path / "phantom.nii"):
        mrtrix("dwidenoise", path, tmp_path / "out.nii", "-noise", tmp_path / "sigma.nii")
        noisy, theirs, sigma = (
            nib.load(p).get_fdata() for p in (path, tmp_path / "out.nii", tmp_path / "sigma.nii")
        )
        ours = mppca(noisy, extent=5 if path in real else None)
        # dwidenoise takes a zeroed background for data, which lowers its sigma nearby.
        inner = ndimage.minimum_filter(noisy.any(axis=-1), 5)
        assert np.median(ours.sigma[inner]) == pytest.approx(np.median(sigma[inner]), rel=0.02)
        assert np.median(np.abs(ours.sigma[inner] / sigma[inner] - 1)) < 0.05
    assert error(ours.denoised) < error(theirs)


def test_mppca_follows_a_varying_sigma_up_to_a_zeroed_background(mrtrix, tmp_path):
    sigma = np.broadcast_to(np.linspace(10, 30, 24)[:, None, None], CLEAN.shape[:3])
    inside = np.hypot(*(np.indices(sigma.shape)[:2] - 11.5)) < 11
    noisy = magnitude(CLEAN, sigma[..., None]) * inside[..., None]
    denoised, found = mppca(noisy, extent=5)
    assert not denoised[~inside].any()
    assert not found[~inside].any()
    rim = inside & ~ndimage.minimum_filter(inside, (3, 3, 1))
    for region in (inside, rim):
        assert 0.9 < np.median(found[region] / sigma[region]) < 1.03
    assert np.corrcoef(found[inside], sigma[inside])[0, 1] > 0.98
    # Where the two differ, it is dwidenoise that is off.
    mrtrix("dwidenoise", dj.io.save_image(tmp_path / "a.nii", noisy, np.eye(4)), tmp_path / "b.nii",
           "-extent", 5, "-noise", tmp_path / "sigma.nii")  # fmt: skip
    theirs = dj.io.load_image(tmp_path / "sigma.nii").data
    assert np.median(theirs[rim] / sigma[rim]) < np.median(found[rim] / sigma[rim]) - 0.05


def test_mppca_takes_one_slice_small_patches_and_any_flip():
    assert np.median(mppca(NOISY[:, :, 0]).sigma) == pytest.approx(SIGMA, rel=0.1)
    assert np.median(mppca(NOISY, extent=(2, 2, 3)).sigma) == pytest.approx(SIGMA, rel=0.1)
    usual, flipped = (mppca(data, extent=5).denoised for data in (NOISY, NOISY[::-1]))
    assert np.median(np.abs(usual - flipped[::-1])) < 0.01


def test_lmmse_is_its_formula_and_removes_the_noise_floor():
    y = magnitude(CLEAN / 4, SIGMA)
    m2, m4 = (ndimage.uniform_filter(y**k, (3, 3, 3, 1)) for k in (2, 4))
    gain = np.clip(1 - 4 * SIGMA**2 * np.maximum(m2 - SIGMA**2, SIGMA**2) / (m4 - m2**2), 0, 1)
    expected = np.sqrt(np.maximum(m2 - 2 * SIGMA**2 + gain * (y**2 - m2), 0))
    np.testing.assert_allclose(lmmse(y, SIGMA), expected, atol=0.1)
    assert abs(np.mean(expected - CLEAN / 4)) < 0.2 * np.mean(y - CLEAN / 4)


def test_the_median_removes_spikes_and_keeps_a_step():
    step = np.tile(np.repeat([1.0, 5], 4), (6, 1))
    spiked = step.copy()
    spiked[2, 1] = spiked[4, 6] = 99
    np.testing.assert_array_equal(median(spiked), step)
    np.testing.assert_array_equal(median(spiked, weighted=True), step)


def test_the_median_is_scipys_and_when_weighted_counts_near_voxels_more():
    image = np.random.default_rng(0).normal(size=(7, 6, 5)).astype(np.float32)
    image[:2] = image[:2].round()  # ties, and zeros of both signs
    expected = ndimage.median_filter(image, (5, 3, 1))
    np.testing.assert_array_equal(median(image, radius=(2, 1, 0)), expected)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(median(image, radius=(2, 1, 0)), expected)
    counts = np.einsum("i,j,k", *[[1, 2, 1]] * 3).ravel() + (np.arange(27) == 13)
    expected = ndimage.generic_filter(image, lambda window: np.median(window.repeat(counts)), 3)
    np.testing.assert_array_equal(median(image, weighted=True), expected)


@pytest.mark.parametrize("name", DENOISERS)
def test_missing_samples_stay_where_they_are_and_the_mask_is_kept(name):
    holed, mask = NOISY.copy(), np.indices(CLEAN.shape[:3])[0] > 3
    holed[8, 9, 3, 4], holed[12, 3, 0], holed[..., 7] = np.inf, np.nan, np.nan
    before, found = holed.copy(), DENOISERS[name](holed, SIGMA, mask=mask)
    np.testing.assert_array_equal(holed, before)
    np.testing.assert_array_equal(np.isfinite(found[mask]), np.isfinite(holed[mask]))
    assert not found[~mask].any()
    usual, known = DENOISERS[name](NOISY, SIGMA), mask[..., None] & np.isfinite(holed)
    assert np.abs(found - CLEAN)[known].mean() < 1.05 * np.abs(usual - CLEAN)[known].mean()


@pytest.mark.parametrize("name", DENOISERS)
def test_another_scale_gives_the_same_result_and_compiles_nothing(name, caplog):
    usual = DENOISERS[name](NOISY, SIGMA)
    with jax.log_compiles():
        for scale in (2.0**-40, 2.0**40):
            found = DENOISERS[name](scale * NOISY, np.full(CLEAN.shape[:3], scale * SIGMA))
            np.testing.assert_allclose(found / scale, usual, atol=0.05)
    assert "ompil" not in caplog.text


def test_an_image_is_taken_in_any_form_with_its_mask_and_sigma(tmp_path):
    affine, mask = np.diag([2.0, 2, 2, 1]), np.indices(CLEAN.shape[:3])[0] > 3
    flipped = affine @ [[-1, 0, 0, len(mask) - 1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    sigma = dj.io.save_image(tmp_path / "sigma.nii", np.full(mask.shape, SIGMA), affine)
    for image in (dj.io.save_image(tmp_path / "a.nii", NOISY, affine), (NOISY, affine)):
        found = lmmse(image, sigma, mask=(mask[::-1], flipped))
        np.testing.assert_equal(found, (lmmse(NOISY, SIGMA, mask=mask), affine))


def test_a_lone_bright_voxel_survives_non_local_means():
    spot = NOISY.copy()
    spot[5, 5, 3] += 4000
    assert np.abs(nlm(spot, SIGMA) - spot)[5, 5, 3].max() < SIGMA


@pytest.mark.parametrize("scale", [1, 0.15])
def test_sigma_is_found_in_a_series_or_one_image_even_near_the_noise_floor(scale):
    noisy = magnitude(scale * CLEAN, SIGMA)
    assert estimate_sigma(noisy) == pytest.approx(SIGMA, rel=0.06)
    assert estimate_sigma(noisy[..., 1:9]) == pytest.approx(SIGMA, rel=0.1)


def test_the_kernels_lower_for_cuda_and_tpu():
    image = NOISY[..., 0]
    for form in nonlocal_means.FORMS:
        search = nonlocal_means.PatchSearch(form, (2, 2, 2), (1, 1, 1), 0.8, True, image, image)
        lower(lambda y, search=search: nonlocal_means.filter_volume(search, y), image)
    lower(lambda y: filters.lmmse_volume(((1, 1, 1), image), y), image)
    lower(lambda y: filters.median_volume(((1, 1, 1), True), y), image)
    lower(lambda block: pca.pca_kernel(False, block, 7), NOISY[0])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: nlm(NOISY, -1), "sigma must be a positive"),
        (lambda: nlm(NOISY, np.ones((3, 3))), "sigma map is 3x3"),
        (lambda: nlm(NOISY, np.zeros(CLEAN.shape[:3])), "zero, negative or not finite"),
        (lambda: nlm(NOISY, 1, form="slow"), "plain, unbiased"),
        (lambda: nlm(np.ones((8, 8, 8))), "shows no noise"),
        (lambda: lmmse(NOISY * 1j, 1), "complex"),
        (lambda: median(NOISY, radius=1.5), "whole number"),
        (lambda: median(NOISY, mask=np.zeros(CLEAN.shape[:3])), "mask is empty"),
        (lambda: mppca(NOISY[..., :2]), "at least 4 volumes"),
        (lambda: mppca(NOISY, extent=1), "at least 4 voxels"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(dj.InputError, match=words):
        call()


def test_the_command_writes_the_table_and_a_noise_map_that_fit_accepts(tmp_path, capsys):
    dwi, out, noise = (str(tmp_path / n) for n in ("dwi.nii", "new/clean.nii.gz", "sigma.nii"))
    dj.io.save_scan(dj.Scan(NOISY, ACQ, np.diag([2.0, 2, 2, 1])), dwi)
    assert main(["denoise", dwi, "-o", out, "--noise-map", noise]) == 0
    scan = dj.load(out)
    np.testing.assert_allclose(scan.acq.bvecs, ACQ.bvecs, atol=1e-5)
    assert error(scan.data) < 0.5
    assert main(["denoise", dwi, "-o", out]) == 2
    assert main(["denoise", dwi, "-o", out, "--force", "--method", "median", "--sigma", "3"]) == 2
    assert "--sigma does not apply" in capsys.readouterr().err
    assert main(["denoise", dwi, "-o", out, "--force", "--method", "lmmse", "--sigma", noise]) == 0
    fit = ["fit", "tensor", dwi, "-o", str(tmp_path / "fit"), "--method", "wls", "--maps", "fa"]
    assert main([*fit, "--sigma", noise]) == 0


@pytest.mark.parametrize("volumes", [np.s_[..., 3], np.s_[...]], ids=["one volume", "series"])
def test_the_command_needs_no_table_but_refuses_a_wrong_one(tmp_path, volumes):
    image, out, mask = (str(tmp_path / f"{name}.nii") for name in ("image", "out", "mask"))
    dj.io.write_image(image, NOISY[volumes], np.eye(4))
    dj.io.write_image(mask, np.indices(CLEAN.shape[:3])[0] > 0, np.eye(4))
    assert main(["denoise", image, "-o", out, "--mask", mask]) == 0
    found = nib.load(out).get_fdata()
    assert found.shape == NOISY[volumes].shape
    assert not found[0].any()
    assert np.std((found - CLEAN[volumes])[1:]) < 0.6 * SIGMA
    assert not list(tmp_path.glob("*.bv*"))
    (tmp_path / "image.b").write_text("0 0 0 0\n1 0 0 1000\n")
    assert main(["denoise", image, "-o", out, "--force"]) == 2


def test_the_denoiser_is_chosen_by_the_number_of_volumes_or_by_its_options():
    few, enough = NOISY[..., :11], NOISY[..., :12]
    for found, expected in (
        (dj.imaging.denoise(enough, progress=False), mppca(enough)),
        (dj.imaging.denoise(few, extent=3), mppca(few, extent=3)),
        (dj.imaging.denoise(few), (nlm(few), None)),
        (dj.imaging.denoise(enough, sigma=SIGMA), (nlm(enough, SIGMA), None)),
        (dj.imaging.denoise(few, "median"), (median(few), None)),
    ):
        np.testing.assert_equal(tuple(found), tuple(expected))
    with pytest.raises(dj.InputError, match="^sigma does not apply to the method mppca"):
        dj.imaging.denoise(enough, extent=3, sigma=SIGMA)
    with pytest.raises(dj.InputError, match="method must be one of 'mppca'"):
        dj.imaging.denoise(enough, "gaussian")
