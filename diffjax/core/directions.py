"""Sets of gradient directions: making them, thinning them and putting them in order.

A direction and its opposite measure the same thing, so every distance here is between axes.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from diffjax.core.acquisition import Acquisition
from diffjax.core.checks import check_one_table, check_whole
from diffjax.core.errors import InputError, dims
from diffjax.core.maths.numerics import unit
from diffjax.core.maths.sphere import hemisphere

# The weight of all shells together in the energy, against that of each shell by itself.
_COUPLING = 0.25
_SOFTENING = 1e-6


def electrostatic(counts: int | Sequence[int], *, seed: int = 0) -> Float[np.ndarray, "total 3"]:
    """Evenly spread unit vectors for one shell or several, shell after shell.

    They minimise the energy Σ 1/|u − v| + 1/|u + v| of pairs of opposite charges, within each shell
    and, with a smaller weight, over all shells, so that one shell fills the gaps of another. Signs
    are chosen to cover the whole sphere, which helps the correction of eddy currents.
    """
    sizes = np.atleast_1d(counts)
    if sizes.ndim != 1 or not sizes.size or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise InputError(f"each shell needs a whole number of directions above 0, not {counts}")
    return _electrostatic(tuple(sizes.tolist()), seed).copy()


def shell_table(shells: Mapping[float, int] | Iterable[tuple[float, int]]) -> Acquisition:
    """A gradient table with `electrostatic` directions, shell after shell.

    Args:
        shells: The number of volumes at each b in s/mm², as in {0: 6, 1000: 30}; or such pairs.
    """
    pairs = list(shells.items() if isinstance(shells, Mapping) else shells)
    for b, count in pairs:
        check_whole(f"the number of volumes at b={b}", count, 1)
    bvals = np.array([b for b, count in pairs for _ in range(count)])
    bvecs = np.zeros((len(bvals), 3))
    if counts := [count for b, count in pairs if b > 0]:
        bvecs[bvals > 0] = electrostatic(counts)
    return Acquisition(bvals, bvecs)


@functools.lru_cache(maxsize=32)
def _electrostatic(counts: tuple[int, ...], seed: int) -> np.ndarray:
    from scipy.optimize import minimize

    shell, total = np.repeat(np.arange(len(counts)), counts), sum(counts)
    within = (shell[:, None] == shell) / np.array(counts)[shell] ** 1.5
    weight = (within + _COUPLING / total**1.5) * (1 - np.eye(total))

    def energy(flat: np.ndarray) -> tuple[float, np.ndarray]:
        length = np.linalg.norm(flat.reshape(-1, 3), axis=1, keepdims=True)
        u = flat.reshape(-1, 3) / length
        near, far = _inverse_distances(u)
        force = 2 * (weight * (near * near * near - far * far * far)) @ u
        force -= u * (force * u).sum(axis=1, keepdims=True)
        return (weight * (near + far)).sum(), (force / length).ravel()

    # A few charges have local minima that differ visibly; many do not.
    starts = np.random.default_rng(seed).standard_normal((4 if total <= 64 else 1, total, 3))
    options = {"maxiter": 500, "ftol": 1e-12, "gtol": 1e-8}
    results = (
        minimize(energy, unit(start).ravel(), jac=True, method="L-BFGS-B", options=options)
        for start in starts
    )
    best = unit(min(results, key=lambda result: result.fun).x.reshape(-1, 3))
    return np.concatenate([_balanced(best[shell == k]) for k in range(len(counts))])


def _inverse_distances(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    twice = 2 * u @ u.T
    return 1 / np.sqrt(2 + _SOFTENING - twice), 1 / np.sqrt(2 + _SOFTENING + twice)


def _balanced(u: np.ndarray) -> np.ndarray:
    """The same axes, flipped one at a time while that lowers the energy of single charges."""
    near, far = _inverse_distances(u)
    coupling, signs = (near - far) * (1 - np.eye(len(u))), np.ones(len(u))
    while (gain := signs * (coupling @ signs)).max() > 1e-9:
        signs[gain.argmax()] *= -1
    return u * signs[:, None]


def icosahedral(count: int) -> Float[np.ndarray, "count 3"]:
    """The vertices of an icosahedron whose edges are cut in f parts, as unit vectors.

    Args:
        count: 10f² + 2 for all of them (12, 42, 92, 162 ...), or 5f² + 1 for one of each opposite
            pair (6, 21, 46, 81 ...).
    """
    sizes = {(5 * f * f + 1) * poles: (f, poles) for f in range(1, 33) for poles in (1, 2)}
    if count not in sizes:
        raise InputError(
            f"no icosahedral set has {count} directions; the nearest has "
            f"{min(sizes, key=lambda size: abs(size - count))}"
        )
    cuts, poles = sizes[count]
    golden = (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)]
    triples = np.array(list(itertools.combinations(corners, 3)))
    faces = triples[np.linalg.norm(triples - np.roll(triples, 1, 1), axis=2).max(axis=1) < 2.1]
    shares = [(i, j, cuts - i - j) for i in range(cuts + 1) for j in range(cuts + 1 - i)]
    points = (np.array(shares) @ faces).reshape(-1, 3)
    points = unit(points[np.unique(points.round(6), axis=0, return_index=True)[1]])
    upper = points[points @ [1e-6, 1e-3, 1] > 0]
    return upper if poles == 1 else np.concatenate([upper, -upper])


def _angles(directions: Float[ArrayLike, "n 3"]) -> np.ndarray:
    """Between all axes, in degrees; 90 from each to itself."""
    u = np.asarray(directions, np.float64)
    if u.ndim != 2 or u.shape[1] != 3 or not (np.linalg.norm(u, axis=1) > 0).all():
        raise InputError(f"directions must be rows of 3 numbers, none zero, not {dims(u.shape)}")
    cosine = np.abs(unit(u) @ unit(u).T) * (1 - np.eye(len(u)))
    return np.degrees(np.arccos(np.minimum(cosine, 1)))


def spacing(directions: Float[ArrayLike, "n 3"]) -> Float[np.ndarray, " n"]:
    """The angle from each axis to the nearest other, in degrees."""
    return _angles(directions).min(axis=1)


def coverage(directions: Float[ArrayLike, "n 3"]) -> tuple[int, float]:
    """How many axes are distinct to 1°, and the furthest that any axis is from them, in degrees."""
    repeats = np.triu(_angles(directions) < 1, 1).any(axis=0)
    nearest = np.abs(hemisphere(4000) @ unit(np.asarray(directions, np.float64)).T).max(axis=1)
    return int(np.sum(~repeats)), float(np.degrees(np.arccos(nearest.min())))


def best_subset(source: Acquisition | Float[ArrayLike, "n 3"], count: int) -> Int[np.ndarray, " k"]:
    """The indices of the `count` best spread directions, in rising order.

    They have the largest sum of `spacing` that exchanges from several starts can find: equation 2
    of Zhan and others, "How many gradients are sufficient in high-angular resolution diffusion
    imaging (HARDI)?" (2008). Of an acquisition, every reference is kept as well, and the shells
    share `count` in proportion to their sizes.
    """
    if not isinstance(source, Acquisition):
        angles = _angles(source)
        _check_count(count, len(angles))
        firsts = np.unique(np.linspace(0, len(angles) - 1, 12).astype(int))
        found = (_exchange(angles, _farthest(angles, first, count)) for first in firsts)
        return np.sort(max(found, key=lambda chosen: _total(angles, chosen)))
    groups = _weighted_shells(source)
    sizes = np.array([len(group) for group in groups], int)
    _check_count(count, sizes.sum())
    shares = zip(groups, whole_numbers(sizes * count / sizes.sum()))
    kept = [group[best_subset(source.bvecs[group], k)] for group, k in shares if k]
    return np.sort(np.concatenate([np.flatnonzero(source.is_b0), *kept]))


def _check_count(count: int, most: int) -> None:
    if not isinstance(count, int | np.integer) or not 1 <= count <= most:
        raise InputError(f"cannot choose {count} of {most} directions")


def _weighted_shells(acq: Acquisition) -> list[np.ndarray]:
    check_one_table(acq, "choosing or ordering directions")
    return [shell.volumes for shell in acq.shells if shell.b > acq.b0_threshold]


def whole_numbers(shares: Float[np.ndarray, " k"]) -> Int[np.ndarray, " k"]:
    """The nearest integers with the same sum: the largest remainders are rounded up."""
    whole = np.floor(shares + 1e-6).astype(int)
    whole[np.argsort(whole - shares, kind="stable")[: round(shares.sum()) - whole.sum()]] += 1
    return whole


def _total(angles: np.ndarray, chosen: list[int]) -> float:
    return angles[np.ix_(chosen, chosen)].min(axis=1).sum()


def _farthest(angles: np.ndarray, first: int, count: int) -> list[int]:
    chosen, nearest = [first], angles[first].copy()
    while len(chosen) < count:
        nearest[chosen[-1]] = -1
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, angles[chosen[-1]])
    return chosen


def _exchange(angles: np.ndarray, chosen: list[int]) -> list[int]:
    """Replace one member at a time by the best of all outsiders, until none is better."""
    best, unchanged = _total(angles, chosen), 0
    while unchanged < len(chosen) > 1:
        last, rest = chosen[0], chosen[1:]
        rows = angles[rest]
        totals = np.minimum(rows[:, rest].min(axis=1)[:, None], rows).sum(axis=0) + rows.min(axis=0)
        totals[rest] = -1
        if totals.max() > best + 1e-9:
            last, best, unchanged = int(totals.argmax()), totals.max(), 0
        chosen, unchanged = [*rest, last], unchanged + 1
    return chosen


def spread_order(acq: Acquisition) -> Int[np.ndarray, " n"]:
    """An order of the measurements in which a scan that is cut short is still evenly spread.

    It begins with a reference. The other references and the shells take turns in proportion to
    their sizes, and each turn takes the direction that those so far repel least.
    """
    groups = [np.flatnonzero(acq.is_b0), *_weighted_shells(acq)]
    times = [(np.arange(len(g)) + 0.5 * (k > 0)) / max(len(g), 1) for k, g in enumerate(groups)]
    turns = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    push = np.add(*_inverse_distances(np.asarray(acq.bvecs))) ** 2
    felt, order = np.zeros((len(groups), len(acq))), []
    for k in turns[np.argsort(np.concatenate(times), kind="stable")]:
        group = groups[k]
        pick = group[(felt[k, group] + _COUPLING * felt[1:, group].sum(axis=0)).argmin()]
        felt[k] += push[pick]
        felt[k, pick] = np.inf
        order.append(pick)
    return np.array(order)
