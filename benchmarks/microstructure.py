"""NODDI, kurtosis and sampling beside their peers: python benchmarks/microstructure.py [JOB ...]

DMIPY_PYTHON names the Python of a separate environment with dmipy-fit[jax] and dmri-amico. Their
rates leave out all set-up; ours is the whole `fit` call with default settings.
"""

import os
from pathlib import Path

import numpy as np
from common import DATA, HAS_MRTRIX, main, mrtrix, poses, race, read, rician, run, shells, table
from dipy.core.gradients import gradient_table
from dipy.reconst import dki

import diffjax as dj

ACQ = shells(6, (1000, 92), (3000, 92))


def noddi_scan(count):
    rng = np.random.default_rng(0)
    ranges = {"ndi": (0.3, 0.75), "odi": (0.05, 0.5), "f_iso": (0, 0.3)}
    tissue = {name: rng.uniform(*span, count) for name, span in ranges.items()}
    clean = dj.models.Noddi()(tissue | {"s0": 1, "v1": poses(count)[:, 0]}, ACQ)
    return tissue, rician(np.asarray(clean), 1 / 25)


def noddi(folder):
    """NODDI: 20,000 voxels x 190, SNR 25"""
    truth, signals = noddi_scan(20_000)

    def ours():
        maps = dj.fit(dj.models.Noddi(), signals, ACQ).maps
        return maps["ndi"], maps["odi"]

    ((maps, _, warm),) = race({"ours": ours}, 2).values()
    found = {"diffjax, Rician ML": (len(signals) / warm, *maps)}
    np.savez(folder / "input.npz", bvals=ACQ.bvals, bvecs=ACQ.bvecs, signals=signals)
    if python := os.environ.get("DMIPY_PYTHON"):
        for name, peer in (("dmipy-fit, JAX solver", "dmipy"), ("AMICO", "amico")):
            run(python, Path(__file__).parent / "peers/noddi.py", peer, folder, DIPY_HOME=folder)
            found[name] = tuple(np.load(folder / "output.npz").values())

    def error(name, values):
        difference = values - truth[name][: len(values)]
        return f"{difference.mean():+.3f} ± {difference.std():.3f}"

    table(
        ["fit", "voxels/s", "ndi bias ± sd", "odi bias ± sd"],
        [[n, f"{r:,.0f}", error("ndi", a), error("odi", b)] for n, (r, a, b) in found.items()],
    )


def histology(folder):
    """AxCaliber on a cat's spinal cord, against its histology"""
    cord = DATA / "cat-spinal-cord"
    scan = dj.load(
        cord / "dwi_2D.nii.gz", grad=cord / "2D_qspace.scheme", mask=cord / "mask.nii.gz"
    )
    model = dj.models.AxCaliber().fix(v1=[0, 0, 1], d=1e-3)
    fit = dj.fit(model, scan)
    print(fit)
    maps = {**fit.maps, "diameter at shape 4": dj.fit(model.fix(shape=4), scan).maps["diameter"]}
    # The mask comes from the histology, and takes in a few voxels of the fluid round the cord.
    tissue = scan.mask & (fit.maps["f_restricted"] > 0.05)
    rows = []
    for name, file in (
        ("f_restricted", "4_fr"),
        ("diameter", "1_axonEquivDiameter"),
        ("diameter at shape 4", "1_axonEquivDiameter"),
        ("diameter_by_area", "3_axonEquivDiameter_axonvolumeCorrected"),
    ):
        pair = np.stack([maps[name], read(cord / f"{file}.nii").reshape(tissue.shape)])
        r = (f"{np.corrcoef(pair[:, where])[0, 1]:.2f}" for where in (scan.mask, tissue))
        rows.append([name, *(f"{m:.2f}" for m in np.median(pair[:, scan.mask], axis=1)), *r])
    header = [
        "map",
        "median",
        "histology",
        f"r, all {scan.mask.sum()}",
        f"r, {tissue.sum()} in tissue",
    ]
    table(header, rows)


def kurtosis(folder):
    """Kurtosis: 100,000 voxels x 190 at b = 1000 and 2000, SNR 40, MK = 1"""
    acq = shells(6, (1000, 92), (2000, 92))
    clean = np.exp(-8e-4 * acq.bvals + (8e-4 * acq.bvals) ** 2 / 6).astype(np.float32)
    data = np.asfortranarray(rician(np.tile(1000 * clean, (40, 50, 50, 1)), 25))
    scan = dj.Scan(data, acq, np.diag([-2.0, 2, 2, 1]), np.ones(data.shape[:3], bool))
    dj.io.save_scan(folder / "dwi.nii", scan)

    def ours(method):
        return dj.fit(dj.models.Kurtosis(), scan, method=method).maps["mkt"]

    def dipy():
        model = dki.DiffusionKurtosisModel(gradient_table(acq.bvals, bvecs=acq.bvecs))
        return model.fit(data[0]).mkt()

    def theirs():
        files = [folder / name for name in ("dwi.nii", "dt.nii", "dkt.nii", "dwi.bvec", "dwi.bval")]
        mrtrix("dwi2tensor", *files[:2], "-dkt", files[2], "-fslgrad", *files[3:])
        w = read(files[2])
        return (w[..., :3].sum(axis=-1) + 2 * w[..., 9:12].sum(axis=-1)) / 5

    contenders = {"diffjax, WLS": lambda: ours("wls"), "diffjax, Rician ML": lambda: ours("ml")}
    contenders |= {"DIPY WLS": dipy} | ({"MRtrix3": theirs} if HAS_MRTRIX else {})
    table(
        ["fit", "voxels/s", "mean kurtosis bias ± sd"],
        [
            [name, f"{mk.size / warm:,.0f}", f"{mk.mean() - 1:+.3f} ± {mk.std():.3f}"]
            for name, (mk, _, warm) in race(contenders, 2).items()
        ],
    )


def sampling(folder):
    """Sampling: 190 measurements, SNR 25, default chains; each voxel counts its worst parameter"""
    _, signals = noddi_scan(256)
    rows = []
    for model, count in ((dj.models.Tensor(), 256), (dj.models.Noddi(), 64)):

        def ours(model=model, count=count):
            return dj.sample(model, signals[:count], ACQ, noise=dj.Rician(1 / 25))

        ((posterior, _, warm),) = race({"ours": ours}, 1).values()
        ess = np.min(list(posterior.ess.values()), axis=0)
        mixed = f"{np.mean(posterior.status == 0):.0%}"
        rows.append([model.name, f"{count / warm:,.0f}", f"{ess.sum() / warm:,.0f}", mixed])
    table(["model", "voxels/s", "effective samples/s", "R-hat below 1.1"], rows)


if __name__ == "__main__":
    main([noddi, histology, kurtosis, sampling])
