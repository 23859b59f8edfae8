"""Synthetic cohorts for the group statistics."""

import numpy as np
from scipy import ndimage, optimize, stats

import diffjax as dj

AFFINE = np.array([[-2, 0.2, 0, 20], [0.2, 2, 0, -10], [0, 0, 3, 5], [0, 0, 0, 1]])


def labels(controls=12, patients=12):
    return np.array(["control"] * controls + ["patient"] * patients)


def smooth_noise(rng, shape, width=1.0):
    """Fields of unit variance, with the subjects first."""
    noise = ndimage.gaussian_filter(
        rng.normal(size=shape), width, mode="wrap", axes=range(1, len(shape))
    )
    return noise / noise.std()


def write_cohort(folder, maps, affine=AFFINE, **columns):
    """Maps as NIfTI files, and the table that lists them."""
    names = [f"s{k:02}" for k in range(len(maps))]
    for name, image in zip(names, maps):
        dj.io.write_image(folder / f"{name}.nii.gz", image, affine)
    columns = {"subject": names, **columns, "fa": [f"{name}.nii.gz" for name in names]}
    rows = [list(columns), *zip(*columns.values())]
    (folder / "subjects.csv").write_text("".join(",".join(map(str, r)) + "\n" for r in rows))
    return folder / "subjects.csv"


def at_most_nominal(p, alpha=0.05):
    """Whether independent null p-values reject no more often than chance allows, at 0.1%."""
    return np.sum(np.asarray(p) <= alpha) <= stats.binom.isf(1e-3, np.size(p), alpha)


def nominal(p, alpha=0.05):
    """As often as the level says: neither more nor less."""
    enough = np.sum(np.asarray(p) <= alpha) >= stats.binom.ppf(1e-3, np.size(p), alpha)
    return enough and at_most_nominal(p, alpha)


def twin_values(rng, a2, c2, pairs=(22, 23), places=1):
    """A table of MZ and then DZ pairs, and their values of unit variance."""
    rows = []
    for count, share in zip(pairs, (1, 0.5)):
        r = share * np.asarray(a2) + c2
        common, own = rng.normal(size=(count, 1, places)), rng.normal(size=(count, 2, places))
        rows.append((np.sqrt(r) * common + np.sqrt(1 - r) * own).reshape(2 * count, places))
    table = {
        "pair": np.repeat(np.arange(sum(pairs)), 2),
        "zygosity": np.repeat(["MZ", "DZ"], 2 * np.array(pairs)),
    }
    return table, np.concatenate(rows)


def ace_by_scipy(mz, dz, pairs, model="ace", starts=1):
    """The least χ², by BFGS on the paths a, c and e, with the matrices as they are printed."""
    free = np.array([letter in model for letter in "ace"])

    def chi2(paths):
        a, c, e = (paths * free) ** 2
        total = 0
        for sample, count, kinship in zip((mz, dz), pairs, (1, 0.5)):
            ratio = np.linalg.solve(np.where(np.eye(2), a + c + e, kinship * a + c), sample)
            total += (count - 1) * (np.trace(ratio) - np.linalg.slogdet(ratio)[1] - 2)
        return total

    first = np.sqrt(np.trace(mz + dz) / 4 * np.array([[3, 3, 3], [8, 1, 0.2], [0.5, 0.5, 8]]) / 9)
    return min(optimize.minimize(chi2, start).fun for start in first[:starts])
