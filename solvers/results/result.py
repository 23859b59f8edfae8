"""What a fit returns."""

import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError
from diffjax.core.execution.driver import map_items
from diffjax.core.execution.threads import meanwhile
from diffjax.core.noise import Noise
from diffjax.core.status import summarise
from diffjax.models import Model
from diffjax.models.base.parameters import Params
from diffjax.solvers.estimation.kernels import Estimate, Solver
from diffjax.solvers.estimation.likelihood import Problem
from diffjax.solvers.estimation.sigma import Sigma
from diffjax.solvers.estimation.voxels import Voxels
from diffjax.solvers.precision.error_bars import Recipe, error_bars
from diffjax.solvers.precision.information import is_axis, quantities

_LEADING = 5


class Run(NamedTuple):
    """How a fit was made."""

    method: str
    select: bool
    solver: Solver
    sigma: Sigma
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    device: str
    seconds: float
    regularization: Mapping[str, Any] | None = None
    """For a regularised fit: the penalty, its weight and how that was chosen, as plain values."""


class Maps(Mapping[str, np.ndarray]):
    """Arrays by name, each made when it is first used."""

    def __init__(self, names: Sequence[str], make: Callable[[str], np.ndarray]) -> None:
        self._names, self._make = list(names), make
        self._made: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._names:
            raise KeyError(f"no map is called {name!r}; there are {', '.join(self._names)}")
        if name not in self._made:
            self._made[name] = self._make(name)
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"Maps({', '.join(self._names)})"


class Fit(eqx.Module):
    """A model's estimate in every voxel.

    Arrays are NumPy arrays shaped like the input's grid. They are 0 outside the mask, and NaN only
    where `status` says that there is no estimate.

    Attributes:
        noise: The noise model, with the sigma that was used.
        estimate: The solver's output for the masked voxels, as flat arrays.
        run: How the fit was made, with the notes on its input and any warnings.
    """

    model: Model
    noise: Noise
    voxels: Voxels
    estimate: Estimate
    run: Run
    _cache: "_Cache" = eqx.field(default_factory=lambda: _Cache())

    @property
    def maps(self) -> Mapping[str, np.ndarray]:
        """The parameters and all that the model derives from them."""
        return self._cache.get("maps", lambda: Maps(map_names(self.model), self.image))

    @property
    def sd(self) -> Mapping[str, np.ndarray]:
        """The standard error of each scalar map, and the RMS angular error of each axis in degrees.

        They come from the information at the estimate, for the method and noise that were used.
        An error is 0 for what is fixed or absent, and infinite (for an axis, 90) for what the
        voxel's data do not determine. Where `boundary` is set it is only a guide.

        Raises:
            InputError: If the fit has none; `sd_withheld` says why.
        """
        self._require_sd()
        return self._cache.get("sd", lambda: Maps(sd_names(self.model), self._sd_image))

    @property
    def sd_withheld(self) -> str | None:
        """Why this fit has no error bars, or None if it has."""
        if self.sigma_source == "unknown":
            return "the data have no samples to spare for sigma; give its value"
        if self.run.regularization is None:
            return None
        return (
            "regularisation ties each voxel to its neighbours and trades variance for bias, so a "
            "voxel's own information does not give its error; fit without it for error bars"
        )

    @property
    def boundary(self) -> UInt8[np.ndarray, "*grid"]:
        """1 where a parameter is on the edge of its range, plus 2 where a fibre is absent.

        Errors are not Gaussian there. Unlike in `status`, a fraction of 0 or 1 counts.
        """
        return self.voxels.grid.image(self._error_bars()[1])

    def _require_sd(self) -> None:
        if self.sd_withheld:
            raise InputError(f"this fit has no error bars: {self.sd_withheld}")

    def _error_bars(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        def make() -> tuple[dict[str, np.ndarray], np.ndarray]:
            # Sigma pooled over many voxels is as good as known.
            run, known = self.run, self.sigma_source != "voxelwise"
            recipe = Recipe(tuple(sd_names(self.model)), run.method, run.select, known)
            return error_bars(self.voxels, self.model, self.noise, self.estimate, recipe)

        return self._cache.get("error bars", make)

    def _sd_image(self, name: str) -> np.ndarray:
        self._require_sd()
        return self.voxels.grid.image(self._error_bars()[0][name])

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The model's parameters alone."""
        return {name: self.voxels.grid.image(v) for name, v in self.estimate.params.items()}

    @property
    def status(self) -> UInt8[np.ndarray, "*grid"]:
        """The sum of each voxel's `Status` flags; 0 is good."""
        return self.voxels.grid.image(self.estimate.status)

    @property
    def mask(self) -> Bool[np.ndarray, "*grid"]:
        return self.voxels.grid.mask

    @property
    def acq(self) -> Acquisition:
        return self.voxels.acq

    @property
    def affine(self) -> Float[np.ndarray, "4 4"] | None:
        """The scan's, or None for a fit of a bare array."""
        return None if self.voxels.scan is None else self.voxels.scan.affine

    @property
    def sigma(self) -> float | Float[np.ndarray, "*grid"]:
        return self.run.sigma.value

    @property
    def sigma_source(self) -> str:
        """Either "given" or the estimator that found sigma, such as "b0" or "residuals"."""
        return self.run.sigma.source

    def image(self, name: str) -> np.ndarray:
        """Any image that `save` writes, made afresh: unlike `maps`, this keeps no copy."""
        if name in ("status", "mask"):
            return getattr(self, name)
        if name in self.estimate.params:
            return self.voxels.grid.image(self.estimate.params[name])
        if name == "n_fibres":
            return self.voxels.grid.image(self.estimate.fibres)
        groups = [group for group in _derived_groups(self.model) if name in group]
        if not groups:
            if name == "boundary":
                return self.boundary
            if name.endswith("_sd") and name[:-3] in sd_names(self.model):
                return self._sd_image(name[:-3])
            raise KeyError(f"no image is called {name!r}")
        group = next((group for group in groups if group in self._cache), groups[0])
        return self.voxels.grid.image(self._derived(group)[name])

    def _derived(self, group: tuple[str, ...]) -> dict[str, np.ndarray]:
        return self._cache.get(
            group, lambda: map_items(_derive, (_bare(self.model), group), self.estimate.params)
        )

    def _prepare_all(self) -> None:
        """Make what all the images need, so that one kernel is traced while another compiles."""
        every = _derived_groups(self.model)[-1]
        derived = meanwhile(lambda: every and self._derived(every))
        if not self.sd_withheld:
            self._error_bars()
        derived.result()

    def image_names(self) -> list[str]:
        """The images that `save` can write."""
        return fit_images(self.model)

    def more_record(self) -> dict[str, Any]:
        """What a kind of fit adds to fit.json."""
        return {}

    def predict(self, acq: Acquisition | None = None) -> Float[np.ndarray, "*grid n"]:
        """The noise-free signal of the estimate, for the fitted acquisition or another."""
        acq = self.acq if acq is None else acq
        if acq.grid not in ((), self.voxels.grid.shape):
            raise InputError("the acquisition varies over another grid than the fit's")
        return self.voxels.grid.image(predict_rows(self, acq))

    def log_likelihood(self) -> Float[np.ndarray, "*grid"]:
        """Each voxel's ln p(data | estimate), over the samples that have a density."""
        shared, own = self.voxels.split(self.model, self.noise)
        values = map_items(_log_likelihood, shared, (own, self.estimate.params))
        return self.voxels.grid.image(values)

    def summary(self) -> str:
        """The model, the noise level and the status counts, in a few lines."""
        sigma = self.run.sigma
        level = np.median(np.broadcast_to(sigma.value, self.mask.shape)[self.mask])
        how = sigma.detail if sigma.source == "given" else f"from {sigma.detail}"
        lines = [
            f"{self.model.name} by {self.run.method}, {self.noise.name} noise, "
            f"{'median ' if np.ndim(sigma.value) else ''}sigma {level:.4g} ({how})",
            summarise(self.estimate.status),
        ]
        if len(self.model.fibres) > 1:
            counts = np.bincount(self.estimate.fibres)
            lines.append("fibres: " + ", ".join(f"{k} in {n:,}" for k, n in enumerate(counts) if n))
        if self.sd_withheld:
            lines.append(f"no error bars: {self.sd_withheld}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return "Fit(" + self.summary().replace("\n", "\n    ") + ")"

    def save(
        self,
        folder: str | os.PathLike[str],
        maps: Sequence[str] | None = None,
        *,
        force: bool = False,
        command: str | None = None,
    ) -> list[Path]:
        """Write each map as NAME.nii.gz, its error as NAME_sd.nii.gz, and fit.json; list them.

        Args:
            maps: The images to write, such as "fa", "fa_sd" and "status"; by default all.
            force: Replace files that exist.
            command: The command line to record.
        """
        from diffjax.solvers.results.saving import save_fit

        return save_fit(self, Path(folder), maps, force, command)


class _Cache:
    """Results made on first use. It is one leaf, so filling it leaves the tree unchanged."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._values

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._values:
            self._values[key] = make()
        return self._values[key]


def predict_rows(
    fit: Fit, acq: Acquisition, rows: Int[np.ndarray, " voxel"] | None = None
) -> Float[np.ndarray, "voxel n"]:
    """The noise-free signal of all the fitted voxels, or of some."""
    own, shared = eqx.partition(acq, acq.per_voxel())
    items = (fit.estimate.params, jax.tree.map(fit.voxels.grid.rows, own))
    if rows is not None:
        items = jax.tree.map(lambda values: values[rows], items)
    return map_items(_predict, (_bare(fit.model), shared), items)


def map_names(model: Model) -> list[str]:
    """The maps that a fit of this model has: its parameters, what it derives, the fibre count."""
    derived = _derived_groups(model)[-1]
    counted = ["n_fibres"] if len(model.fibres) > 1 else []
    return list(dict.fromkeys([*(kind.name for kind in model.parameters), *derived, *counted]))


def sd_names(model: Model) -> list[str]:
    """The maps that have an error bar: the scalars and the axes."""
    scalars, axes = _kinds(_bare(model))
    return [name for name in map_names(model) if name in (*scalars.names, *axes.names)]


def error_images(model: Model) -> list[str]:
    """The images that hold a fit's error bars."""
    names = [*(f"{name}_sd" for name in sd_names(model)), "boundary"]
    return [name for name in names if name not in map_names(model)]


def fit_images(model: Model) -> list[str]:
    """All the images of a fit of this model."""
    return [*map_names(model), *error_images(model), "status", "mask"]


def axis_names(model: Model) -> list[str]:
    """The maps that are axes."""
    return list(_kinds(_bare(model))[1].names)


def _derived_groups(model: Model) -> list[tuple[str, ...]]:
    """The derived maps in the groups that are computed together: the leading few, and all."""
    names = _derived_names(_bare(model)).names
    return [names[:_LEADING], names]


class _Names(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)


@eqx.filter_jit
def _derived_names(model: Model) -> _Names:
    """Compiled only to have JAX remember the trace."""
    return _Names(tuple(model.maps({k.name: jnp.zeros(k.shape) for k in model.parameters})))


@eqx.filter_jit
def _kinds(model: Model) -> tuple[_Names, _Names]:
    every = quantities(model, {k.name: jnp.zeros(k.shape) for k in model.parameters})
    axes = tuple(name for name, value in every.items() if is_axis(model, name, value.shape))
    return _Names(tuple(name for name, value in every.items() if not value.shape)), _Names(axes)


def _bare(model: Model) -> Model:
    """The model without its per-voxel values, which the estimate already holds."""
    return eqx.partition(model, model.per_voxel())[1]


def _derive(shared: tuple[Model, tuple[str, ...]], params: Params) -> Params:
    maps = shared[0].maps(params)
    blank = jnp.isnan(sum(jnp.sum(value) for value in params.values()))
    return {name: jnp.where(blank, jnp.nan, maps[name]) for name in shared[1]}


def _predict(shared: tuple[Model, Acquisition], item: tuple[Params, Acquisition]) -> jax.Array:
    return shared[0].signal(item[0], eqx.combine(shared[1], item[1]))


def _log_likelihood(shared: Problem, item: tuple[Problem, Params]) -> jax.Array:
    problem = eqx.combine(shared, item[0])
    y = problem.signal
    each = problem.noise.log_likelihood(y, problem.model.signal(item[1], problem.acq))
    has_density = jnp.isfinite(y) & ((y > 0) | (problem.noise.channels == 0))
    return jnp.sum(jnp.where(has_density, each, 0))
