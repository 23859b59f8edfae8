"""Whole studies: python benchmarks/cohort.py [JOB ...]

Each subject is a real brain with fresh noise. It is denoised, fitted and tracked.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import DATA, DIFFJAX, main, rician, table

import diffjax as dj
from diffjax.cohort.engine import connect

STEPS = {"denoise": {}, "fit": {}, "track": {"count": 20_000}}
PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def study(folder, count):
    scan = dj.load(DATA / "brain-b1000/dwi.nii.gz")
    for k in range(count):
        own = dj.Scan(rician(scan.data, 3, k) * (scan.data > 0), scan.acq, scan.affine)
        dj.io.save_scan(folder / f"sub-{k}/dwi/sub-{k}_dwi.nii.gz", own)
    return folder


def fresh(folder):
    return Path(tempfile.mkdtemp(dir=folder))


def overhead(folder):
    """20 subjects in this process, against a plain loop that writes the same results"""
    source = study(folder / "in", 20)

    def loop(images):
        for image in images:
            output = fresh(folder)
            scan, sigma = dj.imaging.mppca(dj.load(image))
            dj.io.save_scan(output / "dwi.nii.gz", scan)
            dj.io.write_image(output / "sigma.nii.gz", sigma, scan.affine)
            fit = dj.fit(dj.models.Tensor(), scan, noise=dj.Gaussian())
            fit.save(output)
            dj.tracts.Tracker(fit).save(output / "a.tck", density=output / "d.nii.gz", count=20_000)

    images = sorted(source.glob("sub-*/dwi/*.nii.gz"))
    loop(images[:1])
    dj.cohort.run(study(folder / "one", 1), fresh(folder), STEPS)
    times, output = {}, fresh(folder)
    # Half of the loop comes first and half last, so that a drift of the machine falls on both.
    for name, function in (
        ("plain loop", lambda: loop(images[:10])),
        ("cohort.run", lambda: dj.cohort.run(source, output, STEPS)),
        ("plain loop", lambda: loop(images[10:])),
        ("again, with nothing to do", lambda: dj.cohort.run(source, output, STEPS)),
    ):
        start = time.perf_counter()
        function()
        times[name] = times.get(name, 0) + time.perf_counter() - start
    table(
        ["run", "s", "over the loop"],
        [[n, f"{t:.1f}", f"{t / times['plain loop']:.2f}"] for n, t in times.items()],
    )
    rows = []
    for step in STEPS:
        logs = [log.read_text() for log in output.glob(f"logs/*/{step}.log")]
        rows.append(
            [step, f"{np.median([float(re.search(r'([.0-9]+) s', log)[1]) for log in logs]):.2f}"]
        )
    size = sum(path.stat().st_size for path in output.glob("sub-*/dwi/*")) / 20e6
    table(["step", "s for a subject"], [*rows, ["files, MB", f"{size:.0f}"]])


def workers(folder):
    """8 subjects on workers of one core each, once they have compiled"""
    source, times = study(folder / "in", 8), []
    cores = sorted(os.sched_getaffinity(0))
    try:
        for count in (1, 2):
            os.sched_setaffinity(0, cores[:count])
            with connect(workers=count) as engine:
                client = engine.client
                dj.cohort.run(study(fresh(folder), count), fresh(folder), STEPS, scheduler=client)
                start = time.perf_counter()
                dj.cohort.run(source, fresh(folder), STEPS, scheduler=client)
                times.append(time.perf_counter() - start)
    finally:
        os.sched_setaffinity(0, cores)
    table(
        ["workers", "s", "speed"],
        [[k + 1, f"{t:.1f}", f"{times[0] / t:.2f}x"] for k, t in enumerate(times)],
    )


def memory(folder):
    """The peak memory of `diffjax cohort run`, with a tensor fit and a warm cache"""
    rows = []
    for count in (1, 5, 50):
        command = [
            *DIFFJAX,
            "cohort",
            "run",
            study(folder / str(count), count),
            "-o",
            fresh(folder),
        ]
        # Through a small process, as a child's peak starts at its parent's size.
        kilobytes = subprocess.check_output([sys.executable, "-c", PEAK, *command])
        rows.append([count, f"{int(kilobytes) / 1e6:.2f}"])
    table(["subjects", "GB"], rows[1:])


if __name__ == "__main__":
    main([overhead, workers, memory])
