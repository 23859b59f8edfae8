"""Ghosh and others, "A polynomial based approach to extract the maxima of an antipodally
symmetric spherical function ..." (2008)."""

import numpy as np
import pytest
from crossings import misses, pair_signal
from truth import angle, crossing, poses, table

import diffjax as dj
from diffjax.core.maths.harmonics import basis
from diffjax.core.maths.sphere import hemisphere
from diffjax.odf import Kind


def maxima(found, most=2):
    """The highest maxima's axes, and how many there are."""
    is_maximum = found.kinds == Kind.MAXIMUM
    order = np.argsort(~is_maximum, axis=-1, kind="stable")[..., :most, None]
    return np.take_along_axis(found.directions * is_maximum[..., None], order, -2), is_maximum.sum(
        -1
    )


@pytest.mark.parametrize("turn", [np.eye(3), poses(1)[0]])
def test_the_sum_of_fourth_powers_has_13_axes(turn):
    sh = dj.odf.rotate(dj.odf.from_homogeneous(np.r_[1.0, 1, 1, np.zeros(12)]), turn)
    found = dj.odf.stationary_points(sh)
    assert found.kinds.tolist() == [Kind.MAXIMUM] * 3 + [Kind.SADDLE] * 6 + [Kind.MINIMUM] * 4
    np.testing.assert_allclose(found.values, [1] * 3 + [1 / 2] * 6 + [1 / 3] * 4)
    assert misses(found.directions[:3], turn.T).max() < 1e-7


@pytest.mark.parametrize("lmax", [2, 4, 6, 8])
def test_no_point_is_missing_or_false(lmax):
    sh = np.random.default_rng(lmax).standard_normal((20, (lmax + 1) * (lmax + 2) // 2))
    found = dj.odf.stationary_points(sh)
    assert (np.array([0, 1, -1, 1])[found.kinds].sum(axis=1) == 1).all()
    voxel, point = np.nonzero(found.kinds)
    x = found.directions[voxel, point]
    for step in 1e-6 * np.eye(3):
        ends = [(x + s) / np.linalg.norm(x + s, axis=1, keepdims=True) for s in (step, -step)]
        slope = ((basis(ends[0], lmax) - basis(ends[1], lmax)) * sh[voxel]).sum(axis=1) / 2e-6
        assert np.abs(slope).max() < 1e-7


def test_the_fast_search_finds_the_same_maxima():
    sh = np.random.default_rng(0).standard_normal((30, 45))
    peaks, exact = dj.odf.find_peaks(sh), maxima(dj.odf.stationary_points(sh), 3)[0]
    assert angle(peaks, exact).max() < 0.01
    values = (basis(exact, 8) * sh[:, None]).sum(axis=-1)
    np.testing.assert_allclose(np.linalg.norm(peaks, axis=-1), values, rtol=1e-4)


@pytest.mark.parametrize(("degrees", "published"), [(0, 0.0104625), (90, 0.0254106)])
def test_table_2(degrees, published):
    acq = table(1, (1000, hemisphere(500)))
    signals, axes = pair_signal(100, degrees, acq, 1390e-6, 355e-6)
    peaks, number = maxima(dj.odf.stationary_points(dj.odf.qball(signals, acq, lmax=4).sh))
    assert misses(peaks, axes).max(axis=1).mean() < published
    assert (number == 2).all() if degrees else (number == 1).all()


@pytest.mark.parametrize(("degrees", "error"), [(90, 0), (65, 6.17)])
def test_table_1_with_the_bias_of_truncation(degrees, error):
    axes = np.stack(crossing(10, degrees), axis=1)
    peaks = maxima(dj.odf.stationary_points(basis(axes, 4).sum(axis=1)))[0]
    np.testing.assert_allclose(misses(peaks, axes), error, atol=0.01)


def test_a_single_fibre_has_rings_and_a_constant_no_axis():
    axes = poses(5)[:, 0]
    found = dj.odf.stationary_points(basis(axes, 4).astype(np.float32))
    assert (found.kinds[:, :4] == [Kind.MAXIMUM, Kind.RING_MAXIMUM, Kind.RING_MINIMUM, 0]).all()
    assert angle(found.axis, axes).max() < 1e-4
    # 1 + 5 P₂ + 9 P₄ is level at cos²θ = 1, 0 and 1/3.
    squares = (found.directions[:, :3] * axes[:, None]).sum(axis=-1) ** 2
    np.testing.assert_allclose(squares, np.tile([1, 0, 1 / 3], (5, 1)), atol=1e-5)
    constant = dj.odf.stationary_points(np.eye(15)[0])
    assert constant.kinds[:2].tolist() == [Kind.EVERYWHERE, Kind.ABSENT]
    assert not dj.odf.find_peaks(np.eye(45)[0]).any()
