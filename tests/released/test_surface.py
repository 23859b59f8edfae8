"""A program written against a release keeps working."""

import importlib
import json
import types

import numpy as np
import pytest
from released import modules, surface

import diffjax as dj
from diffjax.core.aliases import also_called


def test_every_released_name_argument_and_flag_still_holds():
    assert surface.broken() == {}


def test_nothing_public_is_left_unpinned():
    pinned = json.loads(surface.PINNED.read_text(encoding="utf-8"))
    assert surface.current() == pinned, "pin it: python tests/released/surface.py"


def test_a_package_that_hides_names_from_the_pins_is_refused():
    package = types.ModuleType("diffjax.new")
    package.__path__, package.track = [], dj.tracts.track
    with pytest.raises(LookupError, match="cannot see into diffjax.new"):
        surface.members(package)
    package.__all__, package.profile = ["track"], dj.tracts.profile
    with pytest.raises(LookupError, match="cannot see into diffjax.new"):
        surface.members(package)
    package.__all__.append("profile")
    assert surface.members(package) == ["track", "profile"]


def test_every_released_module_imports_and_holds_its_names():
    lost = []
    for path, names in modules.pinned().items():
        module = importlib.import_module(path)
        lost += [f"{path}.{name}" for name in names if not hasattr(module, name)]
    assert not lost, "add them to diffjax/_moved.py"


@pytest.mark.parametrize(
    ("new", "problem"),
    [
        ("a b=1 c=2 * k=0 j=1", None),
        ("a bee=1 * key=0 b->bee k->key", None),
        ("b=1 a=0 * k=0", "the order changed"),
        ("a * b=1 k=0", "the order changed"),
        ("a b=2 * k=0", "the default of b changed"),
        ("a b=1", "k is gone"),
        ("a b=1 * k=0 j", "j is now required"),
    ],
)
def test_a_break_is_told_from_an_addition(new, problem):
    assert surface.breaks(["a", "b=1", "*", "k=0"], new.split()) == [problem] * bool(problem)


def test_an_argument_takes_either_of_its_names_but_not_both():
    @also_called(tr="repetition_time")
    def scan(repetition_time=1):
        return repetition_time

    assert (scan(), scan(tr=2), scan(repetition_time=3)) == (1, 2, 3)
    with pytest.raises(dj.InputError, match="give only one"):
        scan(tr=2, repetition_time=3)


def test_every_argument_of_every_command_has_help():
    silent = [
        f"{name} {argument.names[0]}"
        for name, arguments in surface.commands()
        for argument in arguments
        if not argument.parameter.help
    ]
    assert not silent


def test_the_writers_that_were_released_with_the_path_second_take_it_there(tmp_path):
    acq = dj.Acquisition([0, 1000], [[0, 0, 0], [0, 1, 0]])
    scan = dj.Scan(np.ones((2, 2, 2, 2)), acq, np.eye(4))
    dj.io.save_scan(scan, tmp_path / "a.nii")
    dj.io.save_scan(scan, path=tmp_path / "b.nii")
    dj.io.save_scan(scan=scan, path=str(tmp_path / "c.nii"))
    dj.io.save_table(acq, tmp_path / "d", ["mrtrix"])
    dj.io.save_table(acq, prefix=tmp_path / "e", formats=["mrtrix"])
    dj.io.save_table(acq=acq, prefix=tmp_path / "f")
    for name in ("a.bval", "b.bval", "c.bval", "d.b", "e.b", "f.b"):
        np.testing.assert_array_equal(dj.io.load_table(tmp_path / name).bvals, acq.bvals)
