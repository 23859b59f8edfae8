"""A model's parameters as the vector by which the spatial penalty compares voxels."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.maths.numerics import as_float, quasi_random
from diffjax.models import Amplitude, Axis, Chart, Fraction, Model, Scalar
from diffjax.models.base.parameters import Parameter, Params
from diffjax.solvers.spatial.graph import Orders

Fibres = tuple[tuple[str, ...], ...]


class Embedding(eqx.Module):
    """The parameters that are compared, the kind of each, and its number of channels.

    Fixed and tied parameters are left out, unless they help to tell which fibre is which.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    kinds: tuple[Parameter, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    fibres: Fibres = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, acq: Acquisition) -> "Embedding":
        roles = zip(*(model.fibres or _undeclared_fibres(model, acq)))
        kept = [role for role in roles if any(map(model.is_free, role))]
        # Every fibre is measured on the first one's scale.
        like = {name: role[0] for role in kept for name in role}
        names = tuple(k.name for k in model.parameters if k.name in like or model.is_free(k.name))
        kinds = tuple(_with_range(model, model.parameter(like.get(n, n))) for n in names)
        return cls(names, kinds, tuple(kind.channels for kind in kinds), tuple(zip(*kept)))

    def __call__(self, params: Params, faint: Float[Array, ""]) -> Float[Array, " channel"]:
        """`faint` is an amplitude far below the noise, which keeps ln S0 finite."""
        return jnp.concatenate(
            [
                kind.embed(params[name] + faint if isinstance(kind, Amplitude) else params[name])
                for name, kind in zip(self.names, self.kinds)
            ]
        )

    @property
    def orders(self) -> Orders:
        """The channels under every relabelling of the fibres."""
        channels = dict(
            zip(self.names, np.split(np.arange(sum(self.sizes)), np.cumsum(self.sizes)))
        )
        orders = []
        for fibres in itertools.permutations(self.fibres):
            swap = dict(zip(itertools.chain(*self.fibres), itertools.chain(*fibres)))
            orders.append(
                tuple(int(c) for name in self.names for c in channels[swap.get(name, name)])
            )
        return tuple(orders)

    @property
    def has_axes(self) -> bool:
        return any(isinstance(kind, Axis) for kind in self.kinds)

    def lacking(self, absent: Sequence[str]) -> Bool[np.ndarray, " channel"]:
        """The channels without meaning when these parameters are absent. A fraction is just 0."""
        gone = [n in absent and not isinstance(k, Fraction) for n, k in zip(self.names, self.kinds)]
        return np.repeat(gone, self.sizes)


def _with_range(model: Model, kind: Parameter) -> Parameter:
    """A scalar that is capped by another takes that one's cap as its range."""
    top: Any = kind
    while isinstance(top, Scalar) and isinstance(top.high, str):
        top = model.parameter(top.high)
    if top is kind or not isinstance(kind, Scalar):
        return kind
    return Scalar(kind.name, kind.low, getattr(top, "high", kind.low + 1), kind.unit)


def _common_start(names: Sequence[str]) -> int:
    return len(list(itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names))))


def _undeclared_fibres(model: Model, acq: Acquisition) -> Fibres:
    """Groups named alike (f1, v1 and f2, v2), if exchanging them leaves the signal as it is."""
    axes = [kind.name for kind in model.parameters if isinstance(kind, Axis)]
    if len(axes) < 2:
        return ()
    before = _common_start(axes)
    after = _common_start([name[before:][::-1] for name in axes])
    tags = [name[before : len(name) - after] for name in axes]
    kinds = {kind.name: type(kind) for kind in model.parameters}
    roles = []
    for name, kind in kinds.items():
        for at in range(len(name) + 1):
            role = tuple(name[:at] + tag + name[at + len(tags[0]) :] for tag in tags)
            if role[0] == name and all(kinds.get(other) is kind for other in role):
                roles.append(role)
                break
    if acq.grid:
        acq = jax.tree.map(
            lambda leaf, own: leaf[(0,) * len(acq.grid)] if own else leaf, acq, acq.per_voxel()
        )
    # Fixed maps stand in as one of their values.
    maps = {n: v for n, v in model.fixed.items() if model.grid_of(n, v)}
    loose = model.fix(
        **{n: np.nanmax(v, tuple(range(len(model.grid_of(n, v))))) for n, v in maps.items()}
    )
    return tuple(zip(*roles)) if _exchangeable(loose, acq, tuple(roles)) else ()


@eqx.filter_jit
def _exchangeable(model: Model, acq: Acquisition, roles: Fibres) -> Bool[Array, ""]:
    chart = Chart(model)
    tissue = chart.draw(as_float(0.1 + 0.8 * quasi_random(7, len(chart))[-1]))
    turned = tissue | {a: tissue[b] for r in roles for a, b in zip(r, (*r[1:], r[0]))}
    return jnp.allclose(model.signal(tissue, acq), model.signal(turned, acq), atol=1e-5)
