"""The optimiser of every registration: optax's L-BFGS, with backtracking, in one device loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float


class _State(NamedTuple):
    evaluations: Array
    x: Array
    value: Array
    gradient: Array
    step: Array
    memory: Any
    extra: Any


def minimise(
    function: Callable[[Array], tuple[Array, Any]],
    start: Float[Array, " n"],
    extra: Any,
    evaluations: Array,
    tolerance: Array,
) -> tuple[Float[Array, " n"], Any]:
    """The best point found, and the function's second result there, which is shaped like `extra`.

    The parameters should be in voxels. It stops when the next step would move none of them by
    `tolerance`. The function is traced once, which optax's own line searches do not allow, and
    that halves the time to compile.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=6)
    empty = lbfgs.init(start)

    def advance(old: _State) -> _State:
        x = old.x + old.step
        (value, extra), gradient = jax.value_and_grad(function, has_aux=True)(x)
        slope = jnp.sum(old.gradient * old.step)

        def accept() -> _State:
            # Without positive curvature the memory would point uphill.
            curved = jnp.sum((gradient - old.gradient) * old.step) > 0
            memory = jax.tree.map(lambda a, b: jnp.where(curved, a, b), old.memory, empty)
            direction, memory = lbfgs.update(gradient, memory, x)
            size = jnp.max(jnp.abs(direction)) + 1e-30
            fresh = jnp.where(old.evaluations == 0, 0.25, 2 * jnp.max(jnp.abs(old.step)))
            length = jnp.minimum(jnp.where(curved, size, fresh), 1.5)
            return _State(
                old.evaluations + 1, x, value, gradient, -direction / size * length, memory, extra
            )

        def retreat() -> _State:
            parabola = -slope / (2 * (value - old.value - slope))
            shrink = jnp.clip(jnp.nan_to_num(parabola), 0.1, 0.5)
            return old._replace(evaluations=old.evaluations + 1, step=old.step * shrink)

        return jax.lax.cond(value <= old.value + 1e-4 * slope, accept, retreat)

    def going(state: _State) -> Array:
        moving = jnp.max(jnp.abs(state.step)) > tolerance
        return (state.evaluations == 0) | (moving & (state.evaluations < evaluations))

    zero, worst = jnp.zeros_like(start), jnp.asarray(jnp.inf, start.dtype)
    last = jax.lax.while_loop(
        going, advance, _State(jnp.int32(0), start, worst, zero, zero, empty, extra)
    )
    return last.x, last.extra
