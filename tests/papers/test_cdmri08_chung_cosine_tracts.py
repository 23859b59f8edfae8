import numpy as np
import pytest
from tract_phantoms import arch, brain, joined, reverse_some

import diffjax as dj

T = np.linspace(0, 1, 101)
LINE = np.stack([100 * T, 0 * T, 0 * T], 1)
SEMICIRCLE = 100 / np.pi * np.stack([np.cos(np.pi * T), np.sin(np.pi * T), 0 * T], 1)


def test_the_errors_of_a_line_and_a_semicircle():
    series = dj.tracts.fit_cosine([LINE, SEMICIRCLE])
    np.testing.assert_allclose(series.error, [0.0981, 0.1067], atol=1e-4)
    worst = np.linalg.norm(series.curves(101) - [LINE, SEMICIRCLE], axis=2).max(1)
    np.testing.assert_allclose(worst, [0.816, 0.869], atol=1e-3)


def test_unevenly_spaced_points_are_fitted_by_least_squares_in_arc_length():
    turn = 5 * np.linspace(0, 1, 90) ** 1.6
    points = np.stack([20 * np.cos(turn) + 90, 20 * np.sin(turn) - 120, 7 * turn], 1)
    arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]
    waves = np.cos(np.pi * np.outer(arc / arc[-1], range(20))) * np.r_[1, [2**0.5] * 19]
    found = dj.tracts.fit_cosine(points).coefficients[0]
    np.testing.assert_allclose(found, np.linalg.lstsq(waves, points)[0], atol=2e-4)


def test_real_streamlines_are_represented_to_half_a_millimetre(data):
    files = [*data.glob("tractograms/[d]*/*.trk"), *data.glob("tractograms/niivue/*.tr?")]
    errors = {file.name: dj.tracts.fit_cosine(file).error.mean() for file in files}
    assert len(errors) >= 8
    assert max(errors.values()) < 0.5, errors


def test_the_distance_is_the_root_of_the_integral_and_a_shift_moves_only_the_first_term():
    series = dj.tracts.fit_cosine([SEMICIRCLE, SEMICIRCLE + np.array([3, 4, 12]), LINE[::-1]])
    change = series.coefficients[1] - series.coefficients[0]
    np.testing.assert_allclose(change, np.pad([[3, 4, 12]], ((0, 19), (0, 0))), atol=1e-4)
    a, _, b = series.curves(2001)
    integral = np.trapezoid(np.sum((a - b) ** 2, axis=1), dx=1 / 2000)
    np.testing.assert_allclose(series.distance()[0], [0, 13, integral**0.5], atol=1e-3)


def test_registration_lands_on_the_target_whichever_way_it_runs():
    series, target = dj.tracts.fit_cosine([LINE, LINE[::-1]]), dj.tracts.fit_cosine(SEMICIRCLE)
    assert series.register(target).distance(target).max() < 1e-3
    half = series.register(target, 0.5)
    np.testing.assert_allclose(half.distance(target), series.distance(target) / 2, rtol=1e-4)
    assert half.distance().max() < 1e-3


def test_the_mean_of_a_bundle_ignores_reversals():
    curves = arch()
    plain = dj.tracts.fit_cosine(curves).coefficients.mean(0)
    for stored in (reverse_some(curves), [curve[::-1] for curve in curves]):
        np.testing.assert_allclose(
            dj.tracts.fit_cosine(stored).mean().coefficients[0], plain, atol=1e-3
        )


def test_selection_by_shape_parts_bundles_that_share_their_middle():
    bundles = brain()
    series = dj.tracts.fit_cosine(reverse_some(list(joined(bundles))))
    assert series.select(bundles["down"][0]).tolist() == list(range(40, 80))
    with pytest.raises(dj.InputError, match="within"):
        series.select(bundles["down"], within=-1)
