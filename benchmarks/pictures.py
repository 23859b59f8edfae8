"""Glyphs and reports: python benchmarks/pictures.py [JOB ...]"""

import numpy as np
from common import DATA, DIFFJAX, main, poses, race, rician, run, shells, table, zeppelin
from matplotlib.figure import Figure

import diffjax as dj
from diffjax.core.maths import harmonics


def glyphs(folder):
    """A 100x100 slice, drawn and saved as a PNG 2,000 pixels wide"""
    frames = poses(10_000).reshape(100, 100, 1, 3, 3)
    degrees = harmonics.orders(8)[0]
    sh = harmonics.basis(frames[..., :2, :], 8).sum(axis=-2) * np.exp(-0.03 * degrees**2)
    tensors = frames * np.float32([1.7, 0.6, 0.3]) @ frames.mT

    def draw(function, field):
        figure = Figure((10, 10), dpi=200)
        function(field, ax=figure.add_axes((0, 0, 1, 1)))
        figure.savefig(folder / "glyphs.png")

    contenders = {
        "ODFs, degree 8": lambda: draw(dj.plot.odfs, sh),
        "superquadrics": lambda: draw(dj.plot.tensors, tensors),
    }
    rows = [[name, f"{t[1]:.1f}", f"{t[2]:.1f}"] for name, t in race(contenders, 1).items()]
    table(["glyphs", "first, s", "again, s"], rows)


def report(folder):
    """`diffjax fit tensor` with and without its report, in a new process each time"""
    acq = shells(5, (1000, 60))
    signals = rician(1000 * zeppelin(acq, 1.7e-3, 4e-4, poses(100 * 100 * 50)[:, 0]), 30)
    affine = np.diag([-2.0, 2, 2, 1])
    dj.io.save_scan(folder / "dwi.nii", dj.Scan(signals.reshape(100, 100, 50, -1), acq, affine))
    dj.io.write_image(folder / "mask.nii", np.ones((100, 100, 50)), affine)
    rows = []
    for name, scan in {
        "brain-b1000": [DATA / "brain-b1000/dwi.nii.gz"],
        "500,000 voxels x 65": [folder / "dwi.nii", "--mask", folder / "mask.nii"],
    }.items():
        command = [*DIFFJAX, "fit", "tensor", *scan, "-o", folder / "out", "--force"]
        contenders = {
            flag: lambda c=command, f=flag: run(*c, f) for flag in ("--no-report", "--report")
        }
        without, whole = (times[2] for times in race(contenders, 1).values())
        rows.append([name, f"{without:.1f}", f"{whole - without:.1f}"])
    table(["scan", "without, s", "the report adds, s"], rows)


if __name__ == "__main__":
    main([glyphs, report])
