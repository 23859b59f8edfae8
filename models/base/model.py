"""The interface of a signal model."""

import abc
import copy
import dataclasses
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError, dims, listing
from diffjax.core.maths.numerics import as_float, normalise, quasi_random
from diffjax.models.base.chart import Chart, Values
from diffjax.models.base.parameters import Axis, Fraction, Parameter, Params, Scalar

Tie = Callable[[Mapping[str, Array]], Any]


class Model(eqx.Module):
    """A pure function from one voxel's parameters to its signal.

    A subclass gives `parameters` and `signal`; everything else has a default.

    >>> class Zeppelin(Model):
    ...     parameters = (Amplitude("s0"), Scalar("ad", 0, 3e-3), Scalar("rd", 0, "ad"), Axis("v"))
    ...     def signal(self, p, acq):
    ...         along = (acq.bvecs @ p["v"]) ** 2
    ...         return p["s0"] * jnp.exp(-acq.bvals * (p["rd"] + (p["ad"] - p["rd"]) * along))
    """

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    """The declarations, as a class attribute or a property."""

    fibres: ClassVar[tuple[tuple[str, ...], ...]] = ()
    """For each interchangeable fibre, the names of its own parameters, its fraction first."""

    direction_averaged: ClassVar[bool] = False
    """Whether the signal is a shell's mean, so that a fit first averages each shell."""

    _fixed: dict[str, Any] | None = eqx.field(default=None, kw_only=True)
    _ties: tuple[tuple[str, Any], ...] = eqx.field(default=(), static=True, kw_only=True)

    @abc.abstractmethod
    def signal(self, p: Params, acq: Acquisition) -> Float[Array, " n"]:
        """The noise-free signal of one voxel, from a value for every parameter."""

    def maps(self, p: Params) -> Params:
        """Quantities derived from one voxel's parameters, which a fit reports beside them.

        Put those most in demand first: a fit computes the first five without the others.
        """
        return {}

    def starts(self, signal: Float[Array, " n"], acq: Acquisition, fibres: int) -> Params:
        """Candidate starting values for one voxel, along a leading axis.

        A fit ranks them by how well they explain the signal, and scales the amplitude unless there
        is only one. `signal` may hold NaN. `fibres` is how many are present. The default spreads
        candidates evenly over the parameters' ranges.
        """
        chart = Chart(self)
        return jax.vmap(chart.draw)(as_float(quasi_random(768, len(chart))))

    def linear_fit(self, signal: Float[Array, " n"], acq: Acquisition) -> Params:
        """One voxel's parameters by weighted linear least squares, for models that allow it."""
        raise InputError(f"{self.name} has no linear fit: use the method 'ml'")

    def reference_prior(self, p: Params, acq: Acquisition, sigma: Array) -> Any:
        """The log of a density by which sampling multiplies the flat prior. Fits do not use it."""
        return 0

    def absent(self, fibres: int) -> tuple[str, ...]:
        """The parameters that have no meaning when only so many fibres are present."""
        return tuple(name for fibre in self.fibres[fibres:] for name in fibre)

    def can_trace(self, acq: Acquisition) -> bool:
        """Whether `signal` does without the fields that this acquisition lacks."""
        tissue = {kind.name: np.zeros(kind.shape, np.float32) for kind in self.parameters}
        try:
            jax.eval_shape(lambda p: _signal(self, p, acq), tissue)
        except (TypeError, AttributeError, ValueError):
            return False
        return True

    def check(self, acq: Acquisition) -> list[str]:
        """Raise `InputError` if the acquisition cannot serve this model; return any doubts."""
        return []

    @property
    def name(self) -> str:
        """The name on the command line and in fit.json."""
        return re.sub("(?<=[a-z0-9])(?=[A-Z])", "-", type(self).__name__).lower()

    @property
    def units(self) -> dict[str, str]:
        """The unit of each parameter and map that has one."""
        return {kind.name: kind.unit for kind in self.parameters if kind.unit}

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments with which the model was made."""
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if not name.startswith("_")}

    @property
    def fixed(self) -> dict[str, Any]:
        """The values of the fixed parameters."""
        return dict(self._fixed or {})

    @property
    def ties(self) -> dict[str, Tie]:
        """The function that gives each tied parameter."""
        return {n: operator.itemgetter(t) if isinstance(t, str) else t for n, t in self._ties}

    @property
    def tie_labels(self) -> dict[str, str]:
        """What each tied parameter follows: another's name, or "function"."""
        return {name: tie if isinstance(tie, str) else "function" for name, tie in self._ties}

    @property
    def fractions(self) -> list[str]:
        """The names of the parameters that sum to 1."""
        return [kind.name for kind in self.parameters if isinstance(kind, Fraction)]

    def is_free(self, name: str) -> bool:
        """Whether a fit estimates this parameter."""
        return name not in self.fixed and name not in self.ties

    def fix(self, **values: Any) -> Self:
        """A copy with these parameters held at a value, or at a map on the data's grid."""
        fixed = self.fixed | {name: self._checked(name, value) for name, value in values.items()}
        return self._with(fixed, {n: t for n, t in self._ties if n not in values})

    def tie(self, **rules: str | Tie) -> Self:
        """A copy with these parameters set to another (by name) or to a function of the others.

        >>> model.tie(rd2="rd1")
        >>> model.tie(rd=lambda p: p["ad"] * (1 - p["f_in"]))
        """
        for name, rule in rules.items():
            shape = self.parameter(name).shape
            if isinstance(rule, str) and self.parameter(rule).shape != shape:
                raise InputError(f"{name} and {rule} are different kinds of parameter")
            if not isinstance(rule, str) and not callable(rule):
                raise InputError(f"tie {name} to a name or a function; for a value, use fix")
        fixed = {name: value for name, value in self.fixed.items() if name not in rules}
        return self._with(fixed, dict(self._ties) | rules)

    def free(self, *names: str) -> Self:
        """A copy in which these parameters are estimated, though they were fixed or tied."""
        names = tuple(self.parameter(name).name for name in names)
        fixed = {name: value for name, value in self.fixed.items() if name not in names}
        return self._with(fixed, {name: tie for name, tie in self._ties if name not in names})

    def _with(self, fixed: dict[str, Any], ties: dict[str, Any]) -> Self:
        new = copy.copy(self)
        object.__setattr__(new, "_fixed", fixed or None)
        object.__setattr__(new, "_ties", tuple(ties.items()))
        return new

    def parameter(self, name: str) -> Parameter:
        """The declaration of a parameter."""
        for kind in self.parameters:
            if kind.name == name:
                return kind
        names = listing((kind.name for kind in self.parameters), 30)
        raise InputError(f"{self.name} has no parameter {name!r}; it has {names}")

    def grid_of(self, name: str, value: Any) -> tuple[int, ...]:
        """The leading axes of a value for this parameter."""
        return np.shape(value)[: np.ndim(value) - len(self.parameter(name).shape)]

    def _checked(self, name: str, value: Any) -> Any:
        kind = self.parameter(name)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            value = as_float(value)
            return normalise(value) if isinstance(kind, Axis) else value
        value = np.asarray(value, np.float64)
        if value.shape[value.ndim - len(kind.shape) :] != kind.shape:
            raise InputError(
                f"{name} must end in shape {dims(kind.shape)}, not {dims(value.shape)}"
            )
        # A map may hold NaN, as an earlier fit's does where it failed.
        rows = value.reshape(-1, *kind.shape)
        finite = rows[np.isfinite(rows).reshape(len(rows), -1).all(axis=1)]
        if problem := kind.problem(finite) if len(finite) else "must be finite":
            raise InputError(f"{name} {problem}")
        if isinstance(kind, Axis):
            length = np.linalg.norm(value, axis=-1, keepdims=True)
            value = value / np.where(length == 0, 1, length)
        return value

    def complete(self, tissue: Mapping[str, Any]) -> Params:
        """A value for every parameter, from the free ones; all may have leading axes.

        Fixed and tied values are filled in, axes are normalised, and one fraction may be left out.
        """
        given = {name: self._checked(name, value) for name, value in tissue.items()} | self.fixed
        names = [kind.name for kind in self.parameters]
        fractions = self.fractions
        missing = [name for name in names if name not in given and name not in self.ties]
        if len(missing) > 1 or (missing and missing[0] not in fractions):
            raise InputError(f"{self.name} needs a value for {listing(missing, 30)}")

        def one(values: Params) -> Params:
            def rule(name: str, p: Values) -> Any:
                if name in self.ties:
                    return self.ties[name](p)
                if name in values:
                    return values[name]
                return 1 - sum(p[other] for other in fractions if other != name)

            return dict(Values(names, rule))

        full = self._over_voxels(one, given)
        _check_fractions({name: full[name] for name in fractions})
        return full

    def __call__(self, tissue: Mapping[str, Any], acq: Acquisition) -> Float[Array, "*batch n"]:
        """The noise-free signal of one tissue or an array of them; see `complete`."""
        with jax.default_matmul_precision("highest"):
            return self._over_voxels(self.signal, self.complete(tissue), acq)

    def _over_voxels(self, function: Any, values: Mapping[str, Any], *acq: Acquisition) -> Any:
        """Map function(values, *acq) over the leading axes that they broadcast to."""
        grids = [self.grid_of(name, value) for name, value in values.items()]
        try:
            grid = np.broadcast_shapes(*grids, *(a.grid for a in acq))
        except ValueError:
            shapes = listing(sorted({dims(g) for g in (*grids, *(a.grid for a in acq)) if g}))
            raise InputError(f"the values are on different grids: {shapes}") from None
        spread = {
            name: jnp.broadcast_to(as_float(value), grid + self.parameter(name).shape)
            for name, value in values.items()
        }
        tables = [a.broadcast_to(grid) for a in acq]
        axes = [jax.tree.map(lambda flag: 0 if flag else None, a.per_voxel()) for a in tables]
        for _ in grid:
            function = jax.vmap(function, (0, *axes))
        return function(spread, *tables)

    def per_voxel(self) -> Any:
        """A model-shaped tree that is True at each fixed value that is a map."""
        flags = copy.copy(jax.tree.map(lambda _: False, self))
        maps = {name: bool(self.grid_of(name, value)) for name, value in self.fixed.items()}
        object.__setattr__(flags, "_fixed", maps or None)
        return flags

    def fibre_counts(self) -> list[int]:
        """The numbers of fibres that a voxel can have, given what is fixed and tied."""
        fractions = self.fractions

        def possible(count: int) -> bool:
            absent = self.absent(count)
            held = any(not self.is_free(name) for name in absent if name in fractions)
            # A parameter that an absent one follows stays; one that follows an absent one cannot.
            follows = any(
                name not in absent and (not isinstance(rule, str) or rule in absent)
                for name, rule in self._ties
                if name in fractions or isinstance(rule, str)
            )
            rest = any(self.is_free(name) for name in fractions if name not in absent)
            return rest and not held and not follows

        return [*filter(possible, range(len(self.fibres))), len(self.fibres)]

    def sort_fibres(self, p: Params) -> Params:
        """Relabel the fibres by falling fraction, unless fixing or tying has told them apart."""
        roles = list(zip(*self.fibres))
        rules = dict(self._ties)
        for role in roles:
            held = [name for name in role if not self.is_free(name)]
            if held and not (
                len(held) == len(role) - 1 and all(rules.get(n) in role for n in held)
            ):
                return p
        p = dict(p)
        for last in range(len(self.fibres) - 1, 0, -1):
            for a, b in zip(self.fibres[:last], self.fibres[1:]):
                swap = p[b[0]] > p[a[0]]
                for one, other in zip(a, b):
                    p[one], p[other] = (
                        jnp.where(swap, p[other], p[one]),
                        jnp.where(swap, p[one], p[other]),
                    )
        return p

    def __check_init__(self) -> None:
        names = [getattr(kind, "name", None) for kind in self.parameters]
        if not names or not all(isinstance(kind, Parameter) for kind in self.parameters):
            raise InputError(
                f"{type(self).__name__}.parameters must be a tuple of Amplitude, Scalar, Fraction, "
                "Axis and PositiveTensor declarations"
            )
        if len(set(names)) < len(names):
            raise InputError(f"{type(self).__name__} declares a parameter twice")
        for kind in self.parameters:
            if isinstance(kind, Scalar) and isinstance(kind.high, str):
                self.parameter(kind.high)
        if len(self.fractions) == 1:
            raise InputError(
                "a model's fractions sum to 1, so it cannot have just one: declare the rest too, "
                "or use Scalar(name, 0, 1)"
            )

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if not isinstance(value, np.ndarray) or value.size > 3:
                return "..."
            text = ", ".join(f"{number:g}" for number in value.ravel())
            return f"[{text}]" if value.ndim else text

        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        fixed = ", ".join(f"{name}={brief(value)}" for name, value in self.fixed.items())
        ties = ", ".join(f"{name}={label!r}" for name, label in self.tie_labels.items())
        holds = (f".fix({fixed})" if fixed else "") + (f".tie({ties})" if ties else "")
        return f"{type(self).__name__}({settings}){holds}"


@eqx.filter_jit
def _signal(model: Model, p: Params, acq: Acquisition) -> Array:
    """Compiled only to have JAX remember the trace."""
    return model.signal(p, acq)


def _check_fractions(fractions: Params) -> None:
    if not fractions or any(isinstance(f, jax.core.Tracer) for f in fractions.values()):
        return
    shares = np.stack(list(fractions.values()))
    total = np.abs(shares).sum(axis=0)
    # All zero is what a map holds outside its mask.
    if ((np.abs(total - 1) > 1e-3) & (total != 0)).any():
        raise InputError(
            f"the fractions {listing(fractions)} must not be negative and must sum to 1"
        )
