"""Regularised fits: cost beside the plain fit, memory, and error against the truth."""

import resource
import subprocess
import sys
import time

from common import main, race, rician, shells, table

import diffjax as dj
from diffjax.sims.phantoms import synthetic

ACQ, SIGMA = shells(1, (1000, 64)), 1 / 12


def bundles(shape):
    signals, tensors = synthetic.bundles(ACQ, shape)
    for k, plane in enumerate(signals):  # by planes, so that the peak of memory is the fit's
        plane[:] = rician(plane, SIGMA, seed=k)
    return signals, tensors


def fit(signals, regularize):
    return dj.fit(dj.models.Tensor(), signals, ACQ, noise=dj.Rician(SIGMA), regularize=regularize)


def cost(folder):
    """Tensor, 65 measurements at SNR 12: a regularised fit beside the plain one"""
    rows = []
    for shape in ((40, 40, 40), (100, 100, 50)):
        signals, truth = bundles(shape)
        choices = {"plain": None, "weight 480": 480, "auto": "auto"}
        results = race({k: lambda r=r, y=signals: fit(y, r) for k, r in choices.items()}, rounds=1)
        times = [min(first, later) for _, first, later in results.values()]
        for (name, (result, *_)), seconds in zip(results.items(), times):
            error = dj.imaging.tensor_distance(result.maps["tensor"][:8], truth[:8]).mean()
            voxels = truth.size // 9
            each, ratio = f"{1e6 * seconds / voxels:.1f}", f"{seconds / times[0]:.1f}"
            rows.append([f"{voxels:,}", name, f"{seconds:.2f}", each, ratio, f"{error:.3f}"])
    table(["voxels", "fit", "s", "µs a voxel", "times plain", "Log-Euclidean error"], rows)


def memory(folder):
    """Peak memory of a whole process that fits 500,000 voxels x 65 with `auto`"""
    start = time.perf_counter()
    peak = subprocess.check_output([sys.executable, __file__, "--peak"], text=True)
    table(["GB", "s, with compilation"], [[peak.strip(), f"{time.perf_counter() - start:.0f}"]])


if __name__ == "__main__":
    if sys.argv[1:] == ["--peak"]:
        fit(bundles((100, 100, 50))[0], "auto")
        unit = 1 if sys.platform == "darwin" else 1024
        print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f}")
    else:
        main([memory, cost])
