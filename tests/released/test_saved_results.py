"""Other results that version 0.2.0 saved, in format version 1, open whole.

All are of the small shapes described here. The files must never be written again.
"""

from pathlib import Path

import numpy as np
from truth import angle

import diffjax as dj

FOLDER = Path(__file__).with_name("results-1")
ALONG = np.linspace(0, 1, 12)[:, None]
ACROSS = [ALONG * [40, 0, 0] + [0, k, 0] for k in range(4)]
UP = [ALONG * [0, 0, 40] + [20, k, -20] for k in range(4)]


def test_the_orientation_functions_of_a_fibre_along_x_and_one_along_y():
    odf = dj.odf.load_odf(FOLDER / "odf")
    np.testing.assert_array_equal(odf.affine, np.diag([2, 2, 2, 1]))
    assert angle(odf.peaks[:, 0, 0, 0], np.eye(3)[:2]).max() < 1


def test_a_warp_that_undoes_a_shift():
    transform = dj.align.load_transform(FOLDER / "transform.npz")
    assert transform.record["kind"] == "bspline"
    np.testing.assert_allclose(transform([[10.0, 11, 11]]), [[11.509, 11.021, 11.011]], atol=1e-3)


def test_a_cosine_series():
    series = dj.tracts.CosineSeries.load(FOLDER / "cosine.npz")
    middles = [curve.mean(0) for curve in series.to_streamlines()]
    np.testing.assert_allclose(middles, np.mean(ACROSS, axis=1), atol=0.01)


def test_a_classifier_of_two_bundles():
    classifier = dj.tracts.BundleClassifier.load(FOLDER / "classifier.npz")
    found = classifier.label([UP[1], ACROSS[2]], align=False)
    assert [found.names[k] for k in found.index] == ["up", "across"]


def test_a_matching_of_two_subjects_6_mm_apart():
    matching = dj.tracts.Matching.load(FOLDER / "matching.npz")
    assert len(matching.sets) == 2 and matching.labels(0).max() == 7
    # As that version gave them on opening the file.
    np.testing.assert_allclose(matching.to_atlas(0, [11, 1, 0]), [13.8318, 1, 0], atol=2e-4)
    np.testing.assert_allclose(matching.from_atlas(1, [11, 1, 0]), [13.8833, 1, 0], atol=2e-4)
