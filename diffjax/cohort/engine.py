"""Running calls in this process, or through Dask's distributed scheduler."""

import contextlib
import logging
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from diffjax.core.errors import InputError, warn
from diffjax.core.execution import describe_devices, local_devices
from diffjax.core.extras import require
from diffjax.core.maths.numerics import float_dtype

_FETCHES = 9
"""Attempts to fetch a result, which wait for 1 s and then twice as long each time."""
_RESTART = 300.0
"""The seconds that a local worker may take to start again."""


class Call(NamedTuple):
    """`function(*arguments)`, which must be safe to repeat.

    Attributes:
        after: The places, in the same list, of earlier calls that must end first.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    after: tuple[int, ...] = ()


class Lost(NamedTuple):
    """In place of the result of a call that no worker finished."""

    reason: str


class Engine:
    """Runs calls one after another, each on all of this process's devices."""

    def describe(self) -> str:
        return describe_devices()

    def run(self, calls: Sequence[Call]) -> Iterator[tuple[int, Any]]:
        """Each call's place and result, as they come."""
        for number, call in enumerate(calls):
            yield number, call.function(*call.arguments)


class _Sealed(NamedTuple):
    """A call that Dask will not search for tasks of its own, with the caller's precision."""

    call: Call
    x64: bool

    def __call__(self, *earlier: Any) -> Any:
        with jax.enable_x64(self.x64):
            return self.call.function(*self.call.arguments)


class Cluster(Engine):
    """The scheduler hands out the calls, and repeats those of a worker that dies.

    Args:
        patience: The seconds to wait while there is no worker. A batch queue may take any time.
    """

    def __init__(self, client: Any, patience: float = math.inf) -> None:
        self.client, self.patience = client, patience

    def describe(self) -> str:
        count = len(self.client.nthreads())
        return f"{count} Dask worker{'s' * (count != 1)} at {self.client.scheduler.address}"

    def run(self, calls: Sequence[Call]) -> Iterator[tuple[int, Any]]:
        if calls and not self.client.nthreads():
            warn("the scheduler has no workers yet; waiting")
        x64 = float_dtype() == np.float64
        futures: dict[int, Any] = {}

        def submit(number: int, after: Sequence[int]) -> None:
            # Earlier calls go first, so that each subject is finished before others are begun.
            sealed, earlier = _Sealed(calls[number], x64).__call__, [futures[k] for k in after]
            futures[number] = self.client.submit(sealed, *earlier, pure=False, priority=-number)

        try:
            for number, call in enumerate(calls):
                submit(number, call.after)
            suspects = []
            for number, result in self._results(futures):
                if isinstance(result, Lost):
                    suspects.append(number)
                else:
                    yield number, result
            # The scheduler blames all that a dead worker held. Alone, only the guilty fails again.
            for number in sorted(suspects):
                submit(number, ())
                yield from self._results(futures)
        finally:
            if futures and self.client.status == "running":
                self.client.cancel(list(futures.values()))

    def _results(self, futures: dict[int, Any]) -> Iterator[tuple[int, Any]]:
        """Each future's place and result, as they come. They are taken out of the dictionary."""
        from distributed import CancelledError, KilledWorker, as_completed

        places = {future.key: number for number, future in futures.items()}
        stream = as_completed(list(futures.values()), loop=self.client.loop)
        tries: Counter[int] = Counter()
        while futures:
            self._await(stream.has_ready)
            future = next(stream)
            number = places[future.key]
            try:
                result = future.result(timeout=2 ** tries[number])
            except KilledWorker:
                result = Lost("it killed every worker that ran it; is memory short?")
            except CancelledError:
                raise InputError("the scheduler went away; run again to go on") from None
            except TimeoutError:
                # Its worker is busy; or it died with the result, which is then made again.
                tries[number] += 1
                if tries[number] < _FETCHES:
                    stream.add(future)
                    continue
                result = Lost("its worker did not hand over the result")
            # A result that is still wanted would be computed again if its worker died.
            futures.pop(number).release()
            yield number, result

    def _await(self, is_ready: Callable[[], bool]) -> None:
        """A call may take any time, but only while there is a worker to run it."""
        asked = seen = time.monotonic()
        while not is_ready():
            time.sleep(0.005)
            if self.client.status == "closed":
                raise InputError("the scheduler went away; run again to go on")
            if self.patience < math.inf and time.monotonic() > asked + 1:
                asked = time.monotonic()
                if self.client.nthreads():
                    seen = asked
                elif asked > seen + self.patience:
                    raise InputError("the workers died and did not come back; run again to go on")


@contextlib.contextmanager
def connect(scheduler: Any = None, workers: int | None = None) -> Iterator[Engine]:
    """The engine for a scheduler's address or a Dask client, for local workers, or for neither."""
    if workers is not None and scheduler is not None:
        raise InputError("give either a scheduler or a number of local workers")
    if workers is not None and not (isinstance(workers, int) and workers > 0):
        raise InputError(f"workers must be a whole number above 0, not {workers}")
    if scheduler is None and workers is None:
        yield Engine()
        return
    distributed = require("distributed", "running on workers")
    with contextlib.ExitStack() as stack:
        if workers is not None:
            client = stack.enter_context(_local_workers(distributed, workers))
        elif isinstance(scheduler, distributed.Client):
            client = scheduler
        else:
            try:
                client = distributed.Client(scheduler, set_as_default=False, timeout=15)
            except (OSError, ValueError, TypeError):
                raise InputError(f"no Dask scheduler answers at {scheduler}") from None
            stack.enter_context(client)
        yield Cluster(client, math.inf if workers is None else _RESTART)


@contextlib.contextmanager
def _local_workers(distributed: Any, count: int) -> Iterator[Any]:
    """Processes that listen on loopback only, each with its share of the cores and GPUs."""
    import dask

    devices = local_devices()
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    gpus = [visible[d.id] if visible[0] else str(d.id) for d in devices if d.platform == "gpu"]
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    shared = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    # One process holds a TPU, so its other workers have only the CPU.
    shared |= {} if gpus else {"JAX_PLATFORMS": "cpu"}
    if cache := jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        shared |= {"JAX_COMPILATION_CACHE_DIR": cache}

    def worker(number: int) -> dict[str, Any]:
        env = shared | ({"CUDA_VISIBLE_DEVICES": gpus[number % len(gpus)]} if gpus else {})
        options = {"nthreads": 1, "memory_limit": 0, "env": env, "silence_logs": logging.CRITICAL}
        return {"cls": distributed.Nanny, "options": loopback | options}

    loopback = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler = {"cls": distributed.Scheduler, "options": loopback | {"port": 0}}
    # Dask's own settings make every large array a system call, and compiling looks like a hang.
    settings = {
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
        "distributed.scheduler.worker-ttl": None,
        "distributed.scheduler.allowed-failures": 1,
        # Dask would drop a worker for good if it were absent 15 s after a death: still starting,
        # or dead once more. When that has befallen them all, the calls wait for ever.
        "distributed.deploy.lost-worker-timeout": 10**9,
    }
    specs = {number: worker(number) for number in range(count)}
    with (
        dask.config.set(settings),
        distributed.SpecCluster(specs, scheduler, silence_logs=logging.CRITICAL) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.register_plugin(_pin([cores[k % max(len(cores), 1) :: count] for k in specs]))
        yield client


def _pin(shares: list[list[int]]) -> Any:
    """A worker plugin. The driver starts a thread for each core that its process may use."""
    from distributed import WorkerPlugin

    class Pin(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            cores = shares[int(worker.name)]
            for thread in Path("/proc/self/task").glob("*") if cores else ():
                with contextlib.suppress(OSError):  # it may have ended
                    os.sched_setaffinity(int(thread.name), cores)

    return Pin()
