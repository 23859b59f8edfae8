"""Voxelwise fits beside MRtrix3 and DIPY: python benchmarks/fitting.py [JOB ...]

Every diffjax time is the whole `fit` call with default settings (screening, sigma, the choice of
fibres, restarts) plus the maps, from an array in memory. MRtrix reads and writes uncompressed
files. DIPY is timed on a part of the same data, as it is linear in the voxels.
"""

import subprocess
import sys
import tempfile
import time

import nibabel as nib
import numpy as np
from common import (
    DATA,
    DIFFJAX,
    HAS_MRTRIX,
    angle,
    main,
    mrtrix,
    poses,
    race,
    read,
    rician,
    run,
    shells,
    table,
    zeppelin,
)
from dipy.core.gradients import gradient_table
from dipy.reconst import dti, fwdti

import diffjax as dj
from diffjax.sims.phantoms.synthetic import crossings

AFFINE = np.diag([-2.0, 2, 2, 1])
FA = 1.4 / np.sqrt(1.7**2 + 2 * 0.3**2)
HEADER = ["fit", "first call, s", "warm, voxels/s", "against peer"]


def tensor_scan(shape):
    """(1.7, 0.3, 0.3)e-3 in random poses; 1 + 64 measurements at b = 1000; SNR 20."""
    acq, axes = shells(1, (1000, 64)), poses(np.prod(shape))[:, 0]
    signals = rician(1000 * zeppelin(acq, 1.7e-3, 3e-4, axes), 50)
    data = np.asfortranarray(signals.reshape(*shape, -1))
    return dj.Scan(data, acq, AFFINE, np.ones(shape, bool)), axes.reshape(*shape, 3)


def gtab(acq):
    return gradient_table(acq.bvals, bvecs=acq.bvecs)


def mrtrix_tensor(folder, suffix, *options):
    dwi, tensor = folder / f"dwi{suffix}", folder / "dt.nii"
    table_files = (folder / "dwi.bvec", folder / "dwi.bval")
    mrtrix("dwi2tensor", dwi, tensor, "-fslgrad", *table_files, *options)
    fa, md, v1 = (folder / f"{name}{suffix}" for name in ("fa", "md", "v1"))
    mrtrix("tensor2metric", tensor, "-fa", fa, "-adc", md, "-vector", v1, "-modulate", "none")
    return fa, md, v1


def rows(results, voxels, peer, accuracy):
    rate = {name: voxels[name] / warm for name, (_, _, warm) in results.items()}
    peer = peer if peer in rate else list(rate)[-1]
    return [
        [
            name,
            f"{first:.1f}",
            f"{rate[name]:,.0f}",
            f"{rate[name] / rate[peer]:.2f}x",
            *accuracy(r),
        ]
        for name, (r, first, _) in results.items()
    ]


def tensor(folder):
    """Tensor with FA, MD and v1: 1,000,000 voxels x 65, SNR 20"""
    scan, axes = tensor_scan((100, 100, 100))
    dj.io.save_scan(folder / "dwi.nii", scan)

    def ours(method):
        maps = dj.fit(dj.models.Tensor(), scan, method=method).maps
        return maps["fa"], maps["md"], maps["v1"]

    def dipy(method):
        fit = dti.TensorModel(gtab(scan.acq), fit_method=method).fit(scan.data[:2])
        return fit.fa, fit.md, fit.evecs[..., 0]

    def accuracy(maps):
        fa, md, v1 = (m if isinstance(m, np.ndarray) else read(m) for m in maps)
        error = np.median(angle(v1, axes[: len(v1)]))
        return f"{fa.mean() - FA:+.4f}", f"{md.mean() / (2.3e-3 / 3) - 1:+.2%}", f"{error:.2f}°"

    contenders = {"diffjax, Rician ML": lambda: ours("ml"), "diffjax, WLS": lambda: ours("wls")}
    if HAS_MRTRIX:
        contenders["MRtrix3"] = lambda: mrtrix_tensor(folder, ".nii")
    contenders |= {"DIPY WLS": lambda: dipy("WLS"), "DIPY NLLS": lambda: dipy("NLLS")}
    voxels = {name: 20_000 if "DIPY" in name else 10**6 for name in contenders}
    table(
        [*HEADER, "FA bias", "MD bias", "v1 error"],
        rows(race(contenders), voxels, "MRtrix3", accuracy),
    )


def dual_tensor(folder):
    """Dual tensor: 40,000 voxels x 190, Caan's 72° crossing, SNR 25"""
    acq = shells(6, (1000, 92), (3000, 92))
    signal, v1, v2 = crossings(acq, 40_000)
    data = rician(signal, 1 / 25)

    def ours():
        maps = dj.fit(dj.models.DualTensor(), data, acq).maps
        return maps["fa1"], maps["fa2"], maps["v1"], maps["v2"]

    def dipy():
        fit = dti.TensorModel(gtab(acq), fit_method="NLLS").fit(data[:10_000])
        return fit.fa, fit.fa, fit.evecs[..., 0], fit.evecs[..., 0]

    def accuracy(maps):
        fa1, fa2, a, b = maps
        p, q = v1[: len(a)], v2[: len(a)]
        worst = np.minimum(*(np.maximum(angle(a, s), angle(b, t)) for s, t in ((p, q), (q, p))))
        bias = (fa1.mean() + fa2.mean() - 0.66227 - 0.75191) / 2
        return f"{bias:+.4f}", f"{np.mean(worst < 15):.2%}"

    peer = "DIPY, single tensor NLLS"
    results = race({"diffjax, Rician ML": ours, peer: dipy})
    voxels = {"diffjax, Rician ML": 40_000, peer: 10_000}
    table([*HEADER, "FA bias", "both axes within 15°"], rows(results, voxels, peer, accuracy))


def free_water(folder):
    """Free water: 40,000 voxels x 190, f_iso from 0 to 0.6, SNR 25"""
    acq, water = shells(6, (1000, 92), (3000, 92)), np.linspace(0, 0.6, 1000)[:, None]
    water = np.tile(water, (40, 1))
    tissue = zeppelin(acq, 1.7e-3, 3e-4, poses(40_000)[:, 0])
    data = rician(1000 * ((1 - water) * tissue + water * np.exp(-3e-3 * acq.bvals)), 40)

    def ours():
        maps = dj.fit(dj.models.FreeWater(), data, acq).maps
        return maps["fa"], maps["f_iso"]

    def dipy():
        fit = fwdti.FreeWaterTensorModel(gtab(acq)).fit(data[:1000])
        return fit.fa, fit.f

    def accuracy(maps):
        error = maps[1] - water[: len(maps[1]), 0]
        return f"{maps[0].mean() - FA:+.4f}", f"{np.sqrt(np.mean(error**2)):.4f}"

    results = race({"diffjax, Rician ML": ours, "DIPY": dipy})
    voxels = {"diffjax, Rician ML": 40_000, "DIPY": 1000}
    table([*HEADER, "FA bias", "f_iso RMSE"], rows(results, voxels, "DIPY", accuracy))


def real(folder):
    """Real scans: brain-b1000 (44,346 voxels x 33) and mdt b1k_b2k (8,865 x 103)"""
    if not DATA.is_dir():
        print("Left out: DIFFJAX_TEST_DATA does not name the folder of public scans.")
        return
    brain = dj.load(DATA / "brain-b1000/dwi.nii.gz", mask=DATA / "brain-b1000/mask.nii.gz")
    mdt = DATA / "mdt-multishell"
    two = dj.load(mdt / "b1k_b2k.nii.gz", mask=mdt / "b1k_b2k_mask.nii.gz")

    def nlls(scan):
        return dti.TensorModel(gtab(scan.acq), fit_method="NLLS").fit(scan.data, mask=scan.mask).fa

    found = []
    for scan, model, name in ((brain, "tensor", "fa"), (two, "dual-tensor", "fa1")):
        model = dj.models.NAMED[model]()
        contenders = {
            f"diffjax, {model.name}": lambda s=scan, m=model, n=name: dj.fit(m, s).maps[n],
            "DIPY, single tensor NLLS": lambda s=scan: nlls(s),
        }
        voxels = dict.fromkeys(contenders, scan.mask.sum())
        found += rows(race(contenders, 2), voxels, None, lambda _: ())
    table(HEADER, found)


def command(folder):
    """Whole command: 1,000,000 voxels x 65, int16 .nii.gz in; FA, MD and v1 .nii.gz out"""
    scan, _ = tensor_scan((100, 100, 100))
    dwi = folder / "dwi.nii.gz"
    dj.io.save_scan(dwi, scan)
    nib.save(nib.Nifti1Image(scan.data.round().astype(np.int16), AFFINE), dwi)

    def ours(method):
        options = ("--method", method, "--maps", "fa,md,v1", "--no-report", "--force")
        run(*DIFFJAX, "fit", "tensor", dwi, "-o", folder / "out", *options, XDG_CACHE_HOME=folder)

    contenders = {"diffjax, Rician ML": lambda: ours("ml"), "diffjax, WLS": lambda: ours("wls")}
    if HAS_MRTRIX:
        contenders["MRtrix3"] = lambda: mrtrix_tensor(folder, ".nii.gz")
    results = race(contenders, 2)
    peer = list(results.values())[-1][2]
    table(
        ["command", "first run, s", "later run, s", "time against peer"],
        [[n, f"{t0:.1f}", f"{t:.1f}", f"{t / peer:.2f}x"] for n, (_, t0, t) in results.items()],
    )


def first_fit(folder):
    """`diffjax fit tensor` on brain-b1000 with all maps, error bars and the report"""
    if not DATA.is_dir():
        print("Left out: DIFFJAX_TEST_DATA does not name the folder of public scans.")
        return
    fit = [*DIFFJAX, "fit", "tensor", DATA / "brain-b1000/dwi.nii.gz", "-o", folder, "--force"]
    run(sys.executable, "-c", "import matplotlib.font_manager", MPLCONFIGDIR=folder / "fonts")
    found = []
    for options in ([], ["--maps", "fa,md,v1", "--no-report"]):

        def once(cache, options=options):
            run(*fit, *options, XDG_CACHE_HOME=cache, MPLCONFIGDIR=folder / "fonts")

        contenders = {"first": lambda: once(tempfile.mkdtemp(dir=folder))}
        contenders["later"] = lambda: once(folder)
        found.append([" ".join(options), *(f"{r[2]:.1f}" for r in race(contenders, 2).values())])
    table(["options", "nothing compiled yet, s", "later, s"], found)


def memory(folder):
    """Memory and scaling: the whole command on 145 x 174 x Z x 288, every voxel fitted"""
    acq = shells(18, (1000, 90), (2000, 90), (3000, 90))
    plane = rician(1000 * zeppelin(acq, 1.4e-3, 4e-4, poses(145 * 174)[:, 0]), 40)
    plane = np.asfortranarray(plane.reshape(145, 174, 1, -1))
    dj.io.save_scan(folder / "dwi.nii", dj.Scan(plane, acq, AFFINE))
    # A child's peak counts its parent's at the fork, so a small process in between measures it.
    meter = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True);"
    meter += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    found = []
    for slices in (1, 36, 72, 145):
        data = np.broadcast_to(plane.astype(np.int16), (145, 174, slices, 288))
        nib.save(nib.Nifti1Image(data, AFFINE), folder / "dwi.nii")
        fit = [*DIFFJAX, "fit", "tensor", folder / "dwi.nii", "-o", folder / "out", "--force"]
        start = time.perf_counter()
        output = subprocess.check_output([sys.executable, "-c", meter, *map(str, fit)], text=True)
        seconds, size = time.perf_counter() - start, data.size * 4 / 1e9
        peak = int(output.split()[-1]) * (1 if sys.platform == "darwin" else 1024) / 1e9
        found.append(
            [f"{data[..., 0].size:,}", f"{seconds:.1f}", f"{size:.2f}", f"{peak - size:.2f}"]
        )
    # The first, of one slice, only fills the compilation cache.
    table(["voxels", "s", "float32 data, GB", "peak above that, GB"], found[1:])


if __name__ == "__main__":
    main([tensor, dual_tensor, free_water, real, command, first_fit, memory])
