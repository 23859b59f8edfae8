import re

import pytest

import diffjax as dj
from diffjax.cli import main


@pytest.mark.slow
def test_every_job_runs_and_its_own_check_shows_the_right_answer():
    found = {t.job: t for t in dj.benchmark(scale=0.005)}
    numbers = {
        job: [float(n) for n in re.findall(r"[-+]?\d+\.\d+", t.check)] for job, t in found.items()
    }
    assert abs(numbers["tensor"][0]) < 1
    assert numbers["dual-tensor"][0] < 5
    assert numbers["bounds"][0] == pytest.approx(4.2, abs=0.3)  # Caan's Table 7.1
    assert numbers["regularize"][0] < 0.2  # 0.32 without the penalty
    signal, error, exact = numbers["walk"]
    assert abs(signal - exact) < 4 * error
    assert found["tensor"].items == 2500


def test_the_command_prints_a_table_and_names_a_wrong_job(capsys):
    assert main(["benchmark", "memory", "--scale", "0.01", "--device", "cpu"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("cpu")
    assert lines[-1].startswith("| memory | 5.37 M bytes |")
    assert main(["benchmark", "tenser"]) == 2
    assert "choose tensor" in capsys.readouterr().err
