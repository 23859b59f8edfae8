"""The relabellings of a permutation test: all of them where they are few, or else random ones."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffjax.core.checks import check_whole
from diffjax.stats.result import alert


class Draws(NamedTuple):
    """Relabelled values, of which the first is the true labelling."""

    values: Float[np.ndarray, "draw subject *column"]
    exact: bool


def generator(seed: int) -> np.random.Generator:
    check_whole("seed", seed, 0, 2**63 - 1)
    return np.random.default_rng(seed)


def shuffles(
    values: np.ndarray, blocks: Int[np.ndarray, " subject"] | None, most: int, seed: int
) -> Draws:
    """Rows exchanged within each block."""
    size = len(values)
    blocks = np.zeros(size, int) if blocks is None else blocks
    flat = values.reshape(size, -1)
    rounded = np.round(flat / np.maximum(np.abs(flat).max(0), 1e-300), 9) + 0.0
    _, first, kinds = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    kinds, places = kinds.ravel(), np.argsort(blocks, kind="stable")
    members = [kinds[blocks == block] for block in np.unique(blocks)]
    total = math.prod(
        math.factorial(len(own)) // math.prod(map(math.factorial, np.bincount(own)))
        for own in members
    )
    if total <= most:
        choices = itertools.product(*(_arrangements(own) for own in members))
        every = np.array([np.concatenate(choice) for choice in choices])[:, np.argsort(places)]
        return Draws(values[first[every[np.argsort((every != kinds).any(1), kind="stable")]]], True)
    order = np.argsort(blocks + generator(seed).random((most, size)), axis=1)[:, np.argsort(places)]
    order[0] = np.arange(size)
    return Draws(values[order], False)


def _arrangements(kinds: np.ndarray) -> Iterator[np.ndarray]:
    """Each distinct order of a list with repeats."""
    if not len(kinds):
        yield kinds
        return
    rest = list(_arrangements(kinds[kinds != kinds[0]]))
    for places in itertools.combinations(range(len(kinds)), len(rest[0])):
        for others in rest:
            order = np.full(len(kinds), kinds[0])
            order[list(places)] = others
            yield order


def flips(size: int, most: int, seed: int) -> Draws:
    """Signs, one for each subject or pair."""
    if 2**size <= most:
        return Draws(1.0 - 2 * (np.arange(2**size)[:, None] >> np.arange(size) & 1), True)
    signs = generator(seed).choice([-1.0, 1.0], (most, size))
    signs[0] = 1
    return Draws(signs, False)


def warn_if_out_of_reach(notes: list[str], least: float, alpha: float, exact: bool) -> None:
    """`least` is the smallest p that the test can give, whatever the data."""
    if least > alpha:
        cause = "The sample is too small" if exact else "There are too few permutations or subjects"
        alert(notes, f"{cause} ever to reach p ≤ {alpha:g}: the least possible is {least:.3g}.")
