"""Tractography beside MRtrix3's tckgen and DIPY's EuDX, on brain-b1000.

A rate counts the steps in accepted streamlines, over the whole time to read the input, track and
write a .tck file. DIPY has its peaks in memory and writes nothing, and so do we beside it.
"""

import os
import subprocess
import sys

import numpy as np
from common import DATA, DIFFJAX, HAS_MRTRIX, main, mrtrix, race, read, table
from dipy.core.sphere import HemiSphere
from dipy.data import default_sphere
from dipy.direction.peaks import PeaksAndMetrics
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.tracker import eudx_tracking

import diffjax as dj
from diffjax.core.execution.driver import cpu_count

BRAIN = DATA / "brain-b1000"
DWI, MASK = BRAIN / "dwi.nii.gz", BRAIN / "mask.nii.gz"
REGIONS = ["-seed_image", MASK, "-mask", MASK]
GRADIENTS = ["-fslgrad", BRAIN / "dwi.bvec", BRAIN / "dwi.bval"]
LIMITS = {"mask": MASK, "cutoff": 0.1, "min_length": 15, "max_length": 250}
THEIR_LIMITS = ["-cutoff", 0.1, "-minlength", 15, "-maxlength", 250]


def scan():
    if not BRAIN.is_dir():
        sys.exit(f"{BRAIN} is missing; set DIFFJAX_TEST_DATA")
    return dj.load(DWI, mask=MASK)


def steps_in(result):
    if isinstance(result, os.PathLike):
        return sum(len(p.points) - len(p) for p in dj.io.iter_streamlines(result))
    return sum(len(line) - 1 for line in result)


def report(contenders):
    """The last contender is the peer."""
    results = race(contenders, rounds=2)
    rates = {name: steps_in(result) / best for name, (result, _, best) in results.items()}
    peer = list(rates.values())[-1]
    rows = [
        [name, f"{rate / 1e6:.2f}", f"{rate / peer:.1f}", f"{results[name][1]:.1f}"]
        for name, rate in rates.items()
    ]
    table(["tracker", "M steps/s", "over the last", "first call, s"], rows)
    return [result for result, _, _ in results.values()]


def ours(source, path, count, **options):
    def run():
        dj.tracts.Tracker(source, **LIMITS, **options).save(path, MASK, count=count, force=True)
        return path

    return run


def tckgen(source, path, count, *options):
    def run():
        mrtrix("tckgen", source, path, "-select", count, *REGIONS, *THEIR_LIMITS, *options)
        return path

    return run


def agreement(first, last):
    a, b = (dj.tracts.density_map(path, MASK)[read(MASK) > 0] for path in (first, last))
    print(f"\nDensity maps of the first and last correlate at {np.corrcoef(a, b)[0, 1]:.3f}.")


def tensor(folder):
    """Tensors: 50,000 streamlines in steps of 1.25 mm, with turns to 60°"""
    dj.fit(dj.models.Tensor(), scan()).save(folder / "fit")
    like = {"step": 1.25, "angle": 60}
    contenders = {
        name: ours(folder / "fit", folder / f"{name}.tck", 50_000, integrator=name, **like)
        for name in ("rk2", "euler")
    }
    if HAS_MRTRIX:
        options = ["-algorithm", "Tensor_Det", "-step", 1.25, "-angle", 60, *GRADIENTS]
        contenders["Tensor_Det (Euler)"] = tckgen(DWI, folder / "their.tck", 50_000, *options)
    files = report(contenders)
    agreement(files[0], files[-1])


def peaks(folder):
    """Three peaks a voxel: 200,000 seeds in steps of 1.25 mm, with turns to 45°"""
    odf = dj.odf.csd(scan())
    lengths = np.linalg.norm(odf.peaks, axis=-1)
    rng = np.random.default_rng(0)
    voxels = rng.choice(np.argwhere(odf.mask), 200_000) + rng.uniform(-0.5, 0.5, (200_000, 3))
    seeds = voxels @ odf.affine[:3, :3].T + odf.affine[:3, 3]
    # DIPY wants directions along the voxel axes, as vertices of a sphere.
    sphere = HemiSphere.from_sphere(default_sphere)
    turned = odf.peaks @ (odf.affine[:3, :3] / np.linalg.norm(odf.affine[:3, :3], axis=0))
    nearest = [np.abs(plane @ sphere.vertices.T).argmax(-1) for plane in turned]
    pam = PeaksAndMetrics()
    pam.sphere, pam.peak_values = sphere, np.where(lengths >= 0.1, lengths, 0).astype(float)
    pam.peak_indices = np.where(lengths >= 0.1, nearest, -1).astype(np.int32)
    pam.qa, pam.ang_thr, pam.qa_thr, pam.total_weight = pam.peak_values, 45, 0.1, 0.5
    inside = BinaryStoppingCriterion(odf.mask.astype(np.uint8))

    def eudx():
        options = {"step_size": 1.25, "max_angle": 45, "min_len": 15, "max_len": 250}
        options |= {"pmf_threshold": 0.1, "max_cross": 1, "nbr_threads": cpu_count()}
        return list(eudx_tracking(seeds, inside, odf.affine, pam=pam, **options))

    like = LIMITS | {"step": 1.25, "angle": 45}
    contenders = {
        name: lambda name=name: dj.tracts.track(odf, seeds, integrator=name, **like)
        for name in ("rk2", "euler")
    }
    report(contenders | {"EuDX (Euler)": eudx})


def fod(folder):
    """Probabilistic on an FOD of degree 8: 30,000 streamlines in steps of 0.625 mm, turns to 20°"""
    dj.odf.csd(scan(), lmax=8).save(folder / "odf")
    source, like = folder / "odf" / "fod.nii.gz", {"step": 0.625, "angle": 20}
    contenders = {"ours": ours(source, folder / "our.tck", 30_000, method="probabilistic", **like)}
    if HAS_MRTRIX:
        options = ["-algorithm", "iFOD1", "-step", 0.625, "-angle", 20]
        contenders["iFOD1"] = tckgen(source, folder / "their.tck", 30_000, *options)
    files = report(contenders)
    agreement(files[0], files[-1])


def million(folder):
    """The command's peak memory for a million streamlines"""
    dj.fit(dj.models.Tensor(), scan()).save(folder / "fit")
    rows = []
    for name in ("all.tck", "all.trx"):
        words = [*DIFFJAX, "track", folder / "fit", "-o", folder / name, "--count", 10**6]
        start, child = (
            os.times().elapsed,
            subprocess.Popen(map(str, words), stdout=subprocess.DEVNULL),
        )
        _, status, usage = os.wait4(child.pid, 0)
        assert status == 0
        seconds, size = os.times().elapsed - start, (folder / name).stat().st_size
        rows.append([name, f"{seconds:.1f}", f"{usage.ru_maxrss / 1e6:.2f}", f"{size / 1e9:.2f}"])
        (folder / name).unlink()
    table(["file", "s", "peak memory, GB", "file, GB"], rows)


if __name__ == "__main__":
    main([tensor, peaks, fod, million])
