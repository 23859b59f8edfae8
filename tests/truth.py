"""Tables, signals and likelihoods in plain NumPy, independent of the code under test."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import i0e

import diffjax as dj
from diffjax.core.maths.sphere import hemisphere


def geodesic92():
    """The icosahedron with each edge cut in three: Caan's 92 directions."""
    phi = (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b * phi], k) for a in (1, -1) for b in (1, -1) for k in range(3)]
    faces = [
        face
        for face in itertools.combinations(corners, 3)
        if all(np.linalg.norm(p - q) < 2.1 for p, q in itertools.combinations(face, 2))
    ]
    weights = [w for w in itertools.product(range(4), repeat=3) if sum(w) == 3]
    points = np.unique(np.round([np.dot(w, face) for face in faces for w in weights], 9), axis=0)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def table(references, *shells):
    """An acquisition from (b, directions) pairs."""
    bvals = np.concatenate([np.zeros(references), *(np.full(len(g), b) for b, g in shells)])
    return dj.Acquisition(
        bvals, np.concatenate([np.zeros((references, 3)), *(g for _, g in shells)])
    )


# Each new length of table costs a compilation, so tests share these two where they can.
ONE_SHELL = table(6, (1000, hemisphere(64)))
TWO_SHELLS = table(6, (1000, geodesic92()), (3000, geodesic92()))


def poses(count, seed=0):
    return Rotation.random(count, np.random.default_rng(seed)).as_matrix()


def tensors(values, count, seed=0):
    """Tensors with these eigenvalues in random poses."""
    rotation = poses(count, seed)
    return rotation * np.asarray(values) @ rotation.transpose(0, 2, 1)


def tensor_signal(tensor, acq):
    return np.exp(-acq.bvals * np.einsum("ni,...ij,nj->...n", acq.bvecs, tensor, acq.bvecs))


def zeppelin(acq, ad, rd, axis):
    return np.exp(-acq.bvals * (rd + (ad - rd) * (axis @ acq.bvecs.T) ** 2))


def crossing(count, degrees, seed=0):
    """Pairs of axes at this angle, in random poses."""
    pose, turn = poses(count, seed), np.radians(degrees)
    return pose[:, 0], np.cos(turn) * pose[:, 0] + np.sin(turn) * pose[:, 1]


def dual_signal(acq, v1, v2, ad=1.4e-3, rd1=4e-4, rd2=3e-4, f1=0.4, f_iso=0.15):
    """By default the tissue of Caan's Table 7.1."""
    fibres = f1 * zeppelin(acq, ad, rd1, v1) + (1 - f1 - f_iso) * zeppelin(acq, ad, rd2, v2)
    return fibres + f_iso * np.exp(-3e-3 * acq.bvals)


def magnitude(signal, sigma, seed=0, coils=1):
    """Rician noise, or with more coils non-central chi."""
    noise = sigma * np.random.default_rng(seed).standard_normal((2 * coils, *np.shape(signal)))
    noise[0] += signal
    return np.sqrt((noise**2).sum(axis=0))


def rician_loss(measured, signal, sigma):
    """−ln likelihood over the last axis, less the terms without the signal."""
    z = measured * signal / sigma**2
    return ((measured - signal) ** 2 / (2 * sigma**2) - np.log(i0e(z))).sum(axis=-1)


def fa_of(*values):
    values = np.array(values)
    return np.sqrt(
        1.5 * ((values - values.mean(axis=0)) ** 2).sum(axis=0) / (values**2).sum(axis=0)
    )


def angle(a, b):
    """Between unit axes, in degrees."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.abs((a * b).sum(-1))))
