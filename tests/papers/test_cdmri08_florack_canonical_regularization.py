"""Florack and Balmashnova, "Two canonical representations for regularized high angular
resolution diffusion imaging" (2008)."""

import itertools

import numpy as np
from crossings import misses, pair_signal, sphere_rule
from truth import ONE_SHELL, magnitude

import diffjax as dj

SH = np.random.default_rng(0).standard_normal(28)
POINTS, WEIGHTS = sphere_rule(8)


def full(elements, rank):
    place = {tuple(p): i for i, p in enumerate(dj.odf.tensor_powers(rank))}
    indices = itertools.product(range(3), repeat=rank)
    return np.reshape(
        [elements[place[tuple(map(i.count, range(3)))]] for i in indices], (3,) * rank
    )


def contract(tensor, x):
    for _ in range(tensor.ndim):
        tensor = tensor @ x
    return tensor


def test_a_quadratic_form_gives_equations_23_to_25():
    a = np.array([[3, 1, 0.5], [1, 2, -0.4], [0.5, -0.4, 1]])
    values = np.einsum("pi,ij,pj->p", POINTS, a, POINTS)
    sh = dj.odf.amplitudes(np.eye(15), POINTS) @ (WEIGHTS * values)
    mean, second, fourth = dj.odf.to_traceless(sh)
    np.testing.assert_allclose(mean, 2)
    np.testing.assert_allclose(full(second, 2), a - 2 * np.eye(3), atol=1e-12)
    np.testing.assert_allclose(fourth, 0, atol=1e-12)
    np.testing.assert_allclose(full(dj.odf.to_homogeneous(sh[:6]), 2), a, atol=1e-12)


def test_the_three_forms_are_one_function_and_the_tensors_are_traceless():
    parts = dj.odf.to_traceless(SH)
    tensors = [full(part, 2 * k) for k, part in enumerate(parts)]
    single = full(dj.odf.to_homogeneous(SH), 6)
    for x, value in zip(POINTS[::9], dj.odf.amplitudes(SH, POINTS[::9])):
        np.testing.assert_allclose(
            [sum(contract(t, x) for t in tensors), contract(single, x)], value
        )
    assert all(np.abs(np.trace(t)).max() < 1e-11 for t in tensors[1:])
    np.testing.assert_allclose(dj.odf.from_traceless(parts), SH)
    np.testing.assert_allclose(dj.odf.from_homogeneous(dj.odf.to_homogeneous(SH)), SH)
    np.testing.assert_allclose(dj.odf.to_traceless(SH[:15])[2], parts[2])


def test_theorem_2_and_the_limits_of_the_heat_filter():
    damped = dj.odf.to_traceless(dj.odf.smooth(SH, 0.03))
    for k, before, after in zip((0, 2, 4, 6), dj.odf.to_traceless(SH), damped):
        np.testing.assert_allclose(after, np.exp(-k * (k + 1) * 0.03) * before, atol=1e-12)
    twice = dj.odf.smooth(dj.odf.smooth(SH, 0.01), 0.02)
    np.testing.assert_allclose(twice, dj.odf.smooth(SH, 0.03))
    mean = dj.odf.amplitudes(SH, POINTS) @ WEIGHTS / (4 * np.pi)
    np.testing.assert_allclose(dj.odf.amplitudes(dj.odf.smooth(SH, 50), POINTS), mean)


def test_the_tikhonov_filters():
    s, weights = np.polynomial.laguerre.laggauss(40)
    mixed = sum(w * dj.odf.smooth(SH, 0.02 * one) for one, w in zip(s, weights))
    np.testing.assert_allclose(dj.odf.smooth(SH, 0.02, "first-order"), mixed)
    gains = dj.odf.smooth(SH, 0.01, "second-order") / SH
    np.testing.assert_allclose(gains[[0, 1, 6, 15]], 1 / np.array([1, 1.36, 5, 18.64]))


def test_smoothing_brings_a_noisy_right_angle_out():
    signals, axes = pair_signal(100, 90)
    noisy = magnitude(signals, 0.04)
    raw, smooth = (dj.odf.csa(noisy, ONE_SHELL, smoothness=0, smooth=t) for t in (0, 0.07))
    assert misses(smooth.peaks[:, :2], axes).mean() < 0.6 * misses(raw.peaks[:, :2], axes).mean()
    np.testing.assert_allclose(smooth.sh, dj.odf.smooth(raw.sh, 0.07), atol=1e-5)
