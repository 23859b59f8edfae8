"""Registration and motion correction of a real brain, beside DIPY with its defaults."""

import dataclasses
import time

import numpy as np
from common import DATA, main, race, table
from dipy.align import affine_registration, motion_correction
from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
from dipy.align.metrics import CCMetric
from scipy import ndimage
from scipy.spatial.transform import Rotation

import diffjax as dj
from diffjax.core.maths.interpolation import transform

SCAN = dj.load(DATA / "brain-b1000/dwi.nii.gz", mask=DATA / "brain-b1000/mask.nii.gz")
AFFINE, MASK, B0 = SCAN.affine, SCAN.mask, SCAN.data[..., 0]
POINTS = transform(AFFINE, np.moveaxis(np.indices(SCAN.grid, float), 0, -1))
CENTRE = POINTS[MASK].mean(axis=0)


def rigid(degrees, shift):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, 3] = CENTRE - matrix[:3, :3] @ CENTRE + shift
    return matrix


def pull(image, points, noise=0.0):
    indices = np.moveaxis(transform(np.linalg.inv(AFFINE), points), -1, 0)
    values = ndimage.map_coordinates(image, indices, mode="grid-constant")
    spread = noise * image[MASK].mean()
    return np.abs(values + np.random.default_rng(0).normal(0, spread, values.shape)).astype("f4")


def report(results, error):
    rows = [
        (name, f"{first:.2f}", f"{best:.2f}", f"{results['DIPY'][2] / best:.1f}", error(found))
        for name, (found, first, best) in results.items()
    ]
    table(("", "first, s", "warm, s", "times DIPY", "mean error, mm"), rows)


def distance(found, truth):
    return f"{np.linalg.norm(found - truth, axis=-1)[..., MASK].mean():.3f}"


def affine(folder):
    """Affine registration of a b=0 image to a moved copy with 3% noise"""
    truth = transform(rigid([6, -4, 9], [4, -3, 5]) @ np.diag([1.05, 0.96, 1.02, 1]), POINTS)
    fixed = pull(B0, truth, 0.03)

    def ours(similarity):
        return lambda: (
            dj.align.register((B0, AFFINE), (fixed, AFFINE), similarity=similarity).matrix
        )

    def dipy():
        return affine_registration(B0, fixed, moving_affine=AFFINE, static_affine=AFFINE)[1]

    contenders = {name: ours(name) for name in ("correlation", "information")} | {"DIPY": dipy}
    report(race(contenders, 2), lambda matrix: distance(transform(matrix, POINTS), truth))


def diffeomorphic(folder):
    """Diffeomorphic registration to a copy warped by 3 mm (RMS), with 3% noise"""
    noise = np.random.default_rng(0).standard_normal((3, *SCAN.grid))
    field = np.stack(
        [ndimage.gaussian_filter(n, 14 / SCAN.voxel_size, mode="wrap") for n in noise], -1
    )
    truth = POINTS + 3 * field / np.sqrt((field[MASK] ** 2).sum(-1).mean())
    fixed = pull(B0, truth, 0.03)

    def ours():
        images = (B0, AFFINE), (fixed, AFFINE)
        return dj.align.register(*images, "diffeomorphic", initial=np.eye(4))(POINTS)

    def dipy(**options):
        method = SymmetricDiffeomorphicRegistration(CCMetric(3, **options))
        method.verbosity = 0
        found = method.optimize(fixed, B0, static_grid2world=AFFINE, moving_grid2world=AFFINE)
        return found.transform_points(POINTS.reshape(-1, 3)).reshape(POINTS.shape)

    contenders = {"diffjax": ours, "DIPY": dipy, "DIPY, radius 2": lambda: dipy(radius=2)}
    report(race(contenders, 1), lambda found: distance(found, truth))


def motion(folder):
    """Rigid motion correction of 1 + 8 volumes, each moved by up to 3 mm and 3° on each axis"""
    scan = dataclasses.replace(SCAN, data=SCAN.data[..., :9], acq=SCAN.acq[:9])
    rng = np.random.default_rng(0)
    known = np.array([rigid(*rng.uniform(-3, 3, (2, 3)) * (k > 0)) for k in range(9)])
    volumes = [
        pull(scan.data[..., k], transform(np.linalg.inv(known[k]), POINTS)) for k in range(9)
    ]
    moved = dataclasses.replace(scan, data=np.stack(volumes, -1))

    def dipy(scan):
        from dipy.core.gradients import gradient_table

        gradients = gradient_table(scan.acq.bvals, bvecs=scan.acq.bvecs)
        pipeline = ["center_of_mass", "translation", "rigid"]
        found = motion_correction(scan.data, gradients, affine=AFFINE, pipeline=pipeline)[1]
        return np.moveaxis(found, -1, 0)

    results = {}
    # The subject moved too, so each tool is held to its own result for the unmoved scan.
    for name, tool in (("diffjax", lambda s: dj.align.correct(s).motion.rigid), ("DIPY", dipy)):
        start = time.perf_counter()
        own, middle = tool(scan), time.perf_counter()
        found = tool(moved)
        results[name] = (found, known @ own), middle - start, time.perf_counter() - middle
    report(
        results,
        lambda pair: distance(*(np.array([transform(m, POINTS) for m in p[1:]]) for p in pair)),
    )


def atlas(folder):
    """The dual-tensor atlas of 1,000 voxels, from copies of the scan in random poses"""
    inside = np.zeros(SCAN.grid, bool)
    inside[tuple(np.argwhere(MASK)[::40][:1000].T)] = True
    rng, rows = np.random.default_rng(0), []
    for count in (8, 64):
        poses = [rigid(rng.uniform(-20, 20, 3), 0) for _ in range(count)]
        scans = [
            dataclasses.replace(
                SCAN,
                affine=pose @ AFFINE,
                acq=dj.Acquisition(SCAN.acq.bvals, SCAN.acq.bvecs @ pose[:3, :3].T),
            )
            for pose in poses
        ]
        first, warm = (
            dj.align.atlas(scans, poses, SCAN, mask=inside).run.seconds for _ in range(2)
        )
        rows.append((f"{32 * count:,}", f"{first:.1f}", f"{warm:.1f}", f"{1000 / warm:.0f}"))
    table(("pooled measurements", "first, s", "warm, s", "voxels/s"), rows)


if __name__ == "__main__":
    main([affine, diffeomorphic, motion, atlas])
