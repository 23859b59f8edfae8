"""Leaving outliers out of a fit: single samples, and slices or volumes that lost their signal."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from diffjax.core.acquisition import Acquisition
from diffjax.core.grid import pack_bits, unpack_bits
from diffjax.core.status import NO_ESTIMATE
from diffjax.solvers.estimation import outliers
from diffjax.solvers.estimation.kernels import Estimate, misfit
from diffjax.solvers.estimation.voxels import Voxels
from diffjax.solvers.results.saving import LostPart

Rows = Int[np.ndarray, " some"]
Bits = UInt8[np.ndarray, "voxel byte"]

# A sample this many standard deviations off is left out, which costs clean data 0.4% in error.
_THRESHOLD = 3.5
# Where over this share of the samples are outliers, and the misfit of the rest is below this, a
# sample that is less far off is likely to be one too.
_COMMON, _DESCRIBES = 0.01, 1.15
_ROUNDS = 6
# A shell that the model describes badly has an outlier only where one or two are this far off.
_GROSS = 10.0
# Above this misfit, a voxel is then tried without its worst samples. They were outliers if that
# cuts the misfit to this share; cutting the tails off a poor model's residuals leaves about 0.7.
_HIDING, _PROOF = 1.5, 0.62
# A slice is lost if its median signal is off by this share, and by a standard deviation.
_LOST, _LEAST_VOXELS, _CHECKED = 0.15, 20, 100


class Passes(NamedTuple):
    """What rejection needs of a fit.

    Attributes:
        fit: Fits these rows, without the samples that the bits mark.
        compare: For rows and their parameters: the samples, their means and standard deviations.
    """

    fit: Callable[[Rows, Bits], Estimate]
    compare: Callable[[Rows, Any], tuple[np.ndarray, ...]]


def without_outliers(
    voxels: Voxels, rows: Rows, first: Estimate, passes: Passes
) -> tuple[Estimate, Bits, list[LostPart]]:
    """The fit of these rows once their outliers are left out, those outliers, and the lost parts.

    Each round leaves out a voxel's worst samples and fits it again, which shows the next worst.
    """
    n, is_b0 = len(voxels.acq), voxels.acq.is_b0
    bits = np.zeros((len(rows), -(-n // 8)), np.uint8)
    estimate, suspects = first._replace(suspects=None), first.suspects
    assert suspects is not None
    status, not_positive = first.status.copy(), first.not_positive.copy()
    threshold, lost, count, poor = _THRESHOLD, [], 0, _poorly_described(voxels.acq, suspects)

    def leave_out(some: Rows, marks: Bool[np.ndarray, "some n"], most: Any = np.inf) -> int:
        """Fit again without these samples, where enough others remain. Returns their number.

        The new fit is kept where its misfit is at most `most`.
        """
        old = unpack_bits(bits[some], n)
        marks &= ~old
        # If half of the b0 volumes seem wrong, it may as well be the other half.
        marks[:, is_b0] &= (2 * (marks | old)[:, is_b0].sum(axis=1) < is_b0.sum())[:, None]
        number = marks.sum(axis=1)
        chosen = (number > 0) & (number < estimate.freedom[some])
        chosen &= estimate.status[some] & NO_ESTIMATE == 0
        suspects[some, 0] = 0
        if not chosen.any():
            return 0
        some, new = some[chosen], pack_bits((marks | old)[chosen])
        again = passes.fit(rows[some], new)
        limit = np.broadcast_to(most, chosen.shape)[chosen]
        good = (again.status & NO_ESTIMATE == 0) & (misfit(again.scatter, again.freedom) <= limit)
        bits[some[good]] = new[good]
        for whole, part in zip(jax.tree.leaves(first), jax.tree.leaves(again)):
            whole[some[good]] = part[good]
        return int(number[chosen][good].sum())

    for number in range(_ROUNDS):
        looks = number == 0 or (number == 2 and count > 0.002 * len(rows) * n)
        if looks and (found := list(_lost_parts(voxels, rows, first, bits, passes))):
            marks = np.zeros((len(rows), n), bool)
            for part, members in found:
                marks[members, part.volume] = True
            some = np.flatnonzero(marks.any(axis=1))
            count += leave_out(some, marks[some])
            lost += [part for part, members in found if _is_out(bits[members], part.volume).any()]
        if number == 2 and count > max(_COMMON * len(rows) * n, 50):
            describes = np.median(misfit(estimate.scatter, estimate.freedom)) < _DESCRIBES
            threshold = outliers.LEAST if describes else threshold
        is_tried = is_clear = suspects[:, 0] > threshold**2
        most = np.full(len(rows), np.inf)
        # Several outliers in one voxel hide each other, and pass for a poor model.
        if threshold < _THRESHOLD and number < 4:
            size = misfit(estimate.scatter, estimate.freedom)
            is_tried = is_clear | (size > _HIDING) & (suspects[:, 0] != 0)
            most[~is_clear] = _PROOF * size[~is_clear]
        some = np.flatnonzero(is_tried)
        marks = outliers.named(suspects[some], n)
        is_gross = (suspects[some, 0] > _GROSS**2) & (marks.sum(axis=1) < 3)
        sure = ~marks[:, poor].any(axis=1) | is_gross | (suspects[some, 0] > outliers.CERTAIN / 2)
        if not sure.any() and number >= 2:
            break
        count += leave_out(some[sure], marks[sure], most[some[sure]])
    return estimate.screened_as(status, not_positive), bits, lost


def _poorly_described(
    acq: Acquisition, suspects: Float[np.ndarray, "voxel length"]
) -> Bool[np.ndarray, " n"]:
    """The shells in which most volumes are suspected far more often than in the other shells.

    Accidents strike single volumes. A whole shell is off because of the model, or of pulsation.
    """
    rate = outliers.named(suspects[:: len(suspects) // 5000 + 1], len(acq)).mean(axis=0)
    poor = np.zeros(len(acq), bool)
    for _, volumes in acq.shells:
        if 2 < len(volumes) < len(acq) / 2:
            usual = np.median(np.delete(rate, volumes))
            poor[volumes] = np.median(rate[volumes]) > 4 * usual + 0.01 + 3 / len(suspects)
    return poor


def _is_out(bits: Bits, volume: int) -> Bool[np.ndarray, " voxel"]:
    return bits[:, volume // 8] >> volume % 8 & 1 > 0


def _lost_parts(
    voxels: Voxels, rows: Rows, estimate: Estimate, bits: Bits, passes: Passes
) -> Iterator[tuple[LostPart, Rows]]:
    """Whole volumes, and then slices across each axis, whose signal is far off; with their voxels.

    Many voxels together show a loss that is too small to be sure of in any one of them. A part is
    looked at if its voxels name one volume far more often than noise would.
    """
    assert estimate.suspects is not None
    grid, n = voxels.grid, len(voxels.acq)
    voter, volume = outliers.pairs(estimate.suspects)
    for axis in (None, 2, 1, 0) if len(grid.shape) == 3 else (None,):
        place = np.zeros(len(rows), np.uint8) if axis is None else grid.coordinate(axis, rows)
        sizes = np.array([len(rows)]) if axis is None else np.bincount(place)
        votes = np.bincount(
            place[voter].astype(int) * n + volume, minlength=len(sizes) * n
        ).reshape(-1, n)
        # The small slices at the head's edge change with any motion, which is no loss of signal.
        least = max(_LEAST_VOXELS, sizes.max() / 4)
        usual = np.median(votes, axis=1) + 0.007 * sizes
        odd = (votes > (5 * usual + 5)[:, None]) & (sizes >= least)[:, None]
        if not (slices := np.flatnonzero(odd.any(axis=1))).size:
            continue
        members = [np.flatnonzero(place == index) for index in slices]
        # An even sample of each slice is enough to judge it.
        picks = [some[:: -(-len(some) // _CHECKED)] for some in members]
        picked = np.concatenate(picks)
        params = {name: values[picked] for name, values in estimate.params.items()}
        parts = (
            np.split(a, np.cumsum([*map(len, picks)])) for a in passes.compare(rows[picked], params)
        )
        for index, some, y, mean, sd in zip(slices, members, *parts):
            changes = {
                v: change
                for v in np.flatnonzero(odd[index]).tolist()
                if (change := _change(y[:, v], mean[:, v], sd[:, v]))
                and not _is_out(bits[some], v).all()
                and _stands_out(voxels.acq, v, (y - mean) / sd)
            }
            # A lost slice drags the fit away from other volumes, which then seem too bright.
            if changes and min(changes.values()) < 0:
                changes = {v: change for v, change in changes.items() if change < 0}
            for v, change in changes.items():
                yield (
                    LostPart(v, axis, None if axis is None else int(index), round(change, 2)),
                    some,
                )
            # These voxels cannot speak for a slice across another axis, as their fit was dragged.
            if changes:
                keep = (place[voter] != index) | (axis is None and ~np.isin(volume, list(changes)))
                voter, volume = voter[keep], volume[keep]


def _change(y: Float[np.ndarray, " voxel"], mean: np.ndarray, sd: np.ndarray) -> float | None:
    """The relative change in a part's signal, if it is large and shows in most of its voxels."""
    known = np.isfinite(y - mean) & (mean > 0)
    if known.sum() < _LEAST_VOXELS:
        return None
    y, mean, sd = y[known], mean[known], sd[known]
    change, off = float(np.median(y / mean)) - 1, np.median((y - mean) / sd)
    return change if abs(change) > _LOST and abs(off) > 1 else None


def _stands_out(acq: Acquisition, volume: int, residuals: Float[np.ndarray, "voxel n"]) -> bool:
    """Whether a volume is further off than the others of its shell, which share any misfit."""
    shell = next(volumes for _, volumes in acq.shells if volume in volumes)
    if len(shell) < 3:
        return True
    off = np.median(np.nan_to_num(residuals[:, shell]), axis=0)
    apart = np.abs(off - np.median(off))
    return bool(apart[shell == volume][0] > max(5 * np.median(apart), 1))
