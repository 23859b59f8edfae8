"""Cosine fits, profiles and networks beside their peers, and their growth to a million streamlines.

python benchmarks/tracts.py [cosine] [profiles] [connectome] [million_shapes] [million_networks]
"""

import os
import subprocess
import time

import numpy as np
from common import DATA, DIFFJAX, HAS_MRTRIX, main, mrtrix, race, table
from scipy import ndimage

import diffjax as dj

AFFINE = np.array([[2.0, 0, 0, -96], [0, 2, 0, -96], [0, 0, 2, -96], [0, 0, 0, 1]])


def arcs(count, seed=0):
    """Arcs of 50 to 160 points, 1 mm apart, within a head-sized box."""
    rng = np.random.default_rng(seed)
    offsets = np.concatenate([[0], np.cumsum(rng.integers(50, 161, count))])
    owner = np.repeat(np.arange(count), np.diff(offsets))
    radius = rng.uniform(25, 50, count).astype(np.float32)[owner, None]
    turn = (np.arange(offsets[-1]) - offsets[owner]).astype(np.float32)[:, None] / radius
    frames = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0].astype(np.float32)
    points = radius * (np.cos(turn) * frames[owner, :, 0] + np.sin(turn) * frames[owner, :, 1])
    return dj.Streamlines(points + rng.uniform(-30, 30, (count, 3)).astype("f4")[owner], offsets)


def real(copies):
    """A real bundle, repeated."""
    tract = dj.io.load_streamlines(DATA / "tractograms/dipy_datatest/hardi-lr-superiorfrontal.trk")
    return tract.take(np.tile(np.arange(len(tract)), copies))


def smooth_image():
    return ndimage.gaussian_filter(np.random.default_rng(0).random((96, 96, 96), np.float32), 2)


def label_image():
    x, y, z = np.indices((96, 96, 96))
    shell = np.hypot(np.hypot(x - 48, y - 48), z - 48) > 18
    return ((x // 20 * 25 + y // 20 * 5 + z // 20 + 1) * shell).astype(np.float32)


def numpy_loop(tracts):
    found = []
    for points in tracts:
        arc = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])
        waves = 2**0.5 * np.cos(np.pi * np.outer(arc / arc[-1], np.arange(20)))
        waves[:, 0] = 1
        found.append(np.linalg.lstsq(waves, points)[0])
    return np.array(found)


def compare(name, count, ours, theirs):
    runs = race({"ours": ours, "theirs": theirs}, rounds=2)
    (a, first, fast), (b, _, slow) = runs.values()
    rates = f"{count / fast:,.0f}", f"{count / slow:,.0f}", f"{slow / fast:.1f}x"
    return name, *rates, f"{first:.2f} s", f"{np.abs(a - b).max():.1e}"


HEADER = ["streamlines", "ours /s", "peer /s", "ratio", "our first call", "largest difference"]


def cosine(folder):
    """Cosine series of degree 19, against a loop of NumPy least squares"""
    rows = [
        compare(
            name,
            len(t),
            lambda t=t: dj.tracts.fit_cosine(t).coefficients,
            lambda t=t: numpy_loop(t),
        )
        for name, t in (("20,000 arcs", arcs(20_000)), ("19,856 real", real(16)))
    ]
    table(HEADER, rows)


def profiles(folder):
    """Profiles of 100 points, against DIPY's afq_profile"""
    from dipy.stats.analysis import afq_profile
    from dipy.tracking.streamline import Streamlines, orient_by_streamline

    image, rows = smooth_image(), []
    for copies in (1, 16):
        tracts = real(copies)
        guide = dj.tracts.profile(tracts, (image, AFFINE)).centre
        # DIPY is handed streamlines that are already turned one way; ours turns them as it goes.
        turned = orient_by_streamline(Streamlines(list(tracts)), guide)
        ours = lambda t=tracts: dj.tracts.profile(t, (image, AFFINE)).mean  # noqa: E731
        theirs = lambda t=turned: afq_profile(image, t, AFFINE)  # noqa: E731
        rows.append(compare(f"{len(tracts):,} real", len(tracts), ours, theirs))
    table(HEADER, rows)


def write_arcs(path, count):
    piece, rng = arcs(25_000), np.random.default_rng(1)
    with dj.io.StreamlineWriter(path) as writer:
        for _ in range(count // len(piece)):
            writer.write(
                dj.Streamlines(piece.points + rng.uniform(-5, 5, 3).astype("f4"), piece.offsets)
            )


def connectome(folder):
    """The connectivity matrix of 250,000 streamlines from a file, against tck2connectome"""
    tracts, labels, matrix = folder / "arcs.tck", folder / "labels.nii", folder / "matrix.csv"
    write_arcs(tracts, 250_000)
    dj.io.write_image(labels, label_image(), AFFINE)

    def theirs():
        mrtrix("tck2connectome", tracts, labels, matrix, "-symmetric")
        return np.loadtxt(matrix, delimiter=",")

    if HAS_MRTRIX:
        ours = lambda: dj.tracts.connectome(tracts, labels).matrix  # noqa: E731
        table(HEADER, [compare("250,000 arcs", 250_000, ours, theirs)])


def growth(folder, commands):
    """Wall time and peak memory of whole commands, start-up included."""
    dj.io.write_image(folder / "labels.nii", label_image(), AFFINE)
    dj.io.write_image(folder / "map.nii", smooth_image(), AFFINE)
    rows = []
    for count in (250_000, 1_000_000):
        write_arcs(folder / f"{count}.tck", count)
        for name, *words in commands:
            start = time.perf_counter()
            command = [*DIFFJAX, "tracts", name, f"{count}.tck", *words, "--force"]
            child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
            assert status == 0
            seconds = time.perf_counter() - start
            rows.append((name, f"{count:,}", f"{seconds:.1f}", f"{usage.ru_maxrss / 1e6:.2f}"))
    table(["command", "streamlines", "seconds", "peak GB"], sorted(rows, key=lambda row: row[0]))


def million_shapes(folder):
    """A quarter of a million and a million streamlines: cosine series and profiles"""
    growth(folder, [("cosine", "-o", "out"), ("profile", "map.nii", "-o", "out.csv")])


def million_networks(folder):
    """A quarter of a million and a million streamlines: networks"""
    growth(folder, [("network", "-o", "out"), ("connectome", "labels.nii", "-o", "out")])


if __name__ == "__main__":
    main([cosine, profiles, connectome, million_shapes, million_networks])
