import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffjax as dj
from diffjax.io.csv import read_csv, write_csv


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.text("=+-@ \t\n,;\"'#aé＝", max_size=6))
def test_no_text_can_start_a_formula_and_all_comes_back(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "formula.csv"
    write_csv(path, {"name": [text], "=x": [-1.5], "again": text}, force=True)
    for delimiter in ",;\t":
        with path.open(encoding="utf-8", newline="") as stream:
            cells = [cell for row in csv.reader(stream, delimiter=delimiter) for cell in row]
        assert not [c for c in cells if c != "-1.5" and c.lstrip().startswith(tuple("=+-@＝"))]
    table = read_csv(path, ["name"])
    assert table.text("name") == table.text("again") == [text.strip()]
    assert table.numbers("=x") == [-1.5]


def test_numbers_keep_every_digit_and_their_sign(tmp_path):
    values = np.array([-1 / 3, 1e-300, np.nan, -np.inf])
    columns = {"a": values, "b": values.astype("f4"), "mixed": [-2, "x", None, True]}
    table = read_csv(write_csv(tmp_path / "t.csv", columns))
    np.testing.assert_array_equal(table.numbers("a"), values)
    np.testing.assert_array_equal(table.numbers("b").astype("f4"), values.astype("f4"))
    assert table.text("mixed") == ["-2", "x", "", "1"]
    with pytest.raises(dj.InputError, match="force"):
        write_csv(tmp_path / "t.csv", columns)


@pytest.mark.parametrize(
    "content",
    [
        "\ufeffmap,Mean \r\né,0.5\r\n\r\né,-2\r\n,\r\n".encode(),
        "sep=;\nMy table;\n\nmap;mean\né;0,5\né;−2".encode("utf-16"),
        "# a remark\n\tmap\tmean\t\n\té\t5E-01\t\n\té\t-2\t\n".encode("cp1252"),
    ],
)
@pytest.mark.parametrize("required", [[], ["mean"]])
def test_tables_from_spreadsheets(tmp_path, content, required):
    (tmp_path / "t.csv").write_bytes(content)
    table = read_csv(tmp_path / "t.csv", required)
    assert (table.text("map"), table.numbers("mean").tolist()) == (["é", "é"], [0.5, -2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,mean\n1,0,5\n", "line 2: 3 values"),
        ('a,mean\n1,"1,500"\n', "thousands"),
        ("a,mean\n1,2\n1,two\n", "line 3: mean is 'two'"),
        ("a,b\n1,2\n", "no header row with the columns mean"),
        ("mean,Mean\n1,2\n", "2 columns"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, message):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(dj.InputError, match=message):
        read_csv(tmp_path / "t.csv", ["mean"]).numbers("mean")
