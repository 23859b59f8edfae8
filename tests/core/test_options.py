import pickle

import numpy as np
import pytest

import diffjax as dj
from diffjax.core.aliases import also_called
from diffjax.core.options import OptionError, check_takes, flags, given, refuse, words_in


def test_a_refusal_names_every_option_as_python_and_as_the_command_line_spell_it():
    refuse([], "tensor")
    with pytest.raises(dj.InputError, match="^a, min_size do not apply to tensor$") as caught:
        refuse({"min_size": 1, "a": 2}, "tensor")
    # A worker's error reaches the study by pickle.
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.message(flags) == "--a, --min-size do not apply to tensor"


def test_a_function_takes_its_arguments_by_all_their_names():
    @also_called(sigma="width")
    def smooth(width=1):
        pass

    check_takes(smooth, ["width", "sigma"], "smooth")
    with pytest.raises(OptionError, match="^radius does not apply to smooth$"):
        check_takes(smooth, ["width", "radius"], "smooth")


def test_zero_counts_as_given_and_words_part_at_commas():
    assert given(a=0, b=None, c=False) == {"a": 0, "c": False}
    assert words_in("fa, md") == words_in(["fa,", "md"]) == ["fa", "md"]
    assert words_in(None) == []


def test_a_warning_points_to_the_line_that_called_diffjax(tmp_path):
    lines = dj.Streamlines.of([np.eye(3), np.zeros((0, 3))])
    with pytest.warns(dj.DiffjaxWarning, match="no points") as caught:
        dj.io.save_streamlines(tmp_path / "a.tck", lines)
    assert caught[0].filename == __file__
