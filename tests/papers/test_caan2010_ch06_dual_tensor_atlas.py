"""Caan, chapter 6: a 45° crossing from a cohort of scans that are each too coarse to show it."""

import alignment as al
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import diffjax as dj
from diffjax.align import pooling

GRID = (6, 6, 4)
AFFINE = np.diag([2.0, 2, 2, 1])
REFERENCE = np.ones(GRID), AFFINE


def directions():
    """The icosahedron's 6 axes and the dodecahedron's 10, with both signs."""
    phi = (1 + 5**0.5) / 2
    rolled = [
        np.roll(v, k)
        for s in (1, -1)
        for v in ([0, s, phi], [0, s * phi, 1 / phi])
        for k in range(3)
    ]
    axes = np.array([*rolled, *([1, a, b] for a in (1, -1) for b in (1, -1))])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return np.r_[np.zeros((1, 3)), axes, -axes]


def subject(number):
    """Section 6.3.1, with a trial in each voxel. Only the transform knows how the head lay."""
    rng = np.random.default_rng(number)
    pose = np.eye(4)
    pose[:3, :3] = Rotation.random(rng=rng).as_matrix()
    acq = dj.Acquisition(np.r_[0, np.full(32, 1000.0)], directions())
    jitter = 1 + 0.1 * (number > 0) * rng.standard_normal((3, *GRID, 1))
    ad, rd, half = 1.5e-3 * jitter[0], 4e-4 * jitter[1], np.radians(22.5) * jitter[2]
    g, signal = acq.bvecs @ pose[:3, :3], 0
    for sign in (1, -1):
        along = np.cos(half) * g[:, 0] + sign * np.sin(half) * g[:, 1]
        signal += 115 * np.exp(-acq.bvals * (rd + (ad - rd) * along**2))
    noise = rng.normal(0, 230 / 20, (2, *signal.shape))
    return dj.Scan(np.hypot(signal + noise[0], noise[1]), acq, pose @ AFFINE), pose


def built(count):
    scans, poses = zip(*map(subject, range(count)))
    return dj.align.atlas(
        (lambda scan=scan: scan for scan in scans), poses, REFERENCE, mask=REFERENCE[0]
    )


@pytest.fixture(scope="module")
def atlas():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pooling, "_SLAB", 2048 * 100)  # two slabs
        return built(64)


def test_sixty_four_subjects_give_the_crossing_to_two_degrees(atlas):
    error = np.abs(al.angle(atlas.maps["v1"], atlas.maps["v2"]) - 45)
    assert error.mean() <= 2 and error.std() <= 1
    fibres = np.array([[np.cos(np.pi / 8), sign * np.sin(np.pi / 8), 0] for sign in (1, -1)])
    for name in ("v1", "v2"):
        assert np.median(al.angle(atlas.maps[name][..., None, :], fibres).min(-1)) < 4


def test_the_atlas_saves_as_a_fit(atlas, tmp_path):
    atlas.save(tmp_path, ["v1", "f1"])
    saved = dj.load_fit(tmp_path)
    np.testing.assert_array_equal(saved.maps["v1"], atlas.maps["v1"])
    np.testing.assert_array_equal(saved.affine, AFFINE)


def test_the_gradients_turn_with_the_local_rotation(tmp_path):
    """Equation 6.2, for a twist about z that grows along z."""
    home = dj.align.Transform.from_field((np.zeros((*al.GRID, 3)), al.AFFINE)).target
    points = al.world()
    twisted = Rotation.from_rotvec(points.reshape(-1, 3) * [0, 0, 0.01]).apply(
        points.reshape(-1, 3)
    )
    twist = dj.align.Transform.from_field((twisted.reshape(points.shape) - points, al.AFFINE))
    on_axis = np.array([[0, 0, -30.0], [0, 0, 20]])
    with (tmp_path / "pool").open("w+b") as file:
        pool = pooling._Pool(file, on_axis, home)
        pool.add(al.dwi(), twist)
        pool.add(al.dwi(), twist)
        found = pool.read([(0, 2)]).acq.bvecs[:, 12:]
        np.testing.assert_array_equal(pool.read([(1, 2)]).data, pool.read([(0, 2)]).data[1:])
    for table, point in zip(found, on_axis):
        expected = Rotation.from_rotvec(-0.01 * point).apply(al.table().bvecs[1:])
        np.testing.assert_allclose(table, expected, atol=2e-3)


def test_the_counts_must_agree():
    scan, pose = subject(0)
    with pytest.raises(dj.InputError, match="more scans than transforms"):
        dj.align.atlas([scan, scan], [pose], REFERENCE, mask=REFERENCE[0])
