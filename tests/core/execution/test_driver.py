import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffjax.core.execution import programs
from diffjax.core.execution.driver import map_items
from diffjax.core.execution.lanes import across_lanes
from diffjax.core.execution.tiles import iterate_tiles
from diffjax.core.grid import Grid

TABLE = np.random.default_rng(0).normal(size=(40, 5)).astype(np.float32)
FUNCTIONS = {
    "products": lambda v, m: (
        TABLE @ v,
        v @ TABLE.T,
        m @ v,
        m.T @ m,
        (TABLE @ m.T).T @ (TABLE @ v),
    ),
    "long product": lambda v, m: (TABLE @ m.T).T @ (TABLE @ m.T),
    "batched product": lambda v, m: jnp.einsum("ij,ij->i", m, m * v),
    "shapes": lambda v, m: (m.reshape(5, 3).T, jnp.concatenate([v, m[1, ::2], TABLE[0]]), [*m]),
    "indexing": lambda v, m: (m[[2, 0], [1, 4]], v[jnp.argmax(v)], m.at[1].set(v), v[::-1]),
    "reductions": lambda v, m: (m.sum(), m.max(1), jnp.any(m > 1, 0), jnp.exp(TABLE @ v).sum()),
    "control": lambda v, m: jax.lax.scan(lambda c, r: (c + r, c @ r), v, m),
    "branch": lambda v, m: jax.lax.cond(v[0] > 0, lambda: m.sum(0), lambda: jax.nn.relu(v)),
    "library": lambda v, m: (jnp.linalg.inv(m @ m.T + jnp.eye(3)), jnp.sort(v), jnp.float32(2)),
    "derivative": lambda v, m: jax.jacfwd(lambda v: jnp.tanh(m @ v))(v),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_equal_vmap(name):
    rng = np.random.default_rng(1)
    v, m = (jnp.asarray(rng.normal(size=(*shape, 7))) for shape in ((5,), (3, 5)))
    ours = jax.jit(across_lanes(FUNCTIONS[name]))(v, m)
    theirs = jax.jit(jax.vmap(FUNCTIONS[name], -1, -1))(v, m)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4), ours, theirs)


@pytest.mark.parametrize("width", [1, 8, 500])
def test_every_wanted_item_is_iterated_to_its_own_end(width):
    def step(item, state):
        n, count = state
        return (jnp.where(n % 2, 3 * n + 1, n // 2), count + 1), count, n == 1

    def collatz(n):
        return 0 if n == 1 else 1 + collatz(3 * n + 1 if n % 2 else n // 2)

    items = jnp.arange(1, 101)
    steps = iterate_tiles(lambda n: (n, 0 * n), step, items, items % 3 > 0, width)
    assert list(steps) == [collatz(n) if n % 3 else 0 for n in range(1, 101)]


def noisy_sum(key, item):
    index, row = item
    return row.sum() + jax.random.normal(jax.random.fold_in(key, index))


def test_block_size_changes_nothing():
    rows = np.random.default_rng(0).normal(size=(1001, 3))
    key, items = jax.random.key(0), (np.arange(1001), rows)
    expected = jax.vmap(noisy_sum, (None, 0))(key, items)
    for size in (None, 300, 17):
        found = map_items(noisy_sum, key, items, block_size=size)
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("tail", [(), (4,), (3, 2)])
def test_masked_voxels_return_to_their_places(order, tail):
    rng = np.random.default_rng(0)
    image = np.asarray(rng.normal(size=(5, 6, 7, *tail)), np.float32, order=order)
    mask = rng.random((5, 6, 7)) > 0.4
    grid = Grid(mask, order)
    doubled = grid.image(map_items(jnp.multiply, 2, grid.rows(image)))
    np.testing.assert_array_equal(doubled[mask], 2 * image[mask])
    assert not doubled[~mask].any()


def test_an_option_that_xla_no_longer_knows_stops_nothing(monkeypatch):
    monkeypatch.setitem(programs._CPU_OPTIONS, "xla_cpu_gone", 1)
    assert list(map_items(lambda _, x: 3 * x, None, np.arange(3.0))) == [0, 3, 6]


def least_singular_value(_, matrix):
    return jnp.linalg.svd(matrix, compute_uv=False)[-1]


def test_batched_lapack_calls_do_not_starve_each_other():
    matrices = np.random.default_rng(0).normal(size=(4000, 30, 20))
    found = map_items(least_singular_value, None, matrices, block_size=256)
    np.testing.assert_allclose(found, np.linalg.svdvals(matrices)[:, -1], rtol=1e-4)


def test_blocks_reach_every_device():
    script = """
import jax, numpy as np
from diffjax.core.driver import map_items
used = set()
def double(_, x):
    return 2 * x
put = jax.device_put
jax.device_put = lambda x, device: (used.add(device), put(x, device))[1]
x = np.arange(5000.0)
assert (map_items(double, None, x, block_size=512) == 2 * x).all()
assert len(used) == 4
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | flags, check=True)
