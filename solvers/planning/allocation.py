"""Sharing a number of measurements among shells: the starts of the descent, and whole counts."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from diffjax.core.checks import check_whole
from diffjax.core.directions import whole_numbers
from diffjax.core.errors import InputError
from diffjax.core.maths.numerics import floats, quasi_random
from diffjax.solvers.planning import search
from diffjax.solvers.planning.search import Candidates, Goal, Population, Rules

MOST_SHELLS = 4
"""When their number is left to the search."""

# Fewer directions than this cannot stand for the whole sphere.
LEAST_IN_SHELL = 6
# A further shell must lower the criterion by this share.
_WORTHWHILE = 0.02


@dataclasses.dataclass(frozen=True)
class Budget:
    """The measurements to be shared. None leaves a number to the search."""

    total: int
    shells: int | None
    references: int | None
    equal: bool

    def __post_init__(self) -> None:
        check_whole("measurements", self.total, 1)
        check_whole("shells", 1 if self.shells is None else self.shells, 1)
        check_whole("references", self.references or 0, 0)
        if self.weighted < LEAST_IN_SHELL * (self.shells or 1):
            raise InputError(
                f"{self.total} measurements are too few: after the references {self.weighted} are "
                f"left, and each of {self.shells or 'the'} shells takes at least {LEAST_IN_SHELL}"
            )

    @property
    def weighted(self) -> int:
        """The most measurements that can go to the shells."""
        return self.total - (1 if self.references is None else self.references)

    @property
    def choices(self) -> list[int]:
        """The numbers of shells to try."""
        most = min(MOST_SHELLS, self.weighted // LEAST_IN_SHELL)
        return [self.shells] if self.shells else list(range(1, most + 1))


class Allocation(NamedTuple):
    """The best design found; see `search` for its angles."""

    top: float
    angles: Float[np.ndarray, " shell"]
    counts: Int[np.ndarray, " group"]
    by_shells: dict[int, float]


def allocate(
    goal: Goal, population: Population, tables: Array, budget: Budget, starts: int
) -> Allocation:
    """Descend from several starts for each number of shells, choose one, and round its counts."""
    sizes = np.repeat(budget.choices, starts)
    start, rules = _starts(budget, sizes, top_is_free=len(tables) > 1)
    top, angles, counts, cost = map(
        np.asarray, search.descend(goal, population, tables, start, rules)
    )
    lowest = {size: float(np.exp(cost[sizes == size].min())) for size in budget.choices}
    size = next(k for k, v in lowest.items() if v * (1 - _WORTHWHILE) <= min(lowest.values()))
    best = np.flatnonzero(sizes == size)[cost[sizes == size].argmin()]

    whole, moves = _rounded(budget, counts[best].astype(np.float64), rules.free[best])
    fixed = [np.repeat(part[best][None], len(moves), axis=0) for part in (top, angles)]
    while len(moves) > 1:
        allowed = (whole + moves >= rules.least[best]).all(axis=1)
        trials = np.where(allowed[:, None], whole + moves, whole)
        values = search.costs(goal, population, tables, *fixed, floats(trials))
        values = np.asarray(values)
        if not values.min() < values[0] - 1e-6:
            break
        whole = trials[values.argmin()]
    return Allocation(float(top[best]), angles[best, :size], whole[: size + 1], lowest)


def _starts(budget: Budget, sizes: np.ndarray, top_is_free: bool) -> tuple[Candidates, Rules]:
    rank, count = np.arange(sizes.max()), len(sizes)
    active = rank < sizes[:, None]
    spread = quasi_random(count, len(rank) + 1)
    # Each shell starts in its own part of the range, as two that coincide never part.
    angles = np.pi * (0.1 + 0.85 * (rank + 0.1 + 0.8 * spread[:, 1:]) / sizes[:, None])
    roots = np.where(np.arange(len(rank) + 1) > 0, np.ones((count, 1)), 0.5)
    least = np.column_stack(
        [np.full(count, budget.total - budget.weighted), LEAST_IN_SHELL * active]
    )
    free = np.column_stack([np.full(count, budget.references is None), active])
    highest = top_is_free & (rank == sizes[:, None] - 1)
    spare = budget.total - least.sum(axis=1)
    top = np.pi * (0.25 + 0.6 * spread[:, 0])
    rules = Rules(floats(least), floats(spare), free, highest, np.asarray(budget.equal))
    return Candidates(*map(floats, (top, angles, roots))), rules


def _rounded(budget: Budget, counts: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole counts near these, and the moves that keep to the budget; the first is none."""
    unit = np.eye(len(counts), dtype=int)
    if not (budget.equal and free[0]):
        pairs = itertools.product(range(len(counts)), repeat=2)
        moves = [(unit[i] - unit[j]) * (free[i] & free[j]) for i, j in pairs]
        return whole_numbers(counts), np.array(moves[:1] if budget.equal else moves)
    step = free.astype(int) - unit[0] * free.sum()
    return budget.total * unit[0] + int(counts[1] + 1e-4) * step, np.array([0 * step, step, -step])
