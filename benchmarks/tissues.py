"""Tissues, their signals and their maps in plain NumPy. Diffusivities are in µm²/ms."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import gammaln, hyp1f1

_PAIRS = np.array([(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)])
_WORDS = "xxxx yyyy zzzz xxxy xxxz xyyy xzzz yyyz yzzz xxyy xxzz yyzz xxyz xyyz xyzz"
_FOURS = np.array([["xyz".index(axis) for axis in word] for word in _WORDS.split()])


def spiral(count):
    z, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    return np.c_[np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]


def gradients(*groups):
    """b-values and directions, from pairs of b and count."""
    b = np.concatenate([np.full(count, b, float) for b, count in groups])
    return b, np.concatenate([spiral(count) * (b > 0) for b, count in groups])


def powers(g, indices):
    copies = [len(set(itertools.permutations(row))) for row in indices.tolist()]
    return g[..., indices].prod(axis=-1) * copies


def six(tensor):
    return tensor[..., _PAIRS[:, 0], _PAIRS[:, 1]]


def cigar(along, across, degrees=0):
    axis = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])
    return across * np.eye(3) + (along - across) * np.outer(axis, axis)


# Each is a mixture of Gaussian pools, whose mean is D and whose variance gives W.
TISSUES = {
    "fluid": [(1, cigar(3, 3))],
    "grey matter": [(0.5, cigar(0.5, 0.35)), (0.5, cigar(1.28, 1.16))],  # FA 0.10
    "white matter": [(0.45, cigar(1.3, 0.02)), (0.55, cigar(2, 0.7))],  # FA 0.73
    "corpus callosum": [(0.55, cigar(1.5, 0)), (0.45, cigar(2.2, 0.55))],  # FA 0.85
    "crossing": [
        *((0.22, cigar(1.3, 0.05, turn)) for turn in (0, 70)),
        *((0.28, cigar(2, 0.7, turn)) for turn in (0, 70)),
    ],
    "stroke": [(0.6, cigar(0.35, 0.08)), (0.4, cigar(1.05, 0.6))],  # MD 0.40
    "oedema": [(0.3, cigar(1.2, 0.5)), (0.7, cigar(2.1, 1.55))],  # MD 1.43
    "fixed tissue": [(0.45, cigar(0.33, 0.005)), (0.55, cigar(0.5, 0.16))],  # MD 0.20
}


def posed(name, poses):
    """The six elements of D and the 15 of MD²·W, for a tissue in these poses."""
    shares, pools = (np.array(part) for part in zip(*TISSUES[name]))
    each = six(poses @ pools[:, None] @ poses.mT)
    d, axes = np.tensordot(shares, each, 1), spiral(100)
    variance = np.tensordot(shares, ((each - d) @ powers(axes, _PAIRS).T) ** 2, 1)
    return d, 3 * variance @ np.linalg.pinv(powers(axes, _FOURS)).T


def draw(name, count, rng):
    return posed(name, Rotation.random(count, rng).as_matrix())


def bent_bundle(shape):
    """D and MD²·W of white matter that curves within grey matter, and the ellipsoid they fill."""
    x, y, z = (np.indices(shape).T / np.subtract(shape, 1) * 2 - 1).T.reshape(3, -1)
    poses = Rotation.from_euler("z", np.arctan2(y + 1.5, x)[:, None] + np.pi / 2).as_matrix()
    is_white = (np.abs(np.hypot(x, y + 1.5) - 1.4) < 0.35)[:, None]
    both = zip(posed("white matter", poses), posed("grey matter", poses))
    return *(np.where(is_white, *pair) for pair in both), (x * x + y * y + z * z < 0.85).reshape(
        shape
    )


def signal(acq, d, v=None):
    b = acq.bvals / 1e3
    second = 0 if v is None else b * b / 6 * (v @ powers(acq.bvecs, _FOURS).T)
    return np.exp(second - b * (d @ powers(acq.bvecs, _PAIRS).T))


def water(acq):
    return np.exp(-3e-3 * acq.bvals)


def two_fibres(acq, degrees, count, rng):
    """Signals of two unequal fibres and free water, and the dual tensor's true maps."""
    poses = Rotation.random(count, rng).as_matrix()
    first, second = (signal(acq, six(poses @ cigar(1.4, 0.35, a) @ poses.mT)) for a in (0, degrees))
    true = {"ad": 1.4, "f2": 0.35, "f_iso": 0.15, "fa1": 1.05 / np.sqrt(1.4**2 + 2 * 0.35**2)}
    return 0.5 * first + 0.35 * second + 0.15 * water(acq), true


def noddi(acq, count, rng, ndi, odi, f_iso):
    """Zhang and others (2012), by a sum over 2,000 axes."""
    axes, main = spiral(2000), Rotation.random(count, rng).as_matrix()[:, 0]
    weight = np.exp((main @ axes.T) ** 2 / np.tan(np.pi / 2 * odi))
    weight /= weight.sum(axis=1, keepdims=True)
    along = (axes @ acq.bvecs.T) ** 2
    inside = weight @ np.exp(-1.7e-3 * acq.bvals * along)
    outside = np.exp(-1.7e-3 * acq.bvals * (1 - ndi + ndi * weight @ along))
    return (1 - f_iso) * (ndi * inside + (1 - ndi) * outside) + f_iso * water(acq)


def noisy(clean, sigma, rng):
    return np.hypot(
        clean + sigma * rng.normal(size=clean.shape), sigma * rng.normal(size=clean.shape)
    )


def mean_magnitude(clean, sigma, coils):
    central = 2**0.5 * np.exp(gammaln(coils + 0.5) - gammaln(coils))
    return sigma * central * hyp1f1(-0.5, coils, -((clean / sigma) ** 2) / 2) if coils else clean


def maps(d, v=None):
    """The usual maps. Each apparent kurtosis is held to −3/7 to 10 before a mean, as in DIPY."""
    values, vectors = np.linalg.eigh(np.nan_to_num(d)[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]])
    md = values.mean(axis=1)
    fa = np.sqrt(1.5 * ((values - md[:, None]) ** 2).sum(axis=1) / (values**2).sum(axis=1))
    found = {"fa": fa, "md": md, "ad": values[:, 2], "rd": values[:, :2].mean(axis=1)}
    if v is None:
        return found

    def mean_along(g):
        rate = np.maximum(np.sum(powers(g, _PAIRS) * d[:, None], axis=-1), 1e-3)
        apparent = np.sum(powers(g, _FOURS) * v[:, None], axis=-1) / rate**2
        return np.clip(apparent, -3 / 7, 10).mean(axis=1)

    turn = np.arange(12)[:, None] * np.pi / 12
    around = np.cos(turn) * vectors[:, None, :, 0] + np.sin(turn) * vectors[:, None, :, 1]
    found["mkt"] = (v[:, :3].sum(axis=1) + 2 * v[:, 9:12].sum(axis=1)) / 5 / md**2
    along = vectors[:, None, :, 2]
    return found | {
        "mk": mean_along(spiral(150)),
        "ak": mean_along(along),
        "rk": mean_along(around),
    }
