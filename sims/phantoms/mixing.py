"""Crossings with real noise and artefacts, made by mixing a scan's single-fibre voxels.

Section 5.2.1 of Caan, "Generating fiber crossing phantoms out of experimental DWIs" (2010).
"""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import binary_erosion

from diffjax.core.checks import check_one_table, whole
from diffjax.core.errors import InputError, dims, listing
from diffjax.core.scan import Scan
from diffjax.io.files import PathLike
from diffjax.io.scans import as_scan
from diffjax.sims.phantoms.bundles import Phantom

_CANDIDATES = 2048


def mixed_crossings(
    scan: Scan | PathLike,
    tensor: Mapping[str, np.ndarray],
    *,
    count: int = 1000,
    min_fa: float = 0.6,
    fraction: float = 0.5,
    seed: int = 0,
) -> Phantom:
    """Sums of two voxels of high FA, at angles spread evenly from 0 to 90°.

    Each voxel is first scaled to the pair's mean s0, so that `fraction` is the true share of the
    first. The sum of two magnitudes is not Rician: fit it with Gaussian noise.

    The crossings fill the first axes of a single slice, by rising angle. The truth has `angle` in
    degrees, `normal`, `s0`, and for i = 1, 2: `fi`, `vi`, `fai` and the source's index `voxeli`.

    Args:
        tensor: The maps of a tensor fit of the scan: `dj.fit(dj.models.Tensor(), scan).maps`.
    """
    scan = as_scan(scan)
    if missing := [name for name in ("fa", "v1", "s0") if name not in tensor]:
        raise InputError(
            f"mixing needs the maps of a tensor fit, but {listing(missing)} is missing"
        )
    fa, v, s0 = (np.asarray(tensor[name], np.float64) for name in ("fa", "v1", "s0"))
    if fa.shape != scan.grid:
        raise InputError(f"the maps are {dims(fa.shape)} but the scan is {dims(scan.grid)}")
    check_one_table(scan.acq, "mixing")
    if count < 1 or not 0 < fraction < 1:
        raise InputError("mixing needs a count of 1 or more, and a fraction between 0 and 1")
    # An FA near 1, a dark reference or a place on the brain's rim marks noise and not a fibre.
    single = (fa > min_fa) & (fa < max(0.95, (1 + min_fa) / 2)) & np.isfinite(scan.data).all(-1)
    brain = (s0 > 0) & (True if scan.mask is None else scan.mask)
    around = np.ones([3 if size > 8 else 1 for size in scan.grid], bool)
    single &= binary_erosion(brain, around, iterations=2, border_value=1)
    if single.any():
        single &= s0 > np.median(s0[single]) / 2
    if (found := int(single.sum())) < 2:
        raise InputError(
            f"mixing needs two single-fibre voxels with an FA above {min_fa}, and the scan has "
            f"{found}: lower min_fa (--min-fa)"
        )
    places, fa, v, s0 = np.argwhere(single), fa[single], v[single], s0[single]

    rng = np.random.default_rng(whole("seed", seed, 0, 2**64))
    pairs = np.zeros((2, count), int)
    for k, wanted in enumerate((np.arange(count) + 0.5) * np.pi / (2 * count)):
        first = rng.integers(found, size=_CANDIDATES)
        second = (first + rng.integers(1, found, size=_CANDIDATES)) % found
        angles = np.arccos(np.minimum(np.abs((v[first] * v[second]).sum(axis=1)), 1))
        best = np.abs(angles - wanted).argmin()
        pairs[:, k] = first[best], second[best]

    shares, level = np.array([[fraction], [1 - fraction]]), s0[pairs].mean(axis=0)
    sources = np.stack([scan.data[tuple(places[index].T)] for index in pairs])
    data = ((shares * level / s0[pairs])[..., None] * sources).sum(axis=0)
    normal = np.cross(*v[pairs])
    sine = np.linalg.norm(normal, axis=1)
    truth = {
        "angle": np.degrees(np.arctan2(sine, np.abs(v[pairs].prod(axis=0).sum(axis=1)))),
        "normal": normal / np.maximum(sine, 1e-30)[:, None],
        "s0": level,
    }
    for i, (index, share) in enumerate(zip(pairs, shares), 1):
        truth |= {f"f{i}": np.repeat(share, count), f"v{i}": v[index], f"fa{i}": fa[index]}
        truth[f"voxel{i}"] = places[index]
    # As near a square as the count allows, since a NIfTI-1 axis ends at 32,767.
    columns = max(k for k in range(1, int(count**0.5) + 1) if count % k == 0)
    grid = (count // columns, columns, 1)
    mixed = data.reshape(*grid, -1).astype(np.float32)
    return Phantom(
        Scan(mixed, scan.acq, scan.affine, np.ones(grid, bool)),
        {name: value.reshape(*grid, *value.shape[1:]) for name, value in truth.items()},
        {"source": dict(scan.files), "min_fa": min_fa, "single_fibre_voxels": found, "seed": seed},
    )
