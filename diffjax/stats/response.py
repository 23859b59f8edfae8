"""The response to a stimulus in diffusion fMRI, with no assumed shape.

Risser and others, "Brain activation detection using diffusion-weighted and BOLD fMRI" (2008).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import stats

from diffjax.core.aliases import also_called
from diffjax.core.checks import check_levels, check_positive, check_whole
from diffjax.core.errors import InputError, dims
from diffjax.core.execution import one_blas_thread, run_blocks, tile_width
from diffjax.core.maths import inference
from diffjax.io.files import is_path
from diffjax.io.image import is_placed
from diffjax.io.inputs import as_mask, as_volume, named, series_on, volume_on
from diffjax.io.subjects import read_events
from diffjax.stats import design
from diffjax.stats.masks import has_data
from diffjax.stats.response_kernel import Runs, response_kernel
from diffjax.stats.result import Result, Space
from diffjax.stats.sample import whole_labels

_MOST_LAGS = 64
# The test of activation looks along the directions that hold this much of the prior's signal.
_TESTED_SHARE = 0.999


@also_called(iterations="steps")
@one_blas_thread
def response_function(
    runs: Any,
    events: Any,
    *,
    tr: float,
    duration: float | None = None,
    length: float = 25.0,
    drift: int = 3,
    mask: Any = None,
    regions: Any = None,
    percent: bool = False,
    steps: int = 1000,
    tolerance: float = 1e-3,
    alpha: float = 0.05,
    progress: bool = True,
) -> Result:
    """Fit yᵢ = Xᵢh + Pᵢlᵢ + white noise of each run's own variance, at every place.

    h is 0 at both ends, and its second differences have a Gaussian prior of a fitted variance. The
    maps are `response` and `response_sd` at the lags from 0 to `length`; `peak`, `time_to_peak`
    and `time_to_half_peak`; `noise_variance` for each run and `prior_variance`; `p` and `p_fdr`,
    from an F test along the smooth responses; and the paper's `chi2` = hᵀV⁻¹h with its very
    conservative `p_chi2`. Times are in seconds, as events are.

    Args:
        runs: A list of 4-D images on one grid, or of arrays with time last.
        events: Onsets, or a table with the columns onset and duration; or a list with one of those
            for each run.
        tr: The seconds between volumes.
        duration: Of each stimulus, in place of the table's. 0, the default for onsets, is a pulse.
        drift: The degree of each run's polynomial baseline P.
        regions: A label image. Each region's mean signal is fitted, in place of its voxels.
        percent: Scale each run to percent of its mean.
        steps, tolerance: The most iterations, and the variances' relative change that ends them.
    """
    check_positive(tr=tr, length=length, tolerance=tolerance)
    check_whole("drift", drift, 0, 20)
    check_whole("steps", steps, 1)
    check_levels(alpha=alpha)
    if not 3 <= (lags := round(length / tr)) <= _MOST_LAGS:
        raise InputError(
            f"length must span 3 to {_MOST_LAGS} volumes, not {lags}: both it and the "
            "repetition time are in seconds"
        )
    series, space = _read(runs, mask, regions)
    second = np.diff(np.eye(lags + 1), 2, axis=0)[:, 1:-1]
    basis, kept = np.linalg.inv(second), np.ones(series[0].shape[1], bool)
    matrices, products, squares = [], [], []
    for number, (y, own) in enumerate(zip(series, _per_run(events, len(series)))):
        if len(y) < drift + 4:
            raise InputError(f"run {number + 1} has only {len(y)} volumes")
        x = _stimulus(own, duration, tr, len(y), lags, number)
        trend = design.span(np.polynomial.legendre.legvander(np.linspace(-1, 1, len(y)), drift))
        kept &= np.isfinite(y).all(0)
        y = np.where(kept, y, 0)
        left, mean = design.without(trend, y.astype(np.float64)), y.mean(0, dtype=np.float64)
        kept &= design.varies(left, y) & ((mean > 0) | (not percent))
        left *= 100 / np.where(kept, mean, 1) if percent else 1
        matrices.append(design.without(trend, x) @ basis)
        products.append(left.T @ matrices[-1])
        squares.append(np.sum(left**2, 0))
    if not kept.any():
        raise InputError("no place has a finite signal that varies in every run")
    notes = [f"{np.sum(~kept):,} places that are constant or not finite were left out."] * (
        not kept.all()
    )

    grams = np.array([x.T @ x for x in matrices])
    strengths, turn = (part[..., ::-1] for part in np.linalg.eigh(grams.sum(0)))
    if strengths[0] < 1e-12:
        raise InputError("the stimulus never changes, so it cannot be told from the baseline")
    turn = turn / np.sqrt(strengths[0])
    basis, grams = basis @ turn, turn.T @ grams @ turn
    dof = np.array([len(x) - drift - 1.0 for x in matrices])
    c = np.stack(squares, 1)[kept]
    scale = np.sqrt(np.exp(np.log(c / dof).mean(1)))[:, None]
    b, c = np.stack(products, 1)[kept] @ turn / scale[..., None], c / scale**2

    diagonal = all(np.array_equal(x, matrices[0]) for x in matrices)
    if diagonal:
        flat, spread = np.einsum("rkk->rk", grams).clip(0), basis**2
    else:
        flat, spread = (
            grams.reshape(len(grams), -1),
            np.einsum("ti,tj->tij", basis, basis).reshape(lags - 1, -1),
        )
    shared = Runs(flat, spread, dof, np.array(steps, np.int32), np.array(tolerance), diagonal)
    width = tile_width(flat.shape[1] + b[0].size)
    fit = run_blocks(
        response_kernel, (shared, width), (b, c), label="Fitting" if progress else None
    )
    if unsettled := np.sum(~fit["settled"]):
        notes.append(f"{unsettled:,} places had not settled after {steps} steps.")

    ends = ((0, 0), (1, 1))
    h = np.pad(fit["h"] @ basis.T * scale, ends)
    found = {"response": h, "response_sd": np.pad(np.sqrt(fit["variance"].clip(0)) * scale, ends)}
    found |= _landmarks(h, tr)
    found |= {"noise_variance": fit["noise"] * scale**2}
    found |= {"prior_variance": fit["prior"] * scale[:, 0] ** 2 / strengths[0], "chi2": fit["chi2"]}
    count = 1 + int(np.searchsorted(np.cumsum(strengths), _TESTED_SHARE * strengths.sum()))
    p = _activation(grams, b, c, dof, min(count, int(dof.sum()) - 1))
    found |= {"p": p, "p_fdr": inference.fdr(p), "p_chi2": stats.chi2.sf(fit["chi2"], lags - 1)}

    best = int(p.argmin())
    curve = {
        "time": tr * np.arange(lags + 1),
        "response": h[best],
        "sd": found["response_sd"][best],
    }
    record: dict[str, Any] = {
        "runs": len(series),
        "tr": tr,
        "length": lags * tr,
        "drift": drift,
        "alpha": alpha,
    }
    record |= {"percent": percent, "duration": duration, "time_unit": "s"}
    summary = (
        f"{np.sum(found['p_fdr'] <= alpha):,} of {len(p):,} places respond at FDR ≤ {alpha:g} in "
        f"{len(series)} runs. The strongest peaks at {found['time_to_peak'][best]:.1f} s."
    )
    maps, tables = space.spread(found, kept), {"strongest": curve}
    return Result("response", maps, tables, record, tuple(notes), space.within(kept), summary)


def _read(
    runs: Any, mask: Any, regions: Any
) -> tuple[list[Float[np.ndarray, "time place"]], Space]:
    runs = list(runs) if isinstance(runs, list | tuple) and not is_placed(runs) else [runs]
    if not runs:
        raise InputError("the list of runs is empty")
    bare = isinstance(runs[0], np.ndarray)
    if bare and runs[0].ndim < 3:
        if len({np.shape(run)[:-1] for run in runs}) > 1 or mask is not None or regions is not None:
            raise InputError("runs of places by time need the same places, and no mask or regions")
        series = [np.atleast_2d(np.asarray(run, np.float64)).T for run in runs]
        return series, Space(names=tuple(map(str, range(series[0].shape[1]))))
    grid, series = as_volume(runs[0], "run 1"), []
    shape = grid.grid
    inside = np.ones(shape, bool) if bare else has_data(grid.data)
    inside = inside if mask is None else as_mask(mask, grid, owner="the first run")
    if regions is not None:
        labels = whole_labels(volume_on(regions, grid, "the regions", "the first run"))
        inside &= labels > 0
    if not inside.any():
        raise InputError("the mask is empty")
    for number, run in enumerate(runs):
        name = named(run, f"run {number + 1}")
        data = series_on(run, grid, f"run {number + 1}", "the first run") if number else grid.data
        if data.ndim != 4:
            raise InputError(f"{name} is {dims(data.shape)}, but a run is XxYxZ by time")
        data = data[inside].T
        series.append(data.astype(np.result_type(data, np.float32), copy=False))
    if regions is None:
        return series, Space(inside, grid.affine)
    inside[inside] = finite = np.all([np.isfinite(y).all(0) for y in series], axis=0)
    numbers, place, counts = np.unique(labels[inside], return_inverse=True, return_counts=True)
    means = [
        np.array([np.bincount(place, volume) / counts for volume in y[:, finite]]) for y in series
    ]
    painted = np.full(shape, -1)
    painted[inside] = place
    return means, Space(None, grid.affine, tuple(map(str, numbers)), painted)


def _per_run(events: Any, runs: int) -> Sequence[Any]:
    if is_path(events) or not any(is_path(own) or np.ndim(own) for own in events):
        return [events] * runs
    if len(events) not in (1, runs):
        raise InputError(f"{runs} runs need one list of events or {runs}, not {len(events)}")
    return list(events) * (runs // len(events))


def _stimulus(
    events: Any, duration: float | None, tr: float, volumes: int, lags: int, number: int
) -> Float[np.ndarray, "time lag"]:
    """X: the share of each volume's time that was stimulated, delayed by 1 to lags − 1 volumes."""
    onsets, lasting = read_events(events) if is_path(events) else (np.asarray(events, float), 0.0)
    lasting = np.broadcast_to(lasting if duration is None else duration, onsets.shape)
    if not (np.isfinite(onsets).all() and (lasting >= 0).all()):
        raise InputError(
            f"the events of run {number + 1} need finite onsets, and durations of 0 or more"
        )
    if not (onsets < (volumes - 1) * tr).any():
        raise InputError(
            f"no event starts within the {volumes * tr:g} s of run {number + 1}; onsets are in s"
        )
    start, stop = onsets / tr, (onsets + np.where(lasting > 0, lasting, tr)) / tr
    edges = np.arange(-lags, volumes)[:, None]
    on = np.clip(np.minimum(stop, edges + 1) - np.maximum(start, edges), 0, None).sum(1)
    return on[lags + np.arange(volumes)[:, None] - np.arange(1, lags)]


def _landmarks(h: Float[np.ndarray, "place lag"], tr: float) -> dict[str, np.ndarray]:
    """The greatest excursion, by a parabola through three lags, and the last rise through half."""
    rows, top = np.arange(len(h)), 1 + np.abs(h[:, 1:-1]).argmax(1)
    sign = np.where(h[rows, top] < 0, -1, 1)
    h = h * sign[:, None]
    before, at, after = (h[rows, top + k] for k in (-1, 0, 1))
    shift = (after - before) / np.maximum(2 * (2 * at - before - after), 1e-300)
    peak, lag = at + shift * (after - before) / 4, np.arange(h.shape[1])
    below = np.where((h < peak[:, None] / 2) & (lag < top[:, None]), lag, 0).max(1)
    low, high = h[rows, below], h[rows, below + 1]
    half = below + (peak / 2 - low) / np.maximum(high - low, 1e-300)
    return {"peak": sign * peak, "time_to_peak": tr * (top + shift), "time_to_half_peak": tr * half}


def _activation(
    grams: np.ndarray, b: np.ndarray, c: np.ndarray, dof: np.ndarray, count: int
) -> np.ndarray:
    """The share of the weighted squares that the first directions explain, against its Beta law.

    The directions follow from the design alone, so for one run the test is exact.
    """
    weights = dof / c
    pull = np.einsum("pr,prk->pk", weights, b[..., :count])
    matrix = np.tensordot(weights, grams[:, :count, :count], 1)
    explained = np.sum(pull * np.linalg.solve(matrix, pull[..., None])[..., 0], 1)
    return stats.beta.sf(explained / dof.sum(), count / 2, (dof.sum() - count) / 2)
