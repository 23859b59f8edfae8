"""Landman, Bazin and Prince (2008), "Tensor interpolation by ... anisotropy and rotation"."""

import jax
import numpy as np
import pytest
from phantoms import prolate
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from truth import angle, fa_of, poses, tensors

from diffjax.imaging import clear, clear_mean, interpolate_tensors


def contrasts(values):
    return np.stack([fa_of(*values.T), values.sum(axis=-1), values.prod(axis=-1)], axis=-1)


def wanted(values, weights):
    """Equation 5."""
    each = contrasts(np.asarray(values, float))
    return np.c_[weights @ each[:, :2], np.exp(weights @ np.log(each[:, 2]))]


def along(a, b, method="clear", count=11):
    shares = np.linspace(0, 1, count)
    found = interpolate_tensors(np.stack([a, b]), shares[:, None], method=method)
    return np.stack([1 - shares, shares], axis=1), found.astype(float)


def test_fa_and_trace_are_linear_and_the_determinant_geometric_where_that_is_feasible():
    values = 1e-3 * np.array([[1.7, 0.7, 0.2], [1.5, 0.8, 0.3]])
    weights, found = along(tensors(values[0], 1)[0], tensors(values[1], 1, seed=1)[0])
    np.testing.assert_allclose(contrasts(np.linalg.eigvalsh(found)), wanted(values, weights), 2e-5)


def test_between_rotated_copies_only_clear_keeps_the_eigenvalues():
    ends = prolate(np.array([[1.0, 0, 0], [0.5, 0.75**0.5, 0]]))
    values, vectors = np.linalg.eigh(along(*ends)[1])
    np.testing.assert_allclose(values, [[4e-4, 4e-4, 1.7e-3]] * 11, 2e-5)
    assert angle(vectors[5, :, 2], [0.75**0.5, 0.5, 0]) < 0.01
    for method in ("euclidean", "log-euclidean"):
        assert fa_of(*np.linalg.eigvalsh(along(*ends, method)[1][5])) < fa_of(17, 4, 4) - 0.1


def test_the_second_axis_is_interpolated_too():
    base, half = (
        np.diag([1.7e-3, 8e-4, 2e-4]),
        Rotation.from_euler("x", 35, degrees=True).as_matrix(),
    )
    middle = along(base, half @ half @ base @ half.T @ half.T)[1][5]
    np.testing.assert_allclose(middle, half @ base @ half.T, atol=2e-8)


@pytest.mark.parametrize("other", [(0.8, 0.7, 0.7), (3, 3, 3), (1.2, 1.2, 0.1), (2, 0.05, 0.05)])
def test_infeasible_contrasts_are_projected_as_well_as_by_the_simplex_search(other):
    values = np.array([(1.7, 0.3, 0.3), other])
    weights, found = along(np.diag(values[0]), np.diag(values[1]))
    for target, ours in zip(wanted(values, weights)[1:-1:2], np.linalg.eigvalsh(found)[1:-1:2]):

        def mismatch(logs, target=target):
            return np.sum((1 - contrasts(np.exp(logs)) / target) ** 2)

        options = {"xatol": 1e-7, "fatol": 1e-12}
        best = minimize(mismatch, np.log([1.5, 0.7, 0.4]), method="Nelder-Mead", options=options)
        assert ours.min() > 0
        assert mismatch(np.log(ours)) < 1.001 * best.fun + 1e-8


def test_neither_the_signs_of_the_axes_nor_the_frame_nor_the_order_matter():
    stack, weights = tensors([1.7e-3, 6e-4, 2e-4], 8), np.arange(1, 9) / 36
    mean, turn = clear_mean(stack, weights), poses(1, seed=5)[0]
    turned = clear_mean((turn @ stack @ turn.T)[::-1], weights[::-1])
    np.testing.assert_allclose(turned, turn @ mean @ turn.T, atol=5e-8)
    parts = np.array(jax.jit(jax.vmap(clear.describe))(stack))
    parts[::2, 3:6] *= -1
    parts[::3, 6:9] *= -1
    np.testing.assert_allclose(jax.jit(clear.blend)(parts, weights), mean, atol=5e-8)
