import sys

import numpy as np
import pytest
import trimesh

import diffjax as dj
from diffjax import sims

ACROSS = dj.Acquisition([1000, 3000], [[1, 0, 0], [0, 1, 0]], 4, 12)
BALL = trimesh.creation.icosphere(2, 5)
CUBE = trimesh.creation.box([4, 4, 4])


def prism(sides, height=6.0):
    """An inscribed polygon of radius 5, open at both ends."""
    angle = 2 * np.pi * np.arange(sides) / sides
    ring = 5 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    i, j = np.arange(sides), np.roll(np.arange(sides), -1)
    faces = np.r_[np.c_[i, j, j + sides], np.c_[i, j + sides, i + sides]]
    return np.r_[ring, ring + np.array([0, 0, height])], faces


@pytest.mark.filterwarnings("ignore:a step of")
@pytest.mark.slow
def test_a_meshed_cylinder_converges_to_the_analytic_one():
    exact, errors = sims.exact_signal(sims.Cylinder(5), ACROSS)[1], []
    for sides in (4, 8, 60):
        mesh = sims.Mesh(*prism(sides), box=[12, 12, 6])
        sim = dj.simulate(mesh, ACROSS, start="inside", walkers=4096, steps=100)
        errors.append(sim.signal[1] - exact)
        assert (sim.leaked, sim.capped) == (0, 0)
    assert errors[0] > 2 * errors[1] > 0
    assert abs(errors[2]) < min(3 * sim.standard_error[1], errors[1])


@pytest.mark.filterwarnings("ignore:a step of")
def test_a_cube_far_from_the_origin_is_three_slabs_and_holds_at_its_corners():
    acq = dj.Acquisition([3000], [[0.6, 0.48, 0.64]], 2, 4)
    mesh = sims.Mesh(CUBE.vertices + 5000, CUBE.faces)
    sim = dj.simulate(mesh, acq, walkers=4096, steps=100, trajectories=50)
    parts = [dj.Acquisition([3000 * g**2], [[0, 0, 1]], 2, 4) for g in acq.bvecs[0]]
    exact = np.prod([sims.exact_signal(sims.Slab(4), part) for part in parts])
    assert abs(sim.signal[0] - exact) < 3 * sim.standard_error[0]
    assert sim.leaked == 0
    assert 1.99 < np.abs(sim.trajectories - 5000).max() < 2.001


@pytest.mark.slow
def test_nested_surfaces_in_a_box_have_three_compartments_of_uniform_density():
    inner = trimesh.creation.icosphere(2, 3.5)
    both = trimesh.util.concatenate([BALL, inner])
    mesh = sims.Mesh(both.vertices, both.faces, box=11, permeability=0.3)
    d = {"outside": 2e-3, "inside": 4e-4, "core": 1e-3}
    sim = dj.simulate(mesh, ACROSS, diffusivity=d, walkers=4096, steps=200)
    volumes = np.array([11**3 - BALL.volume, BALL.volume - inner.volume, inner.volume]) / 11**3
    assert [p.fraction for p in sim.compartments.values()] == pytest.approx(volumes, abs=0.024)
    assert list(sim.final_fractions.values()) == pytest.approx(volumes, abs=0.024)
    assert sim.leaked == 0


@pytest.mark.slow
def test_walkers_stay_in_tubes_along_a_spline():
    angle = np.linspace(0, np.pi, 9)
    arc = 12 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    mesh = sims.tubes(arc, 1.5)
    assert mesh.volume == pytest.approx(np.pi * 1.5**2 * 12 * np.pi, rel=0.005)
    assert sims.tubes(arc, 1, fibres=7).volume == pytest.approx(7 * 12 * np.pi**2, rel=0.005)
    sim = dj.simulate(mesh, ACROSS, walkers=256, trajectories=True, diffusivity=5e-4)
    x, y, z = np.moveaxis(sim.trajectories, -1, 0)
    assert 1.45 < np.hypot(np.hypot(x, y) - 12, z).max() < 1.55
    assert sim.leaked == 0
    with pytest.raises(dj.InputError, match="bends"):
        sims.tubes(arc, 13)


@pytest.mark.parametrize(
    ("suffix", "kind", "options"),
    [
        ("ply", "ply", {}),
        ("PLY", "ply", {"encoding": "ascii"}),
        ("stl", "stl", {}),
        ("stl", "stl_ascii", {}),
        ("obj", "obj", {"include_normals": True}),
        ("off", "off", {}),
    ],
)
def test_files_give_the_same_surface_whichever_way_their_faces_turn(
    tmp_path, suffix, kind, options
):
    faces = BALL.faces.copy()
    flip = np.random.default_rng(0).random(len(faces)) < 0.6
    faces[flip] = faces[flip, ::-1]
    content = trimesh.Trimesh(BALL.vertices, faces, process=False).export(file_type=kind, **options)
    path = tmp_path / f"cell.{suffix}"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert sims.Mesh.load(path).volume == pytest.approx(BALL.volume, rel=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_obj_of_quads_as_an_editor_saves_it(tmp_path, encoding):
    corners = [f"v\t{x} {y}  {z}" for x in (0, 2) for y in (0, 3) for z in (0, 4)]
    quads = ["1 2 4 3", "5 7 8 6", "1 5 6 2", "3 4 8 7", "1 3 7 5", "2//1 6//1 8//1 4//1"]
    lines = [*corners, "# in µm", "mtllib none.mtl", "vn 0 0 1", *(f"  f {q} " for q in quads)]
    (tmp_path / "box.obj").write_bytes("\r\n".join(lines).encode(encoding))
    assert sims.Mesh.load(tmp_path / "box.obj").volume == pytest.approx(24)


def test_holes_and_wrong_units_get_a_message():
    with pytest.raises(dj.InputError, match="holes.*3 edges are open"):
        sims.Mesh(BALL.vertices, BALL.faces[1:])
    with pytest.raises(dj.InputError, match="holes.*box"):
        sims.Mesh(*prism(8))
    with pytest.raises(dj.InputError, match="holes"):
        sims.Mesh(*prism(8), box=12)
    for factor in (1e-6, 1e-3):
        with pytest.raises(dj.InputError, match="unit looks like m"):
            sims.Mesh(BALL.vertices * factor, BALL.faces)
    with pytest.warns(dj.DiffjaxWarning, match="unit looks like nm"):
        sims.Mesh(BALL.vertices * 1e3, BALL.faces)
    assert sims.Mesh(BALL.vertices * 1e-6, BALL.faces, unit="m").volume == pytest.approx(
        BALL.volume
    )


def test_unreadable_files_and_a_missing_extra_get_a_message(tmp_path, monkeypatch):
    path = tmp_path / "cell.ply"
    with pytest.raises(dj.InputError, match="does not exist"):
        sims.Mesh.load(path)
    path.write_bytes(BALL.export(file_type="ply")[:-100])
    with pytest.raises(dj.InputError, match="cell.ply"):
        sims.Mesh.load(path)
    monkeypatch.setitem(sys.modules, "trimesh", None)
    with pytest.raises(dj.InputError, match="pip install trimesh"):
        sims.Mesh.load(path)
