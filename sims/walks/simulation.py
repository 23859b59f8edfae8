"""`simulate`: from a substrate and a sequence to a signal."""

import dataclasses
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.checks import whole
from diffjax.core.errors import InputError
from diffjax.core.execution import cpu_count, describe_devices, local_devices, run_blocks
from diffjax.core.maths.numerics import float_dtype, is_traced
from diffjax.io.folders import Format
from diffjax.sims.substrates.substrate import Substrate
from diffjax.sims.walks.encoding import Encoding
from diffjax.sims.walks.setup import (
    PerCompartment,
    WalkPlan,
    check_substrate,
    outcomes,
    padded,
    per_compartment,
    report_trouble,
)
from diffjax.sims.walks.walker import CHUNK, Walk, WalkerSums, signal_kernel
from diffjax.sims.waveforms import MICRONS, Waveform, as_waveform

SAVED = Format("simulation", "simulation.json")
_MOST_PATH_BYTES = 2**31


class CompartmentWalk(NamedTuple):
    """The walkers that started in one compartment."""

    signal: Float[np.ndarray, " n"]
    standard_error: Float[np.ndarray, " n"]
    fraction: float
    """Their share of all walkers."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The result of a walk.

    Attributes:
        signal: The mean of cos(phase), times the T2 decay if there is any.
        standard_error: Of the signal, from the finite number of walkers. All measurements share
            the walkers, so their errors are correlated.
        compartments: By the name of each compartment in which walkers started.
        final_fractions: The share of the walkers that ended in each compartment.
        steps: Time steps taken by each walker.
        time_step: In ms.
        leaked: Walkers that ended on the other side of a wall without having been let through.
        capped: Steps, over all walkers, that were cut short after too many collisions.
        trajectories: Positions in µm and world RAS+, not wrapped into a periodic box.
        settings: What was asked for, as `save` records it.
    """

    signal: Float[np.ndarray, " n"]
    standard_error: Float[np.ndarray, " n"]
    bvals: Float[np.ndarray, " n"]
    compartments: dict[str, CompartmentWalk]
    final_fractions: dict[str, float]
    walkers: int
    steps: int
    time_step: float
    leaked: int
    capped: int
    trajectories: Float[np.ndarray, "walker time 3"] | None
    seconds: float
    settings: dict[str, Any]

    def __repr__(self) -> str:
        return f"Simulation({self.summary()})"

    def summary(self) -> str:
        """One line for people."""
        return (
            f"{len(self.signal)} measurements from {self.walkers:,} walkers in {self.steps:,} "
            f"steps of {self.time_step:.3g} ms; standard error at most "
            f"{self.standard_error.max():.2g}; {self.leaked:,} leaked, {self.capped:,} steps capped"
        )

    def table(self) -> str:
        """The signals as tab-separated text with a header."""
        columns = {"b": self.bvals, "signal": self.signal, "standard_error": self.standard_error}
        for name, part in self.compartments.items():
            columns |= {name: part.signal, f"{name}_standard_error": part.standard_error}
        rows = ("\t".join(f"{x:.8g}" for x in row) for row in zip(*columns.values()))
        return "\n".join(["\t".join(columns), *rows]) + "\n"

    def save(
        self, folder: str | Path, *, force: bool = False, command: str | None = None
    ) -> list[Path]:
        """Write signal.tsv, simulation.json and, if there are any, trajectories.npy."""
        names = ("walkers", "steps", "time_step", "leaked", "capped", "final_fractions", "seconds")
        units = {"length": "µm", "time": "ms", "b": "s/mm²", "diffusivity": "mm²/s"}
        record = {
            **self.settings,
            **{name: getattr(self, name) for name in names},
            "fractions": {name: part.fraction for name, part in self.compartments.items()},
            "units": units | {"permeability": "µm/ms"},
            "frame": "world RAS+",
        }
        files = {"signal.tsv": self.table(), "trajectories.npy": self.trajectories}
        return SAVED.save(folder, files, record, force, command)


def file_names(trajectories: bool) -> list[str]:
    """The files that `Simulation.save` writes."""
    return ["signal.tsv", SAVED.record] + ["trajectories.npy"] * trajectories


def simulate(
    substrate: Substrate,
    acq: Acquisition | Waveform,
    *,
    diffusivity: PerCompartment = 2e-3,
    walkers: int = 100_000,
    seed: int = 0,
    t2: PerCompartment | None = None,
    start: str | None = None,
    steps: int | None = None,
    time_step: float | None = None,
    trajectories: int | bool = 0,
    progress: bool = True,
) -> Simulation:
    """Simulate the signal of water in a substrate, by one random walk for all measurements.

    >>> simulate(Cylinder(radius=5), acq, diffusivity=2e-3).signal

    Args:
        acq: An acquisition with pulse timings, or any waveform.
        diffusivity: In mm²/s: one value, or one by name for each compartment.
        seed: A walker's path depends on this and on its own number alone.
        t2: In ms, given like the diffusivity. It acts over the echo time.
        start: "inside", "outside" or "everywhere". By default everywhere in a periodic substrate,
            and inside any other.
        steps: The number of time steps. By default a step is a quarter of the substrate's feature,
            or shorter if the waveform or the permeability needs it.
        time_step: The longest step in ms, in place of `steps`.
        trajectories: How many walkers' paths to return, or True for all.
        progress: Show a progress bar in a terminal or notebook.
    """
    began = time.perf_counter()
    check_substrate(substrate)
    if is_traced(acq):
        raise InputError("a walk cannot run under jit or grad: differentiate dj.sims.record's")
    waveform, names = as_waveform(acq), substrate.compartments
    rates = np.zeros(len(names)) if t2 is None else 1 / per_compartment("t2", t2, names)
    if rates.min() > 1:
        raise InputError(f"a T2 of {1 / rates.min():g} looks like seconds: give it in ms")
    # Otherwise a walker's decay depends only on where it starts, and is applied afterwards.
    follow = substrate.permeability > 0 and bool(np.ptp(rates) > 0)
    encoding = Encoding.of(waveform, centred=follow)
    plan = WalkPlan.of(substrate, encoding, diffusivity, start, walkers, seed, steps, time_step)
    kept = _paths_wanted(plan, trajectories)

    mix, profiles = encoding.sample(plan.steps)
    turns = (substrate.frame @ mix).reshape(len(mix), -1) / (2 * np.pi)
    echoes, echo = np.unique(waveform.echo_time, return_inverse=True)
    decay = np.exp(-waveform.echo_time[:, None] * rates)
    relaxation = {}
    if follow:
        edges = np.minimum(np.arange(plan.steps + 1) * plan.time_step, echoes[:, None])
        relaxation, decay = {"rates": rates, "windows": padded(np.diff(edges))}, np.ones_like(decay)
    walk = plan.walk(profiles, **relaxation)
    tally = _tally(walk, turns, echo.astype(np.int32), "Walking" if progress else None)
    report_trouble(plan, int(tally.first.sum()), int(tally.leaked), int(tally.capped))

    signal, error, parts = _statistics(tally, decay, names)
    return Simulation(
        signal=signal,
        standard_error=error,
        bvals=encoding.bvals,
        compartments=parts,
        final_fractions=dict(zip(names, (tally.last / plan.walkers).tolist())),
        walkers=plan.walkers,
        steps=plan.steps,
        time_step=plan.time_step,
        leaked=int(tally.leaked),
        capped=int(tally.capped),
        trajectories=_paths(plan, kept) if kept else None,
        seconds=time.perf_counter() - began,
        settings={
            "substrate": substrate.describe(),
            "diffusivity": dict(zip(names, (plan.diffusivity / MICRONS).tolist())),
            "t2": {name: 1 / rate if rate else None for name, rate in zip(names, rates.tolist())},
            "start": list(plan.starts),
            "step_length": plan.step_length,
            "seed": plan.seed,
            "device": describe_devices(),
            "precision": float_dtype().name,
        },
    )


def _tally(walk: Walk, turns: np.ndarray, echo: np.ndarray, label: str | None) -> Any:
    """Sums over all walkers. The driver's items are at most a fixed number of ranges of tiles."""
    tiles = -(-int(walk.walkers) // walk.width)
    workers = max(cpu_count(), len(local_devices()))
    # Enough for an even load; and for a long run, enough that float32 sums stay short.
    count = min(tiles, max(8 * workers, min(tiles // 16, 1024)))
    edges = (np.arange(count + 1) * tiles // count).astype(np.int32)
    ranges = np.column_stack([edges[:-1], edges[1:]])
    parts = run_blocks(signal_kernel, (walk, turns, echo), ranges, block_size=1, label=label)
    return WalkerSums(*jax.tree.map(lambda a: a.sum(axis=0, dtype=np.float64), parts))


def _statistics(
    tally: Any, decay: Float[np.ndarray, "n compartment"], names: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray, dict[str, CompartmentWalk]]:
    counts, total = tally.first, tally.first.sum()
    loss = tally.loss / np.maximum(counts, 1)
    means = decay * (1 - loss)
    spreads = decay**2 * np.maximum(tally.square - counts * loss**2, 0)
    errors = np.sqrt(spreads / np.maximum(counts * (counts - 1), 1))
    signal = means @ counts / total
    spread = spreads.sum(axis=1) + (means - signal[:, None]) ** 2 @ counts
    parts = {
        name: CompartmentWalk(means[:, k], errors[:, k], float(counts[k] / total))
        for k, name in enumerate(names)
        if counts[k]
    }
    return signal, np.sqrt(spread / (total * (total - 1))), parts


def _paths_wanted(plan: WalkPlan, trajectories: int | bool) -> int:
    count = plan.walkers if trajectories is True else trajectories
    count = min(whole("trajectories", count, 0, 2**32), plan.walkers)
    if (size := 3 * float_dtype().itemsize * count * plan.steps) > _MOST_PATH_BYTES:
        raise InputError(
            f"{count:,} trajectories of {plan.steps:,} steps would take {size / 2**30:.0f} GB: "
            f"ask for at most {count * _MOST_PATH_BYTES // size:,}"
        )
    return count


def _paths(plan: WalkPlan, count: int) -> np.ndarray:
    """Walk the first walkers again, keeping every step."""
    length = -(-plan.steps // (16 * CHUNK)) * 16 * CHUNK
    walk = plan.walk(np.zeros((1, 1)), width=128, keep_paths=True)
    moves = outcomes(dataclasses.replace(walk, profiles=np.zeros((1, length))), count).path
    assert moves is not None
    paths = np.cumsum(np.asarray(moves).T[:, : plan.steps + 1], axis=1, dtype=np.float64)
    return (paths @ plan.substrate.frame + plan.substrate.origin).astype(float_dtype())
