import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dipy.reconst import dti
from truth import tensors

from diffjax.core.maths.measures import tensor_maps
from diffjax.core.maths.numerics import solve_positive
from diffjax.core.maths.tensor import eigh

SPECTRA = [
    (1.7, 0.6, 0.2),
    (1.7, 0.3, 0.3),
    (1, 1, 0.2),
    (1, 1, 1),
    (1.0001, 1, 0.9999),
    (1, 0.30001, 0.3),
    (1, 0, 0),
    (0, 0, 0),
    (1, -0.2, -2),
]


@pytest.mark.parametrize(("x64", "tolerance"), [(False, 2e-9), (True, 1e-17)])
def test_eigensystem_keeps_full_precision_at_close_eigenvalues(x64, tolerance):
    spectra = 1e-3 * np.array(SPECTRA)
    batch = np.array([[*tensors(s, 200), np.diag(s), np.diag(s[::-1])] for s in spectra])
    with jax.enable_x64(x64):
        values, vectors = map(np.asarray, jax.jit(eigh)(jnp.asarray(batch)))
    assert np.abs(values - spectra[:, None]).max() < tolerance
    assert np.abs(vectors * values[..., None, :] @ vectors.mT - batch).max() < 2 * tolerance
    assert np.abs(vectors @ vectors.mT - np.eye(3)).max() < 1e3 * tolerance


def test_measures_match_dipy():
    spectra = np.sort(np.random.default_rng(0).uniform(1e-4, 2e-3, (100, 3)))[:, ::-1]
    batch = tensors(spectra[:, None], 100)
    maps = jax.jit(tensor_maps)(batch)
    expected = {
        "fa": dti.fractional_anisotropy(spectra),
        "md": dti.mean_diffusivity(spectra),
        "ad": dti.axial_diffusivity(spectra),
        "rd": dti.radial_diffusivity(spectra),
        "mode": dti.mode(batch),
        "cl": dti.linearity(spectra),
        "cp": dti.planarity(spectra),
        "cs": dti.sphericity(spectra),
        "ga": dti.geodesic_anisotropy(spectra),
        "ra": spectra.std(axis=1) / spectra.mean(axis=1),
        "vr": np.linalg.det(batch) / spectra.mean(axis=1) ** 3,
        "colour_fa": dti.color_fa(
            dti.fractional_anisotropy(spectra), dti.decompose_tensor(batch)[1]
        ),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(maps[name], value, atol=1e-4 * np.abs(value).max(), err_msg=name)


def test_derivatives_are_finite_everywhere_and_match_differences():
    with jax.enable_x64(True):
        maps, slopes = jax.jit(tensor_maps), jax.jit(jax.jacrev(tensor_maps))
        for spectrum in SPECTRA[:-1]:
            assert all(np.isfinite(s).all() for s in slopes(1e-3 * np.diag(spectrum)).values())
        tensor, change = tensors([1.7e-3, 6e-4, 2e-4], 1)[0], tensors([1e-9, -2e-9, 0], 1, 1)[0]
        for name, slope in slopes(tensor).items():
            difference = (maps(tensor + change)[name] - maps(tensor - change)[name]) / 2
            np.testing.assert_allclose((slope * change).sum((-1, -2)), difference, rtol=1e-5)


def test_small_solve_matches_lapack():
    a = np.random.default_rng(0).normal(size=(8, 20))
    expected = np.linalg.solve(a @ a.T, a[:, :2])
    np.testing.assert_allclose(solve_positive(jnp.asarray(a @ a.T), a[:, :2]), expected, atol=1e-5)
