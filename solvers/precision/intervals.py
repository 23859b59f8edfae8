"""Intervals from the profile likelihood, which follow each map's range and skew.

An end of the interval is the value ψ of a map at which

    sign(ψ − ψ̂) √(2 [loss(ψ) − loss(ψ̂)]) + bias(ψ) = ± z · narrowing(ψ),

where loss(ψ) is the least that the other parameters reach, z is the normal quantile, and the bias
and narrowing are those of `profile._curvature_effect`. The automatic priors are left out: they
lower the error on average, but would make the interval too narrow for some tissues.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import expit, logit, ndtri, stdtrit

from diffjax.core.errors import InputError
from diffjax.core.execution import map_items, run_blocks, tile_width
from diffjax.core.grid import Rows
from diffjax.core.maths.numerics import as_float, floats, quasi_random
from diffjax.core.status import NO_ESTIMATE
from diffjax.models import Amplitude, Chart, Fraction, Model, Scalar
from diffjax.models.base.parameters import Params
from diffjax.solvers.estimation.kernels import Estimate, FitPlan, Solver, likelihood_kernel
from diffjax.solvers.estimation.likelihood import Problem
from diffjax.solvers.estimation.priors import Priors
from diffjax.solvers.estimation.springs import Neighbours
from diffjax.solvers.estimation.starts import Point, levels, point_of
from diffjax.solvers.precision.information import quantities
from diffjax.solvers.precision.profile import Held, Hold, Setting, profile_kernel

Values = Float[np.ndarray, " voxel"]
Range = tuple[float, float]

_ROUNDS = 10
# The spring's stiffness over the likelihood's own. A stiffer one takes the solver more steps.
_STIFFNESS = 10.0
# A secant step of under this many standard errors is taken without a check.
_CLOSE = 0.25


class _Branch(NamedTuple):
    """Some voxels, at their best fit with one number of fibres each."""

    rows: Int[np.ndarray, " some"]
    hold: Hold


@dataclasses.dataclass(frozen=True, eq=False)
class Profiler:
    """Finds the intervals of a fit's maps.

    Attributes:
        shared, own: The problem, as `Voxels.split` gives it.
        priors: The user's own, if any.
        sigma_known: Whether sigma was given or pooled, and not each voxel's own estimate.
    """

    shared: Problem
    own: Problem
    estimate: Estimate
    names: tuple[str, ...]
    priors: Priors | None
    select: bool
    sigma_known: bool
    neighbours: Neighbours | None

    def interval(self, name: str, level: float, limits: Range) -> tuple[Values, Values]:
        """The ends in each masked voxel, or NaN.

        Where the fit dropped a fibre, the interval covers both its own and the full model's.
        """
        freedom = np.maximum(self.estimate.freedom, 1)
        z = ndtri(0.5 + level / 2) if self.sigma_known else stdtrit(freedom, 0.5 + level / 2)
        # Residuals that are clearly larger than the noise count as more noise.
        z = z * np.sqrt(np.fmax(self.estimate.scatter / freedom - np.sqrt(8 / freedom), 1))
        setting = self._setting(name)
        low, high = np.full((2, len(freedom)), np.nan)
        for rows, hold in self._branches:
            centre = run_blocks(profile_kernel, setting, hold)
            for ends, side, widest in ((low, -1, np.fmin), (high, 1, np.fmax)):
                ends[rows] = widest(ends[rows], _end(setting, hold, centre, side, z[rows], limits))
        return low, high

    def _setting(self, name: str) -> Setting:
        width, which = (
            tile_width(len(self.shared.acq)),
            np.asarray(self.names.index(name), np.int32),
        )
        embed = self.neighbours and self.neighbours.embed
        return Setting(self.shared, self.priors, self.select, width, self.names, which, embed)

    @functools.cached_property
    def _branches(self) -> list[_Branch]:
        rows = np.flatnonzero(self.estimate.status & np.uint8(NO_ESTIMATE) == 0)
        if not len(rows):
            return []
        setting, own = self._setting(self.names[0]), _pick(self.own, rows)
        if self.neighbours:
            point, springs = self.neighbours.point, self.neighbours[-2:]
        else:
            point, springs = self._located(own, _pick(self.estimate, rows)), None
        slack = floats(np.zeros(len(rows)))
        branches = [_Branch(rows, Hold(own, point, slack, slack, springs))]
        full = len(levels(self.shared.model, self.select)) - 1
        if len(fewer := np.flatnonzero(point.level < full)):
            hold = _pick(branches[0].hold, fewer)
            start = hold.start._replace(level=np.full_like(hold.start.level, full))
            if not self.neighbours:
                plan = FitPlan(Solver(), False, setting.width, floats(1), self.priors)
                again = run_blocks(likelihood_kernel, (self.shared, plan), hold.own)
                start = self._located(hold.own, again)
            branches.append(_Branch(rows[fewer], hold._replace(start=start)))
        for _, hold in branches:
            hold.start.x[:] = run_blocks(profile_kernel, setting, hold).x
        return branches

    def _located(self, own: Problem, estimate: Estimate) -> Point:
        items = own.model, estimate.params, estimate.fibres
        return map_items(_locate, (self.shared.model, self.select), items)


def _locate(shared: tuple[Model, bool], item: tuple[Model, Params, Array]) -> Point:
    return point_of(eqx.combine(shared[0], item[0]), shared[1], *item[1:])


def _pick(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda a: a[rows], tree, is_leaf=lambda a: isinstance(a, Rows))


def _end(setting: Setting, hold: Hold, centre: Held, side: int, z: Values, limits: Range) -> Values:
    """One end, by secant steps on u, the outward distance from the centre in standard errors."""
    origin, unit = centre.value.astype(float), side * centre.sd.astype(float)
    usable = np.isfinite(centre.loss) & (centre.sd > 0)
    unit[~usable] = side
    least, most = np.sort((np.array(limits)[:, None] - origin) / unit, axis=0)

    x, u, root = centre.x.copy(), np.zeros(len(z)), np.zeros(len(z))
    excess, slope, rise = (
        side * centre.bias - z * centre.narrowing,
        np.ones(len(z)),
        np.ones(len(z)),
    )
    inside, outside = np.where(excess < 0, 0, -np.inf), np.where(excess < 0, np.inf, 0)
    goal = np.where(usable, np.clip(-excess, least, most), 0)
    rows = np.flatnonzero(np.abs(goal) > 0.02)
    for _ in range(_ROUNDS):
        if not len(rows):
            break
        # The target lies beyond the goal by as much as the likelihood will stretch the spring.
        wanted = goal[rows] - u[rows]
        beyond = (root[rows] + rise[rows] * wanted) / (rise[rows] * _STIFFNESS)
        target = origin[rows] + unit[rows] * np.clip(goal[rows] + beyond, least[rows], most[rows])
        some = _pick(hold, rows)
        grip = _STIFFNESS**0.5 * rise[rows] / np.abs(unit[rows])
        some = some._replace(start=some.start._replace(x=x[rows]))
        held = run_blocks(
            profile_kernel, setting, some._replace(grip=floats(grip), target=floats(target))
        )

        here = (held.value - origin[rows]) / unit[rows]
        signed = np.sign(here) * np.sqrt(2 * np.maximum(held.loss - centre.loss[rows], 0))
        now = signed + side * held.bias - z[rows] * held.narrowing
        moved = here - u[rows]
        is_free = moved / wanted > 0.03
        safe = np.where(is_free, moved, 1)
        for rate, change in ((slope, now - excess[rows]), (rise, signed - root[rows])):
            rate[rows] = np.where(is_free, np.maximum(change / safe, rate[rows] / 4), rate[rows])
        x[rows], u[rows], root[rows], excess[rows] = held.x, here, signed, now
        inside[rows] = np.where(now < 0, here, inside[rows])
        outside[rows] = np.where(now < 0, outside[rows], here)

        reach = 2 * np.abs(here) + 2
        guess = here + np.clip(-now / slope[rows], -reach, reach)
        # A step must stay between the nearest points that are known to be inside and outside.
        left, right = inside[rows], outside[rows]
        astray = ((guess < left) | (guess > right)) & np.isfinite(left) & np.isfinite(right)
        guess[astray] = (left[astray] + right[astray]) / 2
        # A map that the spring cannot move is at the end of its range.
        goal[rows] = np.where(is_free, np.clip(guess, least[rows], most[rows]), here)
        rows = rows[np.abs(goal[rows] - here) * np.maximum(slope, rise)[rows] > _CLOSE]
    ends = np.where(goal <= least, limits[side < 0], origin + unit * goal)
    return np.clip(np.where(goal >= most, limits[side > 0], ends), *limits)


def check_level(level: Any) -> float:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"an interval's level lies between 0 and 1, as 0.95 does, not {level!r}")
    return float(level)


def map_range(model: Model, name: str) -> Range:
    """The least and the most that a map can be. A derived one is known to stop only at 0 or ±1."""
    kind: Any = next((kind for kind in model.parameters if kind.name == name), None)
    if isinstance(kind, Amplitude | Fraction):
        return 0, 1 if isinstance(kind, Fraction) else np.inf
    if isinstance(kind, Scalar) and model.is_free(name):
        return kind.low, map_range(model, kind.high)[1] if isinstance(kind.high, str) else kind.high
    values = np.asarray(_over_the_box(model)[name])
    if not np.isfinite(values).any():
        return -np.inf, np.inf
    least, most = np.nanmin(values), np.nanmax(values)
    low = 0 if least >= -1e-6 * abs(most) else -1 if -1 - 1e-5 <= least < -0.9 else -np.inf
    return low, 1 if 0.9 < most <= 1 + 1e-5 else np.inf


@eqx.filter_jit
def _over_the_box(model: Model) -> Params:
    """Every map of tissues spread over the parameters' ranges, many of them on its edges."""
    maps = {n: v for n, v in model.fixed.items() if model.grid_of(n, v)}
    chart = Chart(model.free(*maps))
    shares = np.clip(1.6 * quasi_random(512, len(chart)) - 0.3, 0, 1)
    low, high = np.maximum(chart.low, -2), np.minimum(chart.high, 4)
    anchors = chart.encode(chart.draw(as_float(np.full(len(chart), 0.5))))[1]
    points = as_float(low + shares * (high - low))
    return jax.vmap(lambda x: quantities(model, chart.decode(x, anchors)))(points)


def from_error_bars(
    value: Values, sd: Values, level: float, limits: Range
) -> tuple[Values, Values]:
    """For a fit without its measurements: ± z sd on a scale that stretches the range to all of R.

    Within one z sd of a limit that scale fails, and the plain ends are cut off at the limit.
    """
    (low, high), half = limits, ndtri(0.5 + level / 2) * np.array([[-1.0], [1.0]]) * sd
    with np.errstate(all="ignore"):
        ends = plain = value + half
        if np.isfinite(low) and np.isfinite(high):
            share = (value - low) / (high - low)
            ends = low + (high - low) * expit(logit(share) + half / ((value - low) * (1 - share)))
        elif np.isfinite(low):
            ends = low + (value - low) * np.exp(half / (value - low))
    clear = (plain[0] > low) & (plain[1] < high)
    first, last = np.where(clear, ends, np.clip(plain, low, high))
    return first, last
