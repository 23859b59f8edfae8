"""Yassine and McGraw (2008), "A subdivision approach to tensor field interpolation"."""

import itertools

import numpy as np
import pytest
from truth import poses

from diffjax.imaging import subdivide


def residuals(field, axes):
    """The weighted divergence and curl, from equations 12 and 16."""
    slopes = [np.gradient(field, axis=axis) for axis in range(axes)]
    parts = [0.9 * sum(slopes[i].take(i, axes) for i in range(axes))]
    for j, k in itertools.combinations(range(axes), 2):
        parts.append(0.1 * (slopes[j].take(k, axes) - slopes[k].take(j, axes)))
    return np.concatenate([part.ravel() for part in parts])


def symmetric(grid, rank, seed):
    axes = len(grid)
    raw = np.random.default_rng(seed).normal(size=grid + (axes,) * rank)
    orders = itertools.permutations(range(axes, axes + rank))
    return sum(raw.transpose(*range(axes), *order) for order in orders)


@pytest.mark.parametrize("rank", [1, 2, 4])
@pytest.mark.parametrize(
    ("grid", "scope"),
    [((2, 2), "cell"), ((2, 2, 2), "cell"), ((3, 4), "grid"), ((3, 2, 3), "grid")],
)
def test_old_nodes_are_kept_and_new_ones_minimise_divergence_and_curl(grid, scope, rank):
    coarse, old = symmetric(grid, rank, 0), (slice(None, None, 2),) * len(grid)
    fine = subdivide(coarse, rank, scope=scope)
    np.testing.assert_allclose(fine[old], coarse, atol=1e-12)
    change = symmetric(tuple(2 * n - 1 for n in grid), rank, 1)
    change[old] = 0
    left, moved = residuals(fine, len(grid)), residuals(change, len(grid))
    assert abs(left @ moved) < 1e-8 * np.linalg.norm(left) * np.linalg.norm(moved)


@pytest.mark.parametrize("scope", ["cell", "grid"])
def test_constants_and_a_saddle_are_reproduced_but_a_source_and_a_vortex_are_not(scope):
    def error(make):
        coarse, fine = (np.stack(make(*np.indices((n, n)) / (n - 1)), axis=-1) for n in (2, 5))
        return np.abs(subdivide(coarse, 1, steps=2, scope=scope) - fine).max()

    assert error(lambda x, y: (0 * x + 2, 0 * y - 1)) < 1e-12
    assert error(lambda x, y: (x, -y)) < 1e-12
    assert error(lambda x, y: (x, y)) > 0.05
    assert error(lambda x, y: (-y, x)) > 0.05


def test_some_weights_are_negative_so_positivity_can_be_lost():
    turn = np.random.default_rng(0).uniform(0, np.pi, (300, 2, 2))
    axis = np.stack([np.cos(turn), np.sin(turn)], axis=-1)
    cells = 0.3 * np.eye(2) + 1.4 * axis[..., :, None] * axis[..., None, :]
    lost = [np.linalg.eigvalsh(subdivide(cell)).min() <= 0 for cell in cells]
    assert 0 < np.mean(lost) < 0.06


def test_cell_by_cell_a_large_smooth_field_is_followed_where_the_whole_grid_loses_it():
    x, y = np.indices((41, 41)) / 2
    truth = np.stack([np.sin(0.5 * x) * np.cos(0.4 * y), np.cos(0.3 * x + 0.4 * y)], axis=-1)
    cell, grid = (subdivide(truth[::2, ::2], 1, scope=scope) - truth for scope in ("cell", "grid"))
    assert np.abs(cell).mean() < 0.04 < 0.2 < np.abs(grid).mean()


def test_a_saddle_is_still_reproduced_on_unequal_sides():
    sides = np.array([1.0, 2, 5])
    slope = poses(1)[0] * [1, 2, -3] @ poses(1)[0].T
    truth = np.moveaxis(np.indices((5, 3, 5)), 0, -1) * sides @ slope
    np.testing.assert_allclose(subdivide(truth[::2, ::2, ::2], 1, spacing=sides), truth, atol=1e-9)
