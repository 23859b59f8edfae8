"""Timing, synthetic data and tables that the benchmarks share."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import nibabel as nib
import numpy as np

from diffjax.core.execution.driver import cpu_count, describe_devices
from diffjax.sims.phantoms.synthetic import angle as angle
from diffjax.sims.phantoms.synthetic import poses as poses
from diffjax.sims.phantoms.synthetic import rician as rician
from diffjax.sims.phantoms.synthetic import shells as shells
from diffjax.sims.phantoms.synthetic import zeppelin as zeppelin

DATA = Path(os.environ.get("DIFFJAX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
HAS_MRTRIX = shutil.which("dwi2tensor") is not None
DIFFJAX = [sys.executable, "-m", "diffjax"]


def main(jobs):
    """Run the jobs named on the command line, or all, each with a scratch folder."""
    known = {job.__name__: job for job in jobs}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no job {', '.join(unknown)}; there are {', '.join(known)}")
    print(f"{describe_devices()}, Python {platform.python_version()}, JAX {jax.__version__}")
    if not HAS_MRTRIX:
        print("MRtrix3 is not on the PATH, so its rows are left out.")
    for name in sys.argv[1:] or known:
        print(f"\n## {known[name].__doc__}\n", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            known[name](Path(folder))


def race(contenders, rounds=3):
    """Each function's (last result, first time, best later time).

    They take turns, so that a slow spell of the machine falls on all alike.
    """
    times = {name: [] for name in contenders}
    results = {}
    for _ in range(rounds + 1):
        for name, function in contenders.items():
            start = time.perf_counter()
            results[name] = function()
            times[name].append(time.perf_counter() - start)
    return {name: (results[name], t[0], min(t[1:])) for name, t in times.items()}


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def run(*command, **environment):
    subprocess.run(
        [str(word) for word in command],
        check=True,
        stdout=subprocess.DEVNULL,
        env=os.environ | {name: str(value) for name, value in environment.items()},
    )


def mrtrix(*command):
    run(*command, "-force", "-quiet", "-nthreads", cpu_count())


def read(path):
    return nib.load(path).get_fdata(dtype=np.float32)
