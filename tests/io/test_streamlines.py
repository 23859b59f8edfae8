import dataclasses

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from strategies import SEEDED, affines
from trx import trx_file_memmap

import diffjax as dj
from diffjax.cli import main

RNG = np.random.default_rng(0)
PLAIN = dj.Streamlines.of(RNG.normal(0, 40, (n, 3)) for n in (5, 1, 2, 30))
RICH = dataclasses.replace(
    PLAIN,
    per_point={"fa": RNG.random((38, 1), np.float32)},
    per_streamline={"colour": RNG.random((4, 3), np.float32)},
)


@pytest.mark.filterwarnings("ignore")
def test_every_public_tractogram_loads_as_its_own_library_reads_it(data):
    files = sorted(data.glob("tractograms/*/*.t[cr][kx]"))
    assert len(files) > 15
    for file in files:
        ours = dj.io.load_streamlines(file)
        if file.suffix != ".trx":
            theirs = nib.streamlines.load(file).streamlines
        elif file.name.startswith("sub-01"):
            theirs = trx_file_memmap.load(str(file)).streamlines
        else:  # the library refuses these two, whose offsets have no closing entry
            assert len(ours) == {"colby.trx": 2, "dpsv.trx": 460}[file.name]
            assert max(np.linalg.norm(np.diff(s, axis=0), axis=1).max() for s in ours) < 12
            continue
        assert len(ours) == len(theirs)
        for a, b in zip(ours, theirs):
            np.testing.assert_array_equal(a, b)


@SEEDED
@given(affines())
def test_round_trips_keep_world_points_even_outside_the_reference(tmp_path_factory, affine):
    folder, reference = (
        tmp_path_factory.mktemp("tracks"),
        dj.io.to_nibabel(np.ones((3, 4, 5)), affine),
    )
    for name, tracks in (("a.tck", PLAIN), ("a.trk", RICH), ("a.trx", RICH)):
        back = dj.io.load_streamlines(dj.io.save_streamlines(folder / name, tracks, reference))
        np.testing.assert_allclose(back.points, tracks.points, atol=1e-3)
        np.testing.assert_array_equal(back.offsets, tracks.offsets)
        np.testing.assert_equal(back.per_point, tracks.per_point)
        np.testing.assert_equal(back.per_streamline, tracks.per_streamline)


@pytest.mark.parametrize("ending", ["tck", "trk", "trx"])
def test_no_streamlines_is_a_valid_file(tmp_path, ending):
    reference = dj.io.to_nibabel(np.ones((3, 4, 5)), np.eye(4))
    path = dj.io.save_streamlines(tmp_path / f"a.{ending}", dj.Streamlines.of([]), reference)
    assert len(dj.io.load_streamlines(path)) == 0


def test_mrtrix_and_trx_python_read_our_files(tmp_path, mrtrix):
    grouped = dataclasses.replace(RICH, groups={"left": np.array([0, 3])})
    dj.io.save_streamlines(tmp_path / "a.trx", grouped)
    theirs = trx_file_memmap.load(str(tmp_path / "a.trx"))
    np.testing.assert_array_equal(theirs.streamlines[3], RICH[3])
    assert list(theirs.groups["left"]) == [0, 3]
    assert main(["convert", "streamlines", f"{tmp_path}/a.trx", "-o", f"{tmp_path}/a.tck"]) == 0
    mrtrix("tckstats", tmp_path / "a.tck", "-dump", tmp_path / "lengths.txt")
    length = np.linalg.norm(np.diff(RICH[3], axis=0), axis=1).sum()
    assert np.loadtxt(tmp_path / "lengths.txt")[3] == pytest.approx(length, rel=1e-4)


def test_what_a_format_cannot_do_is_said(tmp_path):
    with pytest.raises(dj.InputError, match="needs a reference"):
        dj.io.save_streamlines(tmp_path / "a.trk", PLAIN)
    with pytest.warns(dj.DiffjaxWarning, match="cannot hold fa, colour"):
        path = dj.io.save_streamlines(tmp_path / "a.tck", RICH)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(dj.InputError, match="truncated"):
        dj.io.load_streamlines(path)


@pytest.mark.parametrize("ending", ["tck", "trk", "trx"])
def test_pieces_are_written_and_read_across_the_readers_buffers(tmp_path, monkeypatch, ending):
    for name, size in (("tck._ROWS", 7), ("trk._BYTES", 50), ("trx._POINTS", 9)):
        monkeypatch.setattr(f"diffjax.io.{name}", size)
    piece = {"tck": PLAIN, "trk": RICH}.get(ending) or dataclasses.replace(
        RICH, groups={"left": np.array([0, 3])}
    )
    path, reference = tmp_path / f"a.{ending}", dj.io.to_nibabel(np.ones((3, 4, 5)), np.eye(4))
    with dj.io.StreamlineWriter(path, reference) as writer:
        for part in (piece, piece.take([]), piece.take([3, 0, 0]), piece):
            writer.write(part)
        assert not path.exists()
    order = [0, 1, 2, 3, 3, 0, 0, 0, 1, 2, 3]
    pieces = list(dj.io.iter_streamlines(path, count=3))
    assert [len(part) for part in pieces] == [3, 3, 3, 2]
    back = dj.Streamlines.join(pieces)
    theirs = trx_file_memmap.load(str(path)) if ending == "trx" else nib.streamlines.load(path)
    for number, ours, other in zip(order, back, theirs.streamlines, strict=True):
        np.testing.assert_allclose([ours, other], [PLAIN[number]] * 2, atol=1e-4)
    np.testing.assert_equal(back.per_point, piece.take(order).per_point)
    if ending != "tck":
        np.testing.assert_equal(back.per_streamline["colour"], RICH.per_streamline["colour"][order])
        values = theirs.tractogram.data_per_point if ending == "trk" else theirs.data_per_vertex
        np.testing.assert_equal(values["fa"][0], RICH.per_point["fa"][:5])
    if ending == "trx":
        assert list(back.groups["left"]) == [0, 3, 4, 5, 6, 7, 10]


def test_a_failed_writer_leaves_nothing(tmp_path):
    with (
        pytest.raises(dj.InputError, match="was begun with"),
        dj.io.StreamlineWriter(tmp_path / "a.trx") as writer,
    ):
        writer.write(RICH)
        writer.write(PLAIN)
    assert not list(tmp_path.iterdir())


def test_tck_in_double_precision(tmp_path):
    rows = np.array([[1, 2, 3], [4, 5, 6], [np.nan] * 3, [np.inf] * 3], ">f8")
    header = b"mrtrix tracks\ndatatype: Float64BE\nfile: . 64\nEND\n".ljust(64)
    (tmp_path / "a.tck").write_bytes(header + rows.tobytes())
    np.testing.assert_equal(list(dj.io.load_streamlines(tmp_path / "a.tck")), [rows[:2]])


def test_streamlines_are_indexed_like_an_array():
    lines = dj.Streamlines.of([np.full((k + 1, 3), k) for k in range(4)])
    assert lines[-1].shape == (4, 3)
    for index in (slice(1, None, 2), [1, 3], lines.counts % 2 == 0):
        assert lines[index].counts.tolist() == [2, 4]
