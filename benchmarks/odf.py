"""Orientation functions against MRtrix3, DIPY and SciPy, and against each other.

python benchmarks/odf.py [JOB ...]
"""

import time
import warnings

import numpy as np
from common import (
    DATA,
    HAS_MRTRIX,
    angle,
    main,
    mrtrix,
    poses,
    race,
    read,
    rician,
    shells,
    table,
    zeppelin,
)
from scipy.optimize import least_squares, minimize
from scipy.special import log_softmax

import diffjax as dj
from diffjax.core.execution.driver import cpu_count
from diffjax.core.maths.sphere import hemisphere
from diffjax.odf.series import projection
from diffjax.odf.tdf import EIGENVALUES

BRAIN = DATA / "brain-b1000"
SLICES = DATA / "mdt-multishell" / "b1k_b2k"


def correlation(a, b):
    return (a * b).sum(-1) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)


def report(voxels, results, agreement):
    ours = results["diffjax"][2]
    rows = [(name, f"{voxels / r[2]:,.0f}", f"{r[2] / ours:.1f}") for name, r in results.items()]
    table(["tool", "voxels/s", "time over ours"], rows)
    print(f"\nFirst call {results['diffjax'][1]:.1f} s. {agreement}")


def plain_copy(scan, folder):
    """Uncompressed files, so that neither tool is timed on gzip."""
    dj.io.save_scan(folder / "dwi.nii", scan)
    dj.io.write_image(folder / "mask.nii", scan.mask, scan.affine)
    return ("-fslgrad", folder / "dwi.bvec", folder / "dwi.bval", "-mask", folder / "mask.nii")


def from_files(method, folder, response):
    odf = method(folder / "dwi.nii", mask=folder / "mask.nii", response=response)
    dj.io.write_image(folder / "ours.nii", odf.sh, odf.affine)
    return odf


def csd(folder):
    """CSD of order 8 on a whole brain with 32 directions, from file to file"""
    scan = dj.load(BRAIN / "dwi.nii.gz", mask=BRAIN / "mask.nii.gz")
    options, response = plain_copy(scan, folder), folder / "wm.txt"
    response.write_text(dj.odf.csd(scan).responses["wm"].text())
    contenders = {"diffjax": lambda: from_files(dj.odf.csd, folder, response)}
    if HAS_MRTRIX:
        words = ("dwi2fod", "csd", folder / "dwi.nii", response, folder / "fod.nii", *options)
        contenders["dwi2fod"] = lambda: mrtrix(*words)
    results, agreement = race(contenders, 2), ""
    if HAS_MRTRIX:
        white = read(DATA / "mrtrix-reference" / "brain-b1000" / "fa.nii.gz") > 0.3
        r = correlation(results["diffjax"][0].sh[white], read(folder / "fod.nii")[white])
        agreement = "Correlation at FA > 0.3: median {:.4f}, 1st percentile {:.4f}.".format(
            *np.nanpercentile(r, [50, 1])
        )
    report(scan.mask.sum(), results, agreement)


def msmt(folder):
    """Multi-tissue CSD on two slices with two shells, from file to file"""
    scan = dj.load(f"{SLICES}.nii.gz", mask=f"{SLICES}_mask.nii.gz")
    options, reference = plain_copy(scan, folder), DATA / "mrtrix-reference" / "mdt-b1k_b2k"
    responses = [reference / f"{name}.txt" for name in ("wm", "gm", "csf")]
    contenders = {"diffjax": lambda: from_files(dj.odf.msmt_csd, folder, responses)}
    if HAS_MRTRIX:
        pairs = [word for one in responses for word in (one, folder / f"{one.stem}.nii")]
        contenders["dwi2fod"] = lambda: mrtrix(
            "dwi2fod", "msmt_csd", folder / "dwi.nii", *pairs, *options
        )
    results, wm = race(contenders, 1), read(reference / "wm.nii.gz")
    white = wm[..., 0] > 0.1
    r = np.percentile(correlation(results["diffjax"][0].sh[white], wm[white]), [50, 1])
    agreement = f"Correlation in white matter: median {r[0]:.4f}, 1st percentile {r[1]:.4f}."
    report(scan.mask.sum(), results, agreement)


def peaks(folder):
    """Three peaks of a real FOD of order 8, from file to file"""
    scan = dj.load(f"{SLICES}.nii.gz", mask=f"{SLICES}_mask.nii.gz")
    plain_copy(scan, folder)
    dj.io.write_image(fod := folder / "fod.nii", dj.odf.csd(scan).sh, scan.affine)

    def ours():
        found = dj.odf.find_peaks(dj.io.read_image(fod).data)
        dj.io.write_image(folder / "ours.nii", found.reshape(*scan.grid, 9), scan.affine)
        return found[scan.mask]

    contenders = {"diffjax": ours}
    if HAS_MRTRIX:
        words = ("sh2peaks", fod, folder / "peaks.nii", "-mask", folder / "mask.nii")
        contenders["sh2peaks"] = lambda: mrtrix(*words)
    results, agreement = race(contenders, 2), ""
    if HAS_MRTRIX:
        a = results["diffjax"][0]
        b = np.nan_to_num(read(folder / "peaks.nii")[scan.mask]).reshape(a.shape)
        gap = np.minimum(np.linalg.norm(a - b, axis=2), np.linalg.norm(a + b, axis=2))
        same = (gap < 1e-3 * np.linalg.norm(a, axis=2))[a.any(axis=2)]
        agreement = (
            f"{same.mean():.1%} of our peaks are theirs to 0.1%, in the same place in order."
        )
    report(scan.mask.sum(), results, agreement)


def crossings(acq, degrees, count, snr):
    pose, turn = poses(count, degrees), np.radians(degrees, dtype=np.float32)
    axes = np.stack([pose[:, 0], np.cos(turn) * pose[:, 0] + np.sin(turn) * pose[:, 1]], axis=1)
    return rician(zeppelin(acq, 1.7e-3, 3e-4, axes).mean(axis=1), 1 / snr, degrees), axes


def qball(folder):
    """Q-ball of order 8 on 64 directions, in memory: the fit with GFA, then with peaks too"""
    from dipy.core.gradients import gradient_table
    from dipy.data import default_sphere
    from dipy.direction import peaks_from_model
    from dipy.reconst.shm import QballModel

    warnings.simplefilter("ignore", PendingDeprecationWarning)
    acq = shells(1, (1000, 64))
    model = QballModel(gradient_table(acq.bvals, bvecs=acq.bvecs), 8)
    data = np.asfortranarray(crossings(acq, 70, 400_000, 30)[0].reshape(100, 100, 40, -1))
    mask = np.ones(data.shape[:3], bool)
    results = race(
        {
            "diffjax": lambda: dj.odf.qball(data, acq, mask=mask).gfa,
            "DIPY": lambda: model.fit(data, mask=mask).gfa,
        }
    )
    gap = np.abs(results["diffjax"][0] - results["DIPY"][0]).max()
    report(mask.size, results, f"GFA differs by at most {gap:.0e}.\n")
    part = data[:, :, :2].copy(order="F")
    contenders = {
        "diffjax": lambda: dj.odf.qball(part, acq).peaks,
        "DIPY": lambda: peaks_from_model(model, part, default_sphere, 0.1, 15, npeaks=3),
    }
    report(20_000, race(contenders, 1), "")


def per_voxel(method, acq, solvers, count, few):
    """Our rate beside SciPy's, which is one core's times the number of cores."""
    signals = crossings(acq, 60, count, 30)[0]
    odf, _, seconds = race({"ours": lambda: method(signals, acq)}, 1)["ours"]
    rows = [("diffjax", f"{count / seconds:,.0f}", "1", "")]
    for name, solve in solvers.items():
        start = time.thread_time()
        sh = np.array([solve(y[1:].astype(float) / y[0]) for y in signals[:few]])
        rate = cpu_count() * few / (time.thread_time() - start)
        agreement = f"{np.median(correlation(sh, odf.sh[:few])):.4f}"
        rows.append((name, f"{rate:.1f}", f"{count / seconds / rate:.0f}", agreement))
    table(["solver", "voxels/s", "time over ours", "median correlation"], rows)


def pas(folder):
    """PAS on 64 directions against SciPy with exact derivatives, counted as using every core"""
    acq, axes = shells(1, (1000, 64)), hemisphere(541)
    cosines, to_sh, alpha = np.cos(1.4 * axes @ acq.bvecs.T), projection(axes, 12), 3e-4 * 65 / 72

    def mass(x):
        return np.exp(np.minimum(cosines @ x, 50)) / len(axes)

    def curvature(x):
        return cosines.T * mass(x) @ cosines

    def damped(y):
        y = np.r_[1, y]

        def dual(x):
            p = mass(x)
            return p.sum() - y @ x + alpha * x @ x / 2, p @ cosines - y + alpha * x

        hessian = lambda x: curvature(x) + alpha * np.eye(65)  # noqa: E731
        return to_sh @ mass(minimize(dual, 0 * y, jac=True, hess=hessian, method="trust-exact").x)

    def published(y):
        y = np.r_[1, y]
        found = least_squares(lambda x: mass(x) @ cosines - y, 0 * y, curvature, max_nfev=60)
        return to_sh @ mass(found.x)

    solvers = {"trust-exact, same objective": damped, "least_squares, 60 evaluations": published}
    per_voxel(dj.odf.pas, acq, solvers, 16_000, 30)


def tdf(folder):
    """The TDF on 64 directions against SciPy with the exact gradient, counted on every core"""
    acq, axes = shells(1, (1000, 64)), hemisphere(200)
    atoms = np.concatenate([zeppelin(acq, *pair, axes) for pair in EIGENVALUES])[:, 1:]
    to_sh = projection(axes, 12)

    def solve(y):
        def objective(r):
            log_p = log_softmax(r)
            p = np.exp(log_p)
            misfit = p @ atoms - y
            slope = 16 * (atoms @ misfit) / (misfit @ misfit) + log_p
            return 8 * np.log(misfit @ misfit) + p @ log_p, p * (slope - p @ slope)

        r = minimize(objective, np.zeros(len(atoms)), jac=True, method="L-BFGS-B").x
        return to_sh @ np.exp(log_softmax(r)).reshape(-1, 200).sum(axis=0)

    per_voxel(dj.odf.tdf, acq, {"L-BFGS-B, same objective": solve}, 4000, 20)


def compare(folder):
    """All methods on the same crossings: mean error in degrees / share with the right peaks"""
    acq, count, angles = shells(6, (1000, 64), (3000, 64)), 400, (0, 45, 60, 90)
    signals, axes = map(np.stack, zip(*(crossings(acq, a, count, 30) for a in angles)))
    fibre, *round_ = (
        dj.odf.Response.of_tensor(*d, [0, 1000, 3000])
        for d in ((1.7e-3, 3e-4), (8e-4, 8e-4), (3e-3, 3e-3))
    )
    options = {"csd": {"response": fibre}, "msmt-csd": {"response": [fibre, *round_]}}
    single = ("csd", "qball", "csa", "wavelets", "pas", "bigaussian")
    runs = [(name, b) for name in (*single, "cfari", "tdf") for b in ((1000,), (3000,))]
    runs += [(name, (1000, 3000)) for name in ("msmt-csd", "spf", "cfari", "tdf")]
    rows = []
    for name, bs in runs:
        used = np.isin(acq.bvals, (0, *bs))

        def run(data, name=name, used=used):
            odf = dj.odf.METHODS[name](data, acq[used], **options.get(name, {}))
            return odf.with_peaks(threshold=0.3).peaks

        found = run(signals[..., used])
        slow = name in ("msmt-csd", "cfari", "tdf", "pas")
        many = np.tile(signals[..., used], (1 if slow else 20, 1, 1))
        start = time.perf_counter()
        run(many)
        rate = many[..., 0].size / (time.perf_counter() - start)
        units = found / np.maximum(np.linalg.norm(found, axis=-1, keepdims=True), 1e-30)
        errors = angle(units[:, :, None], axes[:, :, :, None]).min(axis=-1)
        number = found.any(axis=-1).sum(axis=-1) == np.where(angles, 2, 1)[:, None]
        right = (number & (errors.max(axis=-1) < 15)).mean(axis=1)
        cells = [f"{e:.1f}° / {r:.0%}" for e, r in zip(errors.mean(axis=(1, 2)), right)]
        rows.append((f"`{name}`", ", ".join(map(str, bs)), *cells, f"{float(f'{rate:.2g}'):,.0f}"))
    table(["method", "b", "one fibre", "45°", "60°", "90°", "voxels/s"], rows)


if __name__ == "__main__":
    main([csd, msmt, peaks, qball, pas, tdf, compare])
