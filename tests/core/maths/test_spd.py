"""Log-Euclidean and affine-invariant calculus against SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import phantoms
import pytest
from lowering import lower
from scipy.linalg import eigvalsh, expm, fractional_matrix_power, logm
from truth import tensors

import diffjax as dj
from diffjax.core.maths.spd import (
    exp_map,
    log_map,
    tensor_distance,
    tensor_exp,
    tensor_log,
    tensor_mean,
)

A, B = tensors([1.7e-3, 5e-4, 2e-4], 4), tensors([3e-3, 1e-3, 1e-4], 4, seed=1)
REPEATED = np.concatenate([tensors(v, 1) for v in ([1, 1, 1], [2, 0.4, 0.4], [2, 2, 0.4])])
REPEATED = np.concatenate([REPEATED, [0.7 * np.eye(3)]])


def test_exp_log_and_distances_match_scipy():
    logs = np.array([logm(a) for a in A])
    np.testing.assert_allclose(tensor_log(A), logs, atol=1e-5)
    np.testing.assert_allclose(tensor_exp(logs), A, atol=1e-8)
    expected = [np.linalg.norm(logm(a) - logm(b)) for a, b in zip(A, B)]
    np.testing.assert_allclose(tensor_distance(A, B), expected, 1e-5)
    expected = [np.linalg.norm(np.log(eigvalsh(a, b))) for a, b in zip(A, B)]
    np.testing.assert_allclose(tensor_distance(A, B, "affine-invariant"), expected, 1e-4)
    np.testing.assert_allclose(exp_map(A, log_map(A, B)), B, atol=1e-7)
    assert np.isnan(tensor_log(np.diag([1.0, 1, -1]))).all()


@pytest.mark.parametrize(("ours", "theirs"), [(tensor_log, logm), (tensor_exp, expm)])
def test_derivatives_at_repeated_eigenvalues_are_exact(ours, theirs):
    change, probe = tensors([1, -2, 0.5], 2, seed=3)
    slopes = jax.jit(jax.grad(lambda t: jnp.sum(ours(t) * probe)))(jnp.asarray(REPEATED))
    for tensor, slope in zip(REPEATED, np.asarray(slopes)):
        rise = (theirs(tensor + 1e-6 * change) - theirs(tensor - 1e-6 * change)) / 2e-6
        assert np.sum(slope * change) == pytest.approx(np.sum(rise * probe), rel=1e-4, abs=1e-5)


def test_distances_and_means_have_finite_gradients_between_equal_isotropic_tensors():
    def everything(t):
        metrics = ("log-euclidean", "affine-invariant")
        return sum(tensor_distance(t[0], t[1], m) + tensor_mean(t, None, m)[0, 0] for m in metrics)

    slope = jax.jit(jax.grad(everything))(jnp.stack([jnp.eye(3)] * 2))
    np.testing.assert_allclose(slope, [np.diag([1, 0, 0])] * 2, atol=1e-5)


def test_means_lie_on_their_geodesics():
    pairs = np.stack([A, B], axis=1)
    expected = [expm(0.3 * logm(a) + 0.7 * logm(b)) for a, b in pairs]
    np.testing.assert_allclose(tensor_mean(pairs, [3, 7]), expected, atol=1e-8)
    expected = [a @ fractional_matrix_power(np.linalg.solve(a, b), 0.7).real for a, b in pairs]
    np.testing.assert_allclose(tensor_mean(pairs, [3, 7], "affine-invariant"), expected, atol=2e-8)
    with_blank = np.concatenate([A[:1], np.zeros((1, 3, 3))])
    np.testing.assert_allclose(tensor_mean(with_blank, [1, 0]), A[0], atol=1e-8)


def test_the_affine_invariant_mean_of_far_apart_tensors_balances_them():
    far = tensors([3e-3, 1e-5, 3e-6], 4)
    mean = np.asarray(tensor_mean(far, metric="affine-invariant"), float)
    whiten = np.linalg.inv(np.linalg.cholesky(mean))
    assert np.abs(phantoms.logm(whiten @ far @ whiten.T).sum(axis=0)).max() < 5e-3


def test_the_calculus_lowers_and_names_bad_input():
    lower(lambda t: tensor_mean(t, metric="affine-invariant"), A.astype(np.float32))
    with pytest.raises(dj.InputError, match="3x3"):
        tensor_log(np.ones((5, 6)))
    with pytest.raises(dj.InputError, match="metric"):
        tensor_distance(A, B, "taxicab")
    with pytest.raises(dj.InputError, match="weights"):
        tensor_mean(A, [1, 2])
