"""From a user's request to a `Walk`: the checks, and the choice of the time step."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from diffjax.core.checks import whole
from diffjax.core.errors import InputError, listing, warn
from diffjax.core.execution import local_devices, run_blocks
from diffjax.core.maths.numerics import is_traced
from diffjax.sims.substrates.substrate import Substrate
from diffjax.sims.walks.encoding import Encoding
from diffjax.sims.walks.walker import CHUNK, Walk, WalkOutcome, outcome_kernel
from diffjax.sims.waveforms import MICRONS

PerCompartment = float | Mapping[str, float]

# The step over the substrate's feature: by default, and at which to warn.
_STEP, _LONG_STEP = 0.25, 0.6
# Steps of one length give a free signal that is off by at most about 0.15 / steps.
_LEAST_STEPS, _FEW_STEPS, _MOST_STEPS = 320, 30, 10**7
# The share of b that the steps may miss: by default, and at which to warn.
_SHORTFALL, _LARGE_SHORTFALL = 5e-4, 1e-2
_PASSAGE = 0.2
_COLLISIONS = 100


def per_compartment(name: str, value: Any, names: tuple[str, ...]) -> np.ndarray:
    """A positive value for each compartment, from one for all or a mapping by name."""
    if is_traced(value):
        raise InputError(f"a walk cannot be differentiated in its {name}: see dj.sims.record")
    given = dict(value) if isinstance(value, Mapping) else dict.fromkeys(names, value)
    if set(given) != set(names):
        raise InputError(f"{name} needs a value for {listing(names)}, not for {listing(given)}")
    try:
        values = np.array([float(given[part]) for part in names])
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is one number, or a dict with one for {listing(names)}; not {value!r}"
        ) from None
    if not (values > 0).all():
        raise InputError(f"{name} must be positive, not {value!r}")
    return values


def diffusivities(value: Any, names: tuple[str, ...]) -> np.ndarray:
    """Each compartment's diffusivity in µm²/ms, from mm²/s."""
    values = per_compartment("diffusivity", value, names)
    if not 1e-7 <= values.max() < 0.05:
        unit = "m²/s" if values.max() < 1e-7 else "µm²/ms"
        raise InputError(
            f"a diffusivity of {values.max():g} looks like {unit}: give it in mm²/s, in which free "
            "water has 3e-3"
        )
    return values * MICRONS


@dataclasses.dataclass(frozen=True)
class WalkPlan:
    """A checked request.

    Attributes:
        diffusivity: Of each compartment, in µm²/ms.
        starts: The compartments in which walkers start.
        duration: In ms.
    """

    substrate: Substrate
    diffusivity: Float[np.ndarray, " compartment"]
    starts: tuple[str, ...]
    walkers: int
    seed: int
    duration: float
    steps: int = 0

    @classmethod
    def of(
        cls,
        substrate: Substrate,
        encoding: Encoding,
        diffusivity: PerCompartment,
        start: str | None,
        walkers: int,
        seed: int,
        steps: int | None,
        time_step: float | None,
        least_steps: int = 0,
    ) -> Self:
        """Check the arguments of `simulate`, and choose the step unless it is given."""
        check_substrate(substrate)
        plan = cls(
            substrate,
            diffusivities(diffusivity, substrate.compartments),
            _starts(substrate, start),
            whole("walkers", walkers, 2, 2**32 - 2**20),
            whole("seed", seed, 0, 2**64),
            encoding.duration,
        )
        if time_step is not None:
            if steps is not None:
                raise InputError("give steps or time_step, not both")
            if not 0 < time_step < math.inf:
                raise InputError(f"time_step must be positive, in ms, not {time_step!r}")
            steps = math.ceil(plan.duration / time_step * (1 - 1e-9))
        if steps is None:
            return dataclasses.replace(plan, steps=max(plan._default_steps(encoding), least_steps))
        plan = dataclasses.replace(plan, steps=whole("the number of steps", steps, 1, _MOST_STEPS))
        for doubt in plan._doubts(encoding):
            warn(f"{doubt}: leave the step to be chosen, or shorten it")
        return plan

    @property
    def time_step(self) -> float:
        """The time step, in ms."""
        return self.duration / self.steps

    @property
    def visited(self) -> np.ndarray:
        """The diffusivities of the compartments that walkers can reach."""
        sealed = self.substrate.permeability == 0
        return self.diffusivity[self._start_flags] if sealed else self.diffusivity

    @property
    def _start_flags(self) -> np.ndarray:
        return np.isin(self.substrate.compartments, self.starts)

    @property
    def step_length(self) -> float:
        """The longest step of any walker, in µm."""
        return math.sqrt(6 * self.visited.max() * self.time_step)

    def _default_steps(self, encoding: Encoding) -> int:
        dt = (_STEP * self.substrate.feature) ** 2 / (6 * self.visited.max())
        if self.substrate.permeability:
            dt = min(dt, 6 * self.visited.min() * (_PASSAGE / 4 / self.substrate.permeability) ** 2)
        steps = max(math.ceil(self.duration / dt), _LEAST_STEPS)
        if steps > _MOST_STEPS:
            raise InputError(
                f"this substrate needs {steps:,} steps for {self.duration:g} ms: check that its "
                "lengths are in µm and its permeability in µm/ms, or give the number of steps"
            )
        while steps < _MOST_STEPS // 100 and encoding.shortfall(steps) > _SHORTFALL:
            steps = math.ceil(1.3 * steps)
        return steps

    def _doubts(self, encoding: Encoding) -> list[str]:
        doubts = []
        if self.step_length > _LONG_STEP * self.substrate.feature:
            doubts.append(
                f"a step of {self.step_length:.3g} µm is too long for this substrate's features of "
                f"{self.substrate.feature:.3g} µm, and biases the signal"
            )
        if (passage := self._passage()) is not None and passage.max() > 1:
            doubts.append("the step is too long for walls as permeable as these")
        if (lost := encoding.shortfall(self.steps)) > _LARGE_SHORTFALL:
            doubts.append(f"{self.steps} steps miss {lost:.0%} of a waveform's b-value")
        elif self.steps < _FEW_STEPS:
            doubts.append(f"{self.steps} steps are too few for a Gaussian spread")
        return doubts

    def _passage(self) -> np.ndarray | None:
        """The chance of passing a wall, from each compartment into each.

        Steps of length l hit a unit area c·l/4 times, so the flux κc needs the chance 4κ·dt/l. Then
        p₁l₁ = p₂l₂, which keeps the density uniform. The divisor allows for the walkers that hit
        coming from a little way off, where the density is not that at the wall.
        """
        if not self.substrate.permeability:
            return None
        chance = 4 * self.substrate.permeability * np.sqrt(self.time_step / (6 * self.diffusivity))
        return chance[:, None] / (1 + (chance[:, None] + chance) / 2)

    def walk(self, profiles: Float[np.ndarray, "profile step"], **fields: Any) -> Walk:
        """The kernel's arguments. `fields` replace those of `Walk` that have defaults here."""
        passage = self._passage()
        if passage is not None:
            passage = passage / np.maximum(np.maximum(passage, passage.T), 1)
        walls = self.substrate.walls(self.step_length, self.starts)
        defaults: dict[str, Any] = {"rates": None, "windows": None, "width": _width(self.walkers)}
        return Walk(
            walls=walls,
            lengths=np.sqrt(6 * self.diffusivity * self.time_step),
            passage=passage,
            starts=self._start_flags,
            profiles=padded(profiles),
            steps=np.asarray(self.steps, np.int32),
            flights=np.asarray(_COLLISIONS + 4 * self.step_length / self.substrate.reach, np.int32),
            walkers=np.asarray(self.walkers, np.uint32),
            seed=np.random.SeedSequence(self.seed).generate_state(4),
            **(defaults | fields),
        )


def check_substrate(substrate: Any) -> None:
    """Refuse what is no substrate."""
    if not isinstance(substrate, Substrate):
        raise InputError(f"expected a substrate such as dj.sims.Cylinder(5), not {substrate!r}")


def _starts(substrate: Substrate, start: str | None) -> tuple[str, ...]:
    names, start = substrate.compartments, start or substrate.default_start
    if start not in (*names, "everywhere"):
        raise InputError(f"walkers start {listing(names)} or everywhere, not {start!r}")
    starts = names if start == "everywhere" else (start,)
    if "outside" in starts and len(names) > 1 and not substrate.periodic:
        raise InputError(
            f"walkers cannot start {start}, as the outside is endless: give the substrate a box"
        )
    return starts


def _width(walkers: int) -> int:
    """Walkers in a tile: what a CPU's cache holds, or enough to hide an accelerator's launches."""
    devices = local_devices()
    if devices[0].platform == "cpu":
        return 1024
    return min(max(1 << (walkers // len(devices)).bit_length(), 2**14), 2**18)


def padded(table: Float[np.ndarray, "row step"]) -> Float[np.ndarray, "row more"]:
    """A table over steps in one of a few lengths, so that other step counts reuse the kernel."""
    size = 1024 * CHUNK
    while size < table.shape[1]:
        size *= 4
    return np.pad(table, ((0, 0), (0, size - table.shape[1])))


def outcomes(walk: Walk, walkers: int, label: str | None = None) -> WalkOutcome:
    """What each of the first walkers did, with the walkers on the last axis."""
    tiles = np.arange(-(-walkers // walk.width), dtype=np.int32)
    result = run_blocks(outcome_kernel, walk, tiles, block_size=1, label=label)
    return jax.tree.map(
        lambda a: np.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1)[..., :walkers], result
    )


def walker_moments(
    plan: WalkPlan, profiles: Float[np.ndarray, "profile step"], progress: bool
) -> Float[np.ndarray, "3 profile walker"]:
    """Every walker's moments against these profiles, in the substrate's frame."""
    result = outcomes(plan.walk(profiles), plan.walkers, "Walking" if progress else None)
    counts = (result.first >= 0, result.leaked, result.capped)
    report_trouble(plan, *(int(count.sum()) for count in counts))
    return np.asarray(result.moments)


def report_trouble(plan: WalkPlan, placed: int, leaked: int, capped: int) -> None:
    """Raise if walkers found no place to start, and warn if walls failed."""
    if placed < plan.walkers:
        raise InputError(
            f"{plan.walkers - placed:,} walkers found no place to start: the compartment "
            f"{listing(plan.starts)} has almost no volume"
        )
    if leaked:
        warn(
            f"{leaked:,} of {plan.walkers:,} walkers leaked through a wall; look for surfaces that "
            "coincide, or use float64"
        )
    if capped > 1e-4 * plan.walkers * plan.steps:
        warn(f"{capped:,} steps were cut short after {_COLLISIONS} collisions: shorten the step")
