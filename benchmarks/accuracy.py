"""The default fit's accuracy beside MRtrix3 and DIPY: python benchmarks/accuracy.py [JOB ...]

Signals, true maps and the peers' maps are all made in NumPy (tissues.py). Every diffjax fit has
default settings, so it finds its own sigma, unless a row says otherwise.
"""

import dataclasses
import itertools
import logging
import warnings

import nibabel as nib
import numpy as np
import tissues as truth
from common import DATA, HAS_MRTRIX, main, mrtrix, read, table
from dipy.core.gradients import gradient_table
from dipy.reconst import dki, dti
from scipy import ndimage

import diffjax as dj

VOXELS = 1000
SNRS = (8, 15, 25, 50)


def protocol(*groups):
    b, g = truth.gradients(*groups)
    return dj.Acquisition(b, g)


ONE_SHELL, TWO_SHELLS = protocol((0, 3), (1000, 30)), protocol((0, 6), (1000, 30), (2000, 60))
WIDE = protocol((0, 6), (1000, 92), (3000, 92))


def by_mrtrix(folder, y, acq, kurtosis):
    """ln S0, D and MD²·W of each signal, in µm²/ms."""
    # A NIfTI image's side is at most 32,767 voxels, so the signals are repeated to fill a block.
    rows = np.resize(np.float32(y), (len(y) // 100 + 1, 100, 1, len(acq)))
    nib.save(nib.Nifti1Image(rows, np.eye(4)), folder / "y.nii")
    np.savetxt(folder / "grad.b", np.c_[acq.bvecs, acq.bvals])
    extra = ("-b0", folder / "s0.nii", *("-dkt", folder / "w.nii") * kurtosis)
    mrtrix("dwi2tensor", folder / "y.nii", folder / "d.nii", "-grad", folder / "grad.b", *extra)

    def result(name):
        return read(folder / f"{name}.nii").reshape(100 * len(rows), -1)[: len(y)]

    d = 1e3 * result("d")
    return result("s0")[:, 0], d, result("w") * d[:, :3].mean(1)[:, None] ** 2 if kurtosis else None


def by_dipy(y, acq, kurtosis, **options):
    kind = dki.DiffusionKurtosisModel if kurtosis else dti.TensorModel
    fit = kind(gradient_table(acq.bvals, bvecs=acq.bvecs), **options).fit(y)
    d = 1e3 * truth.six(fit.quadratic_form)
    maps = truth.maps(d, fit.kt * d[:, :3].mean(1)[:, None] ** 2 if kurtosis else None)
    # DIPY limits this one as it does the others, which lowers its error.
    return maps | ({"mkt": np.clip(maps["mkt"], -3 / 7, 10)} if kurtosis else {})


def ours(fit, names):
    return {n: fit.maps[n] * (1e3 if n in ("md", "ad", "rd") else 1) for n in names}


def rmse(found, true):
    return {name: np.sqrt(np.nanmean((found[name] - true[name]) ** 2)) for name in true}


def grid(folder, kurtosis, protocols):
    model = dj.models.Kurtosis() if kurtosis else dj.models.Tensor()
    rng, ratios, fluid = np.random.default_rng(0), {}, []
    for acq, snr in itertools.product(protocols, SNRS):
        # All tissues of one protocol and SNR are one scan, so none has a noise estimate of its own.
        b, cells = int(acq.bvals.max()), [truth.draw(n, VOXELS, rng) for n in truth.TISSUES]
        d, v = (np.concatenate(part) for part in zip(*cells))
        y = truth.noisy(1000 * truth.signal(acq, d, v if kurtosis else None), 1000 / snr, rng)
        true = truth.maps(d, v if kurtosis else None)
        found = [ours(dj.fit(model, y, acq), true), by_dipy(y, acq, kurtosis)]
        found += [truth.maps(*by_mrtrix(folder, y, acq, kurtosis)[1:])] if HAS_MRTRIX else []
        for k, name in enumerate(truth.TISSUES):
            part = slice(k * VOXELS, (k + 1) * VOXELS)
            own, *peers = (
                rmse({n: m[part] for n, m in f.items()}, {n: m[part] for n, m in true.items()})
                for f in found
            )
            ratio = {n: own[n] / min(peer[n] for peer in peers) for n in own}
            if name == "fluid":
                fluid.append((np.median(found[0]["fa"][part]), ratio["md"], b, snr))
            else:
                lost = snr * np.exp(-b / 1e3 * true["md"][part].mean()) < 2
                ratios |= {(n, name, b, snr, lost): r for n, r in ratio.items()}
    rows = []
    for name in (*true, "all"):
        cells = {key: r for key, r in ratios.items() if name in (key[0], "all")}
        clear = [r for key, r in cells.items() if not key[4]]
        over = f"{sum(r > 1.05 for r in cells.values())} of {len(cells)}"
        worst = max(cells, key=cells.get)
        mean = np.exp(np.mean(np.log(list(cells.values()))))
        where = f"{cells[worst]:.2f} ({worst[1]}, b {worst[2]}, SNR {worst[3]})"
        rows.append([name, f"{mean:.2f}", over, where, f"{max(clear):.2f}"])
    header = ["RMSE over the better peer's", "geometric mean", "cells over 1.05", "worst cell"]
    table([*header, "worst with a mean signal over 2σ"], rows)
    worse = [f"{r:.2f} at b {b}, SNR {snr}" for _, r, b, snr in fluid if r > 1.005]
    print(f"\nFluid: median FA at most {max(fluid)[0]:.2f}. MD's error is worse than the better")
    print(f"peer's in {len(worse)} of {len(fluid)} cells. {'; '.join(worse)}")
    return ratios


def tensor(folder):
    """Tensor: 7 tissues and fluid, 3 + 30 volumes at b = 700 to 3000, SNR 8 to 50"""
    ratios = grid(folder, False, [protocol((0, 3), (b, 30)) for b in (700, 1000, 2000, 3000)])
    rng, rows = np.random.default_rng(1), []
    for (name, count), snr in itertools.product(
        itertools.product(("white matter", "corpus callosum"), (30, 60)), (10, 20)
    ):
        acq, d = protocol((0, 3), (2000, count)), truth.draw(name, 4000, rng)[0]
        y, fa = truth.noisy(1000 * truth.signal(acq, d), 1000 / snr, rng), truth.maps(d)["fa"]
        found = (dj.fit(dj.models.Tensor(), y, acq).maps["fa"], by_dipy(y, acq, False)["fa"])
        rows.append(
            [f"{name}, {count} directions, SNR {snr}", *(f"{np.mean(f - fa):+.3f}" for f in found)]
        )
    print()
    table(["FA bias at b = 2000", "diffjax", "DIPY"], rows)
    return ratios


def kurtosis(folder):
    """Kurtosis: the same tissues, 6 + 30 + 60 volumes at b/2 and b = 1400 to 3000"""
    return grid(folder, True, [protocol((0, 6), (b / 2, 30), (b, 60)) for b in (1400, 2000, 3000)])


def dropouts(folder):
    """Tensor with 5% of the weighted samples dropped out: the errors of FA and MD over RESTORE's"""
    rng, rows = np.random.default_rng(2), []
    for name, count, snr, left in itertools.product(
        ("white matter", "grey matter"), (30, 60), (15, 30), (0, 0.3, 0.6)
    ):
        acq, d = protocol((0, 3), (1000, count)), truth.draw(name, VOXELS, rng)[0]
        clean, true = 1000 * truth.signal(acq, d), truth.maps(d)
        hit = (rng.random(clean.shape) < 0.05) & ~acq.is_b0
        y, sound = (
            truth.noisy(s, 1000 / snr, np.random.default_rng(3))
            for s in (np.where(hit, left, 1) * clean, clean)
        )
        fits = [
            dj.fit(dj.models.Tensor(), a, acq, outliers=on)
            for a, on in ((y, True), (sound, True), (sound, False))
        ]
        own, with_test, without = (rmse(ours(fit, true), true) for fit in fits)
        peer = rmse(by_dipy(y, acq, False, fit_method="RESTORE", sigma=1000 / snr), true)
        label = f"{name}, {count} directions, SNR {snr}, down to {left:.0%}"
        rows.append([label, *(f"{own[n] / peer[n]:.2f}" for n in ("fa", "md"))])
        rows[-1].append(f"{max(with_test[n] / without[n] for n in true) - 1:+.1%}")
    table(["case", "FA", "MD", "cost on clean data"], rows)


def covered(fit, true):
    """The share of voxels whose 95% interval holds the truth, for each map."""
    each = []
    for name, value in true.items():
        low, high = fit.interval(name)
        value = np.float32(value) * (1e-3 if fit.model.units.get(name) == "mm²/s" else 1)
        each.append(f"{name} {100 * np.mean((low <= value) & (value <= high)):.0f}")
    return ", ".join(each)


def interval_cases(rng, count):
    """A label, a model, a table, signals with an S0 of 1, and the true maps in µm²/ms."""
    for name in ("white matter", "grey matter"):
        d, v = truth.draw(name, count, rng)
        yield (
            f"tensor, {name}",
            dj.models.Tensor(),
            ONE_SHELL,
            truth.signal(ONE_SHELL, d),
            truth.maps(d),
        )
        true = {n: m for n, m in truth.maps(d, v).items() if n not in ("ad", "rd")}
        yield (
            f"kurtosis, {name}",
            dj.models.Kurtosis(),
            TWO_SHELLS,
            truth.signal(TWO_SHELLS, d, v),
            true,
        )
    d = truth.draw("white matter", count, rng)[0]
    for water in (0.2, 0.6):
        signal = (1 - water) * truth.signal(TWO_SHELLS, d) + water * truth.water(TWO_SHELLS)
        true = {"f_iso": water} | {n: truth.maps(d)[n] for n in ("fa", "md")}
        yield f"free water {water}", dj.models.FreeWater(), TWO_SHELLS, signal, true
    for angle in (72, 40):
        signal, true = truth.two_fibres(WIDE, angle, count, rng)
        yield f"dual tensor, {angle}°", dj.models.DualTensor(), WIDE, signal, true
    for true in ({"ndi": 0.6, "odi": 0.15, "f_iso": 0.1}, {"ndi": 0.35, "odi": 0.5, "f_iso": 0.2}):
        signal = truth.noddi(TWO_SHELLS, count, rng, **true)
        yield f"NODDI, ndi {true['ndi']}", dj.models.Noddi(), TWO_SHELLS, signal, true


def intervals(folder):
    """How often 95% intervals hold the truth, in %: 2,000 voxels each, so to about 1"""
    rng, rows, shape = np.random.default_rng(4), [], (20, 10, 10)
    ramp = np.linspace(1, 2.5, shape[0])[:, None, None, None] / 40
    for label, model, acq, signal, true in interval_cases(rng, np.prod(shape)):
        true = {n: np.reshape(m, shape) if np.ndim(m) else m for n, m in true.items()}
        scans = (truth.noisy(signal.reshape(*shape, -1), s, rng) for s in (1 / 15, 1 / 40, ramp))
        rows.append([label, *(covered(dj.fit(model, y, acq), true) for y in scans)])
    table(["case", "SNR 15", "SNR 40", "SNR 16 to 40 across the image"], rows)


def processed(folder):
    """The same after our denoisers, correction and regulariser: a bent bundle at SNR 20"""
    rng, rows = np.random.default_rng(5), []
    d, v, inside = truth.bent_bundle((28, 28, 14))
    # The head is round, so without a texture nothing would show registration how it is turned.
    texture = ndimage.gaussian_filter(rng.normal(size=inside.shape), 2)
    s0 = 1000 * inside * np.exp(0.25 * texture / texture.std())
    for model, acq, kept in (
        (dj.models.Tensor(), ONE_SHELL, ("fa", "md")),
        (dj.models.Kurtosis(), TWO_SHELLS, ("fa", "md", "mkt")),
    ):
        w = v if "mkt" in kept else None
        signal = truth.signal(acq, d, w).reshape(*inside.shape, -1) * s0[..., None]
        core = ndimage.binary_erosion(inside, iterations=2)
        true = {n: truth.maps(d, w)[n].reshape(inside.shape)[core] for n in kept}
        scan = dj.Scan(truth.noisy(signal, 50, rng), acq, np.diag([2, 2, 2, 1.0]), inside)
        shifts = np.c_[rng.uniform(-0.7, 0.7, (len(acq), 3))] * (np.arange(len(acq)) > 0)[:, None]
        moved = np.stack([ndimage.shift(signal[..., k], s) for k, s in enumerate(shifts)], -1)
        moved = dataclasses.replace(scan, data=truth.noisy(moved, 50, rng))
        fits = {name: dj.fit(model, dj.imaging.denoise(scan, name)[0]) for name in ("mppca", "nlm")}
        fits["correct"] = dj.fit(model, dj.align.correct(moved).scan)
        fits["regularize"] = dj.fit(model, scan, regularize="auto")
        for name, fit in fits.items():
            ends = {n: [end[core] for end in fit.interval(n)] for n in kept}
            stand_in = type("Fit", (), {"interval": staticmethod(ends.get), "model": model})
            rows.append([model.name, name, covered(stand_in, true)])
    table(["model", "after", "covered, %"], rows)


def real_scans():
    def load(name, **files):
        return dj.load(DATA / name, **{role: DATA / file for role, file in files.items()})

    yield "brain-b1000", load("brain-b1000/dwi.nii.gz", mask="brain-b1000/mask.nii.gz")
    for name in ("b1k_b2k", "multishell_b6k_max"):
        yield name, load(f"mdt-multishell/{name}.nii.gz", mask=f"mdt-multishell/{name}_mask.nii.gz")
    tables = {"bval": "spinal-cord/bvals.txt", "bvec": "spinal-cord/bvecs.txt"}
    yield "spinal-cord", load("spinal-cord/dmri.nii.gz", **tables)
    tables = {"grad": "cat-spinal-cord/3D_qspace.scheme", "mask": "cat-spinal-cord/mask.nii.gz"}
    yield "cat-spinal-cord", load("cat-spinal-cord/dwi_3D.nii.gz", **tables)
    for folder in (
        "philips-b2000",
        "siemens-sagittal",
        "toshiba-oblique",
        "uih-ap-pa",
        "dipy-small",
    ):
        for file in sorted((DATA / folder).glob("*.bval")):
            yield f"{folder}/{file.stem}", dj.load(next(file.parent.glob(f"{file.stem}.nii*")))


def real(folder):
    """Real scans: the whole fit, and the prediction of every fifth weighted volume from the rest"""
    if not (DATA.is_dir() and HAS_MRTRIX):
        print("Left out: this needs MRtrix3, and the public scans in DIFFJAX_TEST_DATA.")
        return
    rows = []
    for name, scan in real_scans():
        for model in (dj.models.Tensor(), *[dj.models.Kurtosis()] * (name == "b1k_b2k")):
            fit, is_kurtosis, acq = dj.fit(model, scan), model.name == "kurtosis", scan.acq
            y, md = scan.data[fit.mask], fit.maps["md"][fit.mask]
            lost = np.isnan(md) & np.isfinite(by_mrtrix(folder, y, acq, is_kurtosis)[1]).all(axis=1)
            errors = np.zeros((2, 2))
            for fold in range(5):
                held = ~acq.is_b0 & (np.cumsum(~acq.is_b0) % 5 == fold)
                part = dj.fit(model, scan.data[..., ~held], acq[~held], mask=fit.mask)
                sigma, coils = part.sigma_map[fit.mask][:, None], part.noise.channels / 2
                own = truth.mean_magnitude(part.predict(acq[held])[fit.mask], sigma, coils)
                s0, d, v = by_mrtrix(folder, y[:, ~held], acq[~held], is_kurtosis)
                with np.errstate(over="ignore", invalid="ignore"):
                    off = np.abs([own, s0[:, None] * truth.signal(acq[held], d, v)] - y[:, held])
                # MRtrix's few wild voxels would decide a plain sum of squares.
                off = np.minimum(off, y.max(axis=1)[:, None])[:, np.isfinite(off).all(axis=(0, 2))]
                errors += [np.sum(off**2, axis=(1, 2)), np.sum(off, axis=(1, 2))]
            ratios = np.sqrt(errors[0, 0] / errors[0, 1]), errors[1, 0] / errors[1, 1]
            row = [f"{name}, {model.name}", lost.sum(), f"{np.mean(md > 4e-3):.2%}"]
            rows.append([*row, f"{fit.run.outliers.share:.1%}", *(f"{r:.3f}" for r in ratios)])
    header = ["scan", "NaN where MRtrix is finite", "MD over 4e-3", "outliers"]
    table([*header, "held-out RMS error over MRtrix's", "mean absolute"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("diffjax").setLevel(logging.ERROR)
    main([tensor, kurtosis, dropouts, intervals, processed, real])
