"""`benchmark`: the core jobs' speed on the devices at hand, each with a check of its answer."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from diffjax import models, sims
from diffjax.core.acquisition import Acquisition
from diffjax.core.checks import check_positive
from diffjax.core.errors import InputError, listing
from diffjax.core.execution import local_devices
from diffjax.core.maths.numerics import matmul
from diffjax.core.noise import Rician
from diffjax.imaging import tensor_distance
from diffjax.sims.phantoms import synthetic
from diffjax.solvers import crlb, fit

ONE_SHELL = synthetic.shells(1, (1000, 64))
TWO_SHELLS = synthetic.shells(6, (1000, 92), (3000, 92))


class TimedJob(NamedTuple):
    """A task with its data made: `run` is timed, and `check` describes what it returned."""

    items: int
    unit: str
    run: Callable[[], Any]
    check: Callable[[Any], str]


class JobTime(NamedTuple):
    """One job's result. `first` includes compiling, and `seconds` is the best of two more runs."""

    job: str
    items: int
    unit: str
    first: float
    seconds: float
    check: str

    @property
    def rate(self) -> float:
        """Items a second."""
        return self.items / self.seconds


def _tensor(scale: float) -> TimedJob:
    axes = synthetic.poses(math.ceil(500_000 * scale))[:, 0]
    data = np.asfortranarray(
        synthetic.rician(synthetic.zeppelin(ONE_SHELL, 1.7e-3, 3e-4, axes), 0.05)
    )

    def run() -> Any:
        maps = fit(models.Tensor(), data, ONE_SHELL, progress=False).maps
        return maps["fa"], maps["md"], maps["v1"]

    return TimedJob(
        len(axes), "voxels", run, lambda m: f"MD bias {m[1].mean() / 2.3e-3 * 3 - 1:+.2%}"
    )


def _dual_tensor(scale: float) -> TimedJob:
    signal, v1, v2 = synthetic.crossings(TWO_SHELLS, math.ceil(40_000 * scale))
    data = synthetic.rician(signal, 1 / 25)

    def check(params: Any) -> str:
        error = np.minimum(*(synthetic.angle(params["v2"], v) for v in (v1, v2)))
        return f"median error of v2 {np.median(error):.1f}°"

    def run() -> Any:
        return fit(models.DualTensor(), data, TWO_SHELLS, progress=False).params

    return TimedJob(len(data), "voxels", run, check)


def _bounds(scale: float) -> TimedJob:
    _, v1, v2 = synthetic.crossings(TWO_SHELLS, math.ceil(20_000 * scale))
    tissue = synthetic.CROSSING | {"v1": v1, "v2": v2}

    def run() -> Any:
        return crlb(models.DualTensor(), tissue, TWO_SHELLS, noise=Rician(1 / 25), fixed=["s0"])

    return TimedJob(len(v1), "tissues", run, lambda b: f"ad to {np.median(b.relative['ad']):.1%}")


def _regularize(scale: float) -> TimedJob:
    side = max(round(50 * scale ** (1 / 3)), 4)
    signal, truth = synthetic.bundles(ONE_SHELL, (side, side, side))
    data, noise = synthetic.rician(signal, 1 / 12), Rician(1 / 12)

    def run() -> Any:
        return fit(models.Tensor(), data, ONE_SHELL, noise=noise, regularize=480, progress=False)

    def check(result: Any) -> str:
        error = tensor_distance(result.params["tensor"][:8], truth[:8]).mean()
        return f"Log-Euclidean error {error:.3f}"

    return TimedJob(side**3, "voxels", run, check)


def _walk(scale: float) -> TimedJob:
    acq, pore = Acquisition(np.array([1000.0]), np.eye(3)[:1], 10, 40), sims.Cylinder(5)
    walkers, steps = math.ceil(100_000 * scale) + 1, 1000

    def check(sim: sims.Simulation) -> str:
        exact = sims.exact_signal(pore, acq)[0]
        return f"signal {sim.signal[0]:.4f} ± {sim.standard_error[0]:.4f}, exactly {exact:.4f}"

    def run() -> sims.Simulation:
        return sims.simulate(pore, acq, walkers=walkers, steps=steps, progress=False)

    return TimedJob(walkers * steps, "walker-steps", run, check)


def _arithmetic(scale: float) -> TimedJob:
    side = 256 * math.ceil(8 * scale ** (1 / 3))
    matrix, square = jax.device_put(np.ones((side, side), np.float32)), jax.jit(matmul)

    def run() -> Any:
        return square(matrix, matrix).block_until_ready()

    return TimedJob(
        2 * side**3, "operations", run, lambda _: "one device, a float32 matrix product"
    )


def _memory(scale: float) -> TimedJob:
    count = math.ceil(2**26 * min(scale, 4))
    held, negate = (
        [jax.device_put(np.ones(count, np.float32))],
        jax.jit(jax.lax.neg, donate_argnums=0),
    )

    def run() -> None:
        held[0] = negate(held[0]).block_until_ready()

    return TimedJob(8 * count, "bytes", run, lambda _: "one device, an array read and written")


JOBS = {
    "tensor": _tensor,
    "dual-tensor": _dual_tensor,
    "bounds": _bounds,
    "regularize": _regularize,
    "walk": _walk,
    "arithmetic": _arithmetic,
    "memory": _memory,
}


def benchmark(
    jobs: Sequence[str] | None = None, *, scale: float | None = None
) -> Iterator[JobTime]:
    """Time jobs on made-up data, from arrays on the host to arrays on the host, one at a time.

    Args:
        jobs: Among tensor, dual-tensor, bounds, regularize and walk; and arithmetic and memory,
            which measure the device itself. By default all.
        scale: The factor on each job's size: by default 1 on a CPU, where a run takes about a
            second, and 8 on an accelerator.
    """
    names = [jobs] if isinstance(jobs, str) else list(jobs or JOBS)
    if unknown := [name for name in names if name not in JOBS]:
        raise InputError(f"there is no job {listing(unknown)}; choose {listing(JOBS, 99)}")
    if scale is None:
        scale = 1 if local_devices()[0].platform == "cpu" else 8
    check_positive(scale=scale)
    return (_time(name, JOBS[name](scale)) for name in names)


def _time(name: str, job: TimedJob) -> JobTime:
    times = []
    for _ in range(3):
        began = time.perf_counter()
        result = job.run()
        times.append(time.perf_counter() - began)
    return JobTime(name, job.items, job.unit, times[0], min(times[1:]), job.check(result))
