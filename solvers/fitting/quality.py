"""Checks of a scan that need a fit: its noise, odd volumes, and the axes of its table."""

import dataclasses
import itertools
import logging
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from diffjax.core.errors import DiffjaxWarning, InputError, warn
from diffjax.core.scan import Scan
from diffjax.core.status import Status
from diffjax.io.files import PathLike
from diffjax.io.frames import parse_axes, to_world
from diffjax.io.scans import as_scan
from diffjax.models import Tensor
from diffjax.solvers.fitting.fit import fit
from diffjax.solvers.results.result import Fit

# Reversing all three components changes no axis, so 24 arrangements are all there are.
_ARRANGEMENTS = [
    ",".join("-" * (place == flip) + axis for place, axis in enumerate(order))
    for order in itertools.permutations("xyz")
    for flip in (None, 0, 1, 2)
]
# A difference in coherence counts if it is this many standard errors, and this share of it.
_ERRORS, _SHARE = 5, 0.01


class Coherence(NamedTuple):
    """How well fibres continue into their neighbours under each arrangement of the table.

    Attributes:
        scores: By arrangement, as the `axes` option writes it; "x,y,z" is the table as given.
        plausible: The arrangements that are not clearly worse than the best, the best first.
    """

    scores: dict[str, float]
    plausible: list[str]

    def describe(self) -> str:
        if not self.scores or len(self.plausible) > 4:
            return "cannot tell: too few coherent fibres run in differing directions"
        best, given = self.plausible[0], self.scores["x,y,z"]
        if "x,y,z" not in self.plausible:
            others = "".join(f" or {name}" for name in self.plausible[1:])
            return (
                f"SUSPECT: fibre coherence is {given:.2f} as given, but {self.scores[best]:.2f} "
                f"with --axes={best}{others}"
            )
        if rivals := [name for name in self.plausible if name != "x,y,z"]:
            return f"consistent, but these data cannot tell x,y,z from {' or '.join(rivals)}"
        second = sorted(self.scores.values())[-2]
        return (
            f"as given is the best of 24 (fibre coherence {given:.2f}; the next has {second:.2f})"
        )


class Quality(NamedTuple):
    """What `check_scan` found.

    Attributes:
        snr: The median S0 over sigma.
        suspects: What is odd about each suspicious volume, by its number.
    """

    fit: Fit
    snr: float
    suspects: dict[int, str]
    coherence: Coherence


def check_scan(scan: Scan | PathLike) -> Quality:
    """Fit a tensor to the scan, and see what disagrees with it. Nothing is changed."""
    scan = as_scan(scan)
    # Beyond this b a tensor's own misfit would pass for noise.
    used = scan.acq.nominal_bvals <= 1600
    used |= not _supports_tensor(scan, used)
    part = dataclasses.replace(scan, data=scan.data[..., used], acq=scan.acq[used])
    suspects: dict[int, str] = {}
    # One gross outlier bends the tensors enough to hide the others, so fit again without it.
    for _ in range(4):
        tensor = _quiet_fit(part)
        known, suspects = suspects, _suspects(scan, tensor)
        outliers = np.isin(np.flatnonzero(used), list(suspects)) & ~part.acq.is_b0
        if suspects.keys() <= known.keys() or not 0 < outliers.sum() <= (used.sum() - 7) / 3:
            break
        part = dataclasses.replace(part, data=scan.data[..., used], mask=tensor.mask)
        part.data[..., outliers] = np.nan
    # The earlier fits' doubts may be due to the very volumes that were then left out.
    for doubt in tensor.run.warnings:
        warn(doubt)
    snr = float(np.nanmedian(tensor.estimate.params["s0"] / tensor._rows("sigma")))
    return Quality(tensor, snr, suspects, _coherence(scan, tensor))


def _quiet_fit(scan: Scan) -> Fit:
    logger = logging.getLogger("diffjax")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings(action="ignore", category=DiffjaxWarning):
            return fit(Tensor(), scan, method="wls", progress=False)
    finally:
        logger.disabled = was_disabled


def _supports_tensor(scan: Scan, volumes: np.ndarray) -> bool:
    try:
        return volumes.sum() >= 20 and not Tensor().check(scan.acq[volumes])
    except InputError:
        return False


def _suspects(scan: Scan, tensor: Fit) -> dict[int, str]:
    """Volumes, or single slices of them, whose intensity is out of line with their shell's.

    Each slice's mean is first divided by the tensor's prediction, so that a direction along the
    fibres does not count as dark.
    """
    index = np.nonzero(tensor.mask & (tensor.maps["s0"] > 0))
    index = tuple(axis[:: len(axis) // 200_000 + 1] for axis in index)
    six = tensor.maps["tensor"][index][:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    s0, floor = tensor.maps["s0"][index], tensor.noise.channels * tensor.sigma_map[index] ** 2
    ratios, found = [], {}
    filled = np.bincount(index[2]) >= 100
    for volume, row in enumerate(np.asarray(scan.acq.b_matrix)):
        measured = scan.data[(*index, volume)]
        if (missing := ~np.isfinite(measured)).mean() > 0.01:
            found[volume] = f"{missing.mean():.0%} of its voxels are not finite"
        expected = np.where(missing, 0, np.sqrt((s0 * np.exp(-six @ row)) ** 2 + floor))
        seen, due = (np.bincount(index[2], np.where(missing, 0, a)) for a in (measured, expected))
        ratios.append(
            np.append(seen.sum(), seen[filled]) / (np.append(due.sum(), due[filled]) + 1e-30)
        )

    ratio, slices = np.array(ratios), np.flatnonzero(filled)
    for shell in scan.acq.shells:
        rows = ratio[shell.volumes]
        typical = np.median(rows, axis=0) if len(rows) > 2 else np.ones(rows.shape[1])
        if len(rows) <= 2 and shell.b > 1600:
            continue
        change = rows / np.maximum(typical, 1e-6) - 1
        spread = 1.4826 * np.median(np.abs(change), axis=0) * (len(rows) > 2)
        for volume, row in zip(shell.volumes, change):
            odd = np.abs(row) > np.maximum(6 * spread, 0.12)
            if odd[0]:
                found.setdefault(int(volume), f"{row[0]:+.0%} in intensity for b = {shell.b:.0f}")
            elif (odd := odd[1:] & (np.abs(row[1:]) > 0.2)).any():
                worst = np.abs(row[1:] * odd).argmax()
                more = f", and {odd.sum() - 1} more slices" if odd.sum() > 1 else ""
                found.setdefault(
                    int(volume), f"{row[1 + worst]:+.0%} in slice {slices[worst]}{more}"
                )
    return dict(sorted(found.items()))


def _coherence(scan: Scan, tensor: Fit) -> Coherence:
    """Step along each fibre, and see whether the tensor there points the same way.

    Rearranging the table turns every tensor alike, so it leaves their agreement as it is and
    changes only where a step leads. One fit therefore serves all 24 arrangements.
    """
    fa, v1 = (np.nan_to_num(tensor.maps[name]) for name in ("fa", "v1"))
    fa = np.where(tensor.status & Status.AT_LIMIT == 0, fa, 0)
    chosen = np.argwhere(fa > max(0.25, np.percentile(fa[tensor.mask], 70)))
    chosen = chosen[:: len(chosen) // 8000 + 1]
    if len(chosen) < 100:
        return Coherence({}, [])
    axis = v1[tuple(chosen.T)]
    pairs = list(itertools.combinations_with_replacement(range(3), 2))
    field = [fa * (v1[..., i] * v1[..., j] - (i == j) / 3) for i, j in pairs]
    frame, to_voxels = to_world(scan.table_frame, scan.affine), np.linalg.inv(scan.affine[:3, :3])
    reach = 1.5 * np.prod(scan.voxel_size) ** (1 / 3)

    def agreement(name: str) -> Float[np.ndarray, " voxel"]:
        step = reach * axis @ (to_voxels @ frame @ parse_axes(name) @ frame.T).T
        # In a thin slab a step through the slices would leave the image, whichever way it went.
        step[:, np.array(scan.grid) < 4] = 0
        total = np.zeros(len(chosen))
        for place, ((i, j), part) in itertools.product(
            (chosen + step, chosen - step), zip(pairs, field)
        ):
            there = ndimage.map_coordinates(part, place.T, order=1, mode="nearest")
            total += (1 + (i != j)) * axis[:, i] * axis[:, j] * there
        return total

    each = {name: agreement(name) for name in _ARRANGEMENTS}
    own = 4 / 3 * fa[tuple(chosen.T)].mean()
    scores = {name: float(values.mean() / own) for name, values in each.items()}
    ranked = sorted(scores, key=lambda name: -scores[name])

    def is_close(name: str) -> bool:
        gap = (each[ranked[0]] - each[name]) / own
        return gap.mean() <= max(_ERRORS * gap.std() / len(gap) ** 0.5, _SHARE * scores[ranked[0]])

    return Coherence(scores, list(filter(is_close, ranked)))
