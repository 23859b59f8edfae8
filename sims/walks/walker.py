"""The random walk of a tile of walkers, and the two kernels that the driver runs.

Every step has the length √(6 D dt) in a uniformly random direction and reflects specularly, which
leaves a uniform density exactly uniform. With q(t) = γ∫G, a balanced waveform gives the phase
−∫ q·dx. A walker therefore keeps only its *moments* Σᵢ uₖ(tᵢ) Δxᵢ against the few time profiles uₖ
of which all the measurements' q(t) are made.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from diffjax.core.execution.tiles import listed
from diffjax.core.maths.numerics import AnyArray, dot, float_dtype, materialise, matmul
from diffjax.sims.draws import Key, Vector, direction, substream, uniform, versine, walker_keys
from diffjax.sims.substrates.walls import ON_WALL, Walls

CHUNK = 16
"""Steps whose moments are taken in one matrix product."""

# A walker leaves a wall at this slope or more. It changes one hit in 10,000, and spares a flight
# that grazes a curved wall from an endless series of ever shorter chords.
_GRAZE = 0.01
_MOST_PROPOSALS = 20_000


class Walk(eqx.Module):
    """All that defines a walk. Tables over the steps are padded with zeros.

    Attributes:
        lengths: The step in each compartment, in µm.
        passage: The chance that a hit takes a walker from one compartment (row) into another, or
            None for sealed walls.
        starts: Which compartments walkers start in.
        profiles: uₖ at each step.
        rates: 1 / T2 of each compartment, if it has to be followed along the walk.
        windows: The time, in ms, that each step adds to each distinct echo time.
        flights: The most straight flights in one step.
        width: Walkers in a tile.
        keep_paths: Whether to return every position.
    """

    walls: Walls
    lengths: Float[AnyArray, " compartment"]
    passage: Float[AnyArray, "compartment compartment"] | None
    starts: Bool[AnyArray, " compartment"]
    profiles: Float[AnyArray, "profile step"]
    rates: Float[AnyArray, " compartment"] | None
    windows: Float[AnyArray, "echo step"] | None
    steps: Int[AnyArray, ""]
    flights: Int[AnyArray, ""]
    walkers: UInt32[AnyArray, ""]
    seed: UInt32[AnyArray, "4"]
    width: int = eqx.field(static=True)
    keep_paths: bool = eqx.field(static=True, default=False)

    def compartment(self, region: Array) -> Array:
        """Regions beyond the last compartment, such as a pack's cylinders, belong to it."""
        return jnp.minimum(region, len(self.lengths) - 1)


class WalkOutcome(NamedTuple):
    """What each walker of a tile did. Walkers lie along the last axis."""

    moments: Float[Array, "3 profile walker"]
    decay: Float[Array, "echo walker"] | None
    first: Int[Array, " walker"]
    """The compartment at the start, or `ON_WALL` if no place was found."""
    last: Int[Array, " walker"]
    leaked: Bool[Array, " walker"]
    capped: Int[Array, " walker"]
    path: Float[Array, "3 step walker"] | None
    """The start, then each step's displacement."""


class _Flight(NamedTuple):
    x: Vector
    d: Vector
    """What is left of the step."""
    region: Array
    key: Any


def _pick(table: Any, index: Array) -> Array:
    """table[index] for a few entries, by selection, which vectorises."""
    value = jnp.broadcast_to(table[0], index.shape)
    for k in range(1, len(table)):
        value = jnp.where(index >= k, table[k], value)
    return value


def _place(walk: Walk, key: Key) -> tuple[Vector, Array]:
    """Starting points, by rejection."""

    def attempt(carry: Any) -> Any:
        number, x, region = carry
        new = materialise(walk.walls.propose(substream(key, ~number)))
        found = jnp.broadcast_to(walk.walls.locate(new), region.shape)
        take = (region == ON_WALL) & (found != ON_WALL) & _pick(walk.starts, found)
        x = tuple(jnp.where(take, a, b) for a, b in zip(new, x))
        return number + 1, x, jnp.where(take, found, region)

    zeros = (jnp.zeros(walk.width, float_dtype()),) * len(walk.walls.size)
    return lax.while_loop(
        lambda carry: jnp.any(carry[2] == ON_WALL) & (carry[0] < _MOST_PROPOSALS),
        attempt,
        (jnp.int32(0), zeros, jnp.full(walk.width, ON_WALL, jnp.int32)),
    )[1:]


def _fly(walk: Walk, state: _Flight, number: Any) -> _Flight:
    """Go straight to the next wall or the end of the step, and turn or pass."""
    walls, (x, d, region, key) = walk.walls, state
    dims = len(walls.size)
    time, normal, wall = walls.hit(x[:dims], d[:dims], region)
    time, normal = materialise((jnp.minimum(time, 1), tuple(jnp.where(wall, n, 0) for n in normal)))
    x = tuple(p + time * q for p, q in zip(x, d))
    d = tuple((1 - time) * q for q in d)
    into = dot(d, normal)
    turn = materialise(into + jnp.maximum(into, _GRAZE * sum(jnp.abs(q) for q in d[:dims])))
    turned = (*(q - turn * n for q, n in zip(d, normal)), *d[dims:])
    if walk.passage is None:
        return _Flight(x, turned, region, key)

    across = materialise(tuple(p + 5 * walls.skin * n for p, n in zip(x, normal)))
    beyond = materialise(walls.locate(across))
    chance = _pick([_pick(row, beyond) for row in walk.passage], region)
    passes = materialise(
        wall & (beyond != ON_WALL) & (beyond != region) & (uniform(key, number) < chance)
    )
    # The time that is left stays the same, so the length changes with the diffusivity.
    stretch = _pick(walk.lengths, beyond) / _pick(walk.lengths, region)
    return _Flight(
        (*(jnp.where(passes, a, b) for a, b in zip(across, x)), *x[dims:]),
        tuple(jnp.where(passes, stretch * a, b) for a, b in zip(d, turned)),
        jnp.where(passes, beyond, region),
        key,
    )


def _moving(state: _Flight) -> Array:
    return dot(state.d, state.d) > 0


def _fly_all(walk: Walk, state: _Flight, flown: int) -> _Flight:
    """Fly until every walker has used up its step, or its number of flights."""
    return lax.while_loop(
        lambda carry: jnp.any(_moving(carry[1])) & (carry[0] < walk.flights),
        lambda carry: (carry[0] + 1, _fly(walk, carry[1], carry[0])),
        (jnp.int32(flown), state),
    )[1]


def _fly_rest(walk: Walk, state: _Flight, flown: int) -> _Flight:
    """`_fly_all` on the walkers that are still moving, gathered into narrow groups."""
    group = max(walk.width // 16, 8)
    queue, count = listed(_moving(state))

    def finish(number: Array, whole: _Flight) -> _Flight:
        index = lax.dynamic_slice_in_dim(queue, number * group, group)
        part = jax.tree.map(lambda a: a.at[index].get(mode="clip"), whole)
        part = _fly_all(walk, part, flown)

        def put(a: Array, b: Array) -> Array:
            return a.at[index].set(b, mode="drop", unique_indices=True)

        x, d = jax.tree.map(put, whole[:2], part[:2])
        region = whole.region if walk.passage is None else put(whole.region, part.region)
        return _Flight(x, d, region, whole.key)

    return lax.fori_loop(0, -(-count // group), finish, state)


def _move(walk: Walk, state: _Flight) -> _Flight:
    """One whole step."""
    if not walk.walls.costly:
        return _fly_all(walk, _fly(walk, state, 0), 1)
    clear = walk.walls.is_clear(state.x, state.d)
    if clear is None:
        return _fly_rest(walk, _fly(walk, state, 0), 1)
    clear = materialise(clear)
    x = tuple(jnp.where(clear, p + q, p) for p, q in zip(state.x, state.d))
    d = tuple(jnp.where(clear, 0, q) for q in state.d)
    return _fly_rest(walk, state._replace(x=x, d=d), 0)


def walk_tile(walk: Walk, tile: Int[Array, ""]) -> WalkOutcome:
    """Walk the walkers numbered from tile · width."""
    walls, width, dtype = walk.walls, walk.width, float_dtype()
    key = materialise(walker_keys(walk.seed, _numbers(walk, tile)))
    origin, first = _place(walk, key)
    origin = (*origin, *(jnp.zeros(width, dtype),) * (3 - len(origin)))
    # A change of diffusivity within a step alters the free coordinates too.
    bound = len(walls.size) if walk.passage is None else 3

    def step(number: Array, state: Any) -> tuple[Any, list[Array]]:
        x, region, capped = state
        length = _pick(walk.lengths, region)
        d = materialise(tuple(length * u for u in direction(key, number)))
        if not bound:
            return state, list(d)
        own = None if walk.passage is None else materialise(substream(key, number))
        end = _move(walk, _Flight(x, d[:bound], region, own))
        moves = [*(b - a for a, b in zip(x, end.x)), *d[bound:]]
        if walk.rates is not None:
            moves.append((_pick(walk.rates, region) + _pick(walk.rates, end.region)) / 2)
        return (walls.wrap(end.x), end.region, capped + _moving(end)), moves

    tables = [walk.profiles] * 3 + ([] if walk.windows is None else [walk.windows])

    def chunk(number: Array, carry: Any) -> Any:
        state, sums, moves, path = carry
        begin = number * CHUNK

        def fill(k: Array, inner: Any) -> Any:
            state, new = step(begin + k, inner[0])
            return state, [lax.dynamic_update_index_in_dim(*a, k, 0) for a in zip(inner[1], new)]

        count = jnp.minimum(walk.steps - begin, CHUNK)
        state, moves = lax.fori_loop(0, count, fill, (state, moves))
        sums = [
            total + matmul(lax.dynamic_slice_in_dim(table, begin, CHUNK, 1), move)
            for total, table, move in zip(sums, tables, moves)
        ]
        if walk.keep_paths:
            path = lax.dynamic_update_slice_in_dim(path, jnp.stack(moves[:3]), begin + 1, 1)
        return state, sums, moves, path

    path = None
    if walk.keep_paths:
        path = jnp.zeros((3, walk.profiles.shape[1] + 1, width), dtype).at[:, 0].set(origin)
    start = (
        (origin[:bound], jnp.maximum(first, 0), jnp.zeros(width, jnp.int32)),
        [jnp.zeros((len(table), width), dtype) for table in tables],
        [jnp.zeros((CHUNK, width), dtype) for _ in tables],
        path,
    )
    (x, region, capped), sums, _, path = lax.fori_loop(0, -(-walk.steps // CHUNK), chunk, start)
    found = walls.locate(x[: len(walls.size)])
    return WalkOutcome(
        jnp.stack(sums[:3]),
        sums[3] if len(sums) > 3 else None,
        walk.compartment(first),
        walk.compartment(region),
        (found != ON_WALL) & (found != region),
        capped,
        path,
    )


def _numbers(walk: Walk, tile: Array) -> Array:
    return tile.astype(jnp.uint32) * walk.width + jnp.arange(walk.width, dtype=jnp.uint32)


class WalkerSums(NamedTuple):
    """Sums over walkers, by the compartment in which they started."""

    loss: Float[Array, "n compartment"]
    """Σ (1 − signal), which unlike Σ signal keeps its precision at low b."""
    square: Float[Array, "n compartment"]
    """Σ (1 − signal)²."""
    first: Int[Array, " compartment"]
    last: Int[Array, " compartment"]
    leaked: Int[Array, ""]
    capped: Int[Array, ""]


def signal_kernel(shared: Any, tiles: Int[Array, "2 1"], count: Array) -> WalkerSums:
    """The driver's kernel for one item, a range of tiles, of which only sums are kept.

    `shared` is the walk, the matrix (n, 3 · profile) from moments to phases in turns, and each
    measurement's row of `windows`.
    """
    walk, encoding, echo = shared
    kinds = jnp.arange(len(walk.lengths))[:, None]

    def tally(tile: Array) -> WalkerSums:
        outcome = walk_tile(walk, tile)
        real = _numbers(walk, tile) < walk.walkers
        first, last = (real & (side == kinds) for side in (outcome.first, outcome.last))
        loss = versine(matmul(encoding, outcome.moments.reshape(-1, walk.width)))
        if outcome.decay is not None:
            loss = 1 - jnp.exp(-outcome.decay)[echo] * (1 - loss)
        loss, members = materialise(loss), first.T.astype(loss.dtype)
        counts = (first, last, real & outcome.leaked, real * outcome.capped)
        return WalkerSums(
            matmul(loss, members),
            matmul(loss * loss, members),
            *(count.sum(-1, dtype=jnp.int32) for count in counts),
        )

    tally = jax.jit(tally)  # traced once for both uses
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(tally, tiles[0, 0]))
    total = lax.fori_loop(
        tiles[0, 0], tiles[1, 0], lambda k, sums: jax.tree.map(jnp.add, sums, tally(k)), zero
    )
    return jax.tree.map(lambda a: a[..., None], total)


def outcome_kernel(walk: Walk, tile: Int[Array, "1"], count: Array) -> WalkOutcome:
    """The driver's kernel for one item, a tile, of which every walker's outcome is kept."""
    return jax.tree.map(lambda a: a[..., None], walk_tile(walk, tile[0]))
