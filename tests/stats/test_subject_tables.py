import csv

import nibabel as nib
import numpy as np
import pytest
from groups import AFFINE, labels, write_cohort
from scipy import stats

import diffjax as dj
from diffjax.io.subjects import Subjects

RNG = np.random.default_rng(0)
MAPS = RNG.uniform(0.3, 0.6, (10, 5, 4, 3)).astype(np.float32)
AGE = RNG.uniform(20, 60, 10).round(1)


@pytest.fixture
def table(tmp_path):
    return write_cohort(tmp_path, MAPS, group=labels(5, 5), age=AGE)


def fitted(table, **options):
    options = {"covariates": "age", "permutations": 0} | options
    return dj.stats.linear_model(table, "group", **options)


def european(text):
    return text.replace(",", ";").replace(".", ",").replace(",nii,gz", ".nii.gz")


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (european, "utf-8-sig"),
        (lambda text: text.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (lambda text: "Étude;;;\n;;;\n" + european(text).replace("s03;", ";;;\nsé;"), "cp1252"),
        (lambda text: text.replace("subject,group,age", "Subject ID, GROUP ,Age"), "utf-8"),
        (lambda text: text.replace("patient", "Patient ", 2).replace("subject", "Name"), "utf-8"),
        (lambda text: text.replace("control", "healthy").replace("patient", "als"), "utf-8"),
    ],
)
def test_what_a_spreadsheet_saves_gives_the_same_result(table, change, encoding):
    expected = fitted(table).maps["t"]
    table.write_bytes(change(table.read_text()).encode(encoding))
    np.testing.assert_array_equal(fitted(table).maps["t"], expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (f",{AGE[3]},", ",,", r"age is missing for s03 \(line 5\)"),
        ("s06,patient", "s06,n/a", r"group is missing for s06 \(line 8\)"),
        (f",{AGE[3]},", ",4O,", "line 5: age is '4O', not a number"),
        ("s04,", "S01,", "subject S01 is listed twice, on lines 3 and 6"),
        ("s04.nii", "s01.nii", r"s01 \(line 3\), s04 \(line 6\) share"),
        ("s04.nii", "gone.nii", r"no fa file for s04 \(line 6\)"),
    ],
)
def test_a_fault_in_the_table_is_named(table, old, new, message):
    table.write_text(table.read_text().replace(old, new))
    with pytest.raises(dj.InputError, match=message):
        fitted(table)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.250", "1.200,5"], [1250, 1200.5]),
        (["1,250", "1,200.5"], [1250, 1200.5]),
        (["1,250", "３１,５"], [1.25, 31.5]),
        (["1.250", "980,5"], None),
    ],
)
def test_a_thousands_mark_is_settled_by_its_column(tmp_path, cells, expected):
    path = tmp_path / "table.csv"
    path.write_text("subject;volume\na;{}\nb;{}\n".format(*cells), encoding="utf-8")
    if expected is None:
        with pytest.raises(dj.InputError, match="line 2: the point in '1.250' could be"):
            Subjects(path).numbers("volume")
    else:
        assert Subjects(path).numbers("volume").tolist() == expected


def test_a_misspelt_group_is_warned_of(table):
    table.write_text(table.read_text().replace("control", "contol", 1))
    with pytest.warns(dj.DiffjaxWarning, match="Only one subject is contol"):
        fitted(table)


def test_one_image_may_hold_all_subjects(table):
    dj.io.write_image(path := table.with_name("all.nii"), np.moveaxis(MAPS, 0, -1), AFFINE)
    np.testing.assert_array_equal(fitted(table, maps=path).maps["t"], fitted(table).maps["t"])


def test_a_map_on_another_grid_is_named_but_another_storage_order_is_read(table):
    expected, path = fitted(table).maps["t"], table.with_name("s07.nii.gz")
    nib.save(nib.Nifti1Image(MAPS[7], AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]]), path)
    np.testing.assert_array_equal(fitted(table).maps["t"], expected)
    for data, affine in ((MAPS[7, 1:], AFFINE), (MAPS[7], AFFINE + np.eye(4, k=3))):
        dj.io.write_image(path, data, affine)
        with pytest.raises(dj.InputError, match="s07.nii.gz of s07 is on another grid"):
            fitted(table)


def test_voxels_without_a_value_are_left_out_and_said_to_be(table):
    holed = MAPS[2].copy()
    holed[0, 0, :2] = np.nan, 0
    dj.io.write_image(table.with_name("s02.nii.gz"), holed, AFFINE)
    with pytest.warns(dj.DiffjaxWarning, match="1 voxels were left out.* s02"):
        found = fitted(table, maps=table.with_name("{subject}.nii.gz"))
    assert found.mask.sum() == 58 and found.maps["p"][0, 0, :2].tolist() == [1, 1]
    with pytest.raises(dj.InputError, match="mask is empty"):
        fitted(table, mask=np.zeros((5, 4, 3)))
    with pytest.raises(dj.InputError, match="mask is on another grid"):
        fitted(table, mask=np.ones((5, 4, 4)))
    dj.io.write_image(table.with_name("s02.nii.gz"), 0 * MAPS[2], AFFINE)
    with pytest.raises(dj.InputError, match="s02 holds nothing"):
        fitted(table)


def test_regions_are_tested_by_their_means_and_painted(table, tmp_path):
    regions = np.broadcast_to(np.array([0, 3, 3, 17, 17])[:, None, None], (5, 4, 3))
    found = fitted(table, regions=regions, covariates=())
    means = MAPS[:, 1:].reshape(10, 2, -1).mean(2, dtype=float)
    np.testing.assert_allclose(found.maps["t"], stats.ttest_ind(means[5:], means[:5]).statistic)
    found.save(tmp_path / "out")
    assert found.names == ("3", "17")
    painted = nib.load(tmp_path / "out" / "p.nii.gz").get_fdata()[:, 0, 0]
    np.testing.assert_allclose(painted, [1, *np.repeat(found.maps["p"], 2)], rtol=1e-6)


def test_a_subject_may_come_twice_only_as_its_own_pair():
    table = {"subject": [*"abcdefg"] * 2, "visit": ["post"] * 7 + ["pre"] * 7}
    values = RNG.normal(size=14)
    found = dj.stats.linear_model(table, "visit", pairs="subject", maps=values)
    assert found.maps["t"][0] == pytest.approx(stats.ttest_rel(values[:7], values[7:]).statistic)
    with pytest.raises(dj.InputError, match="a is listed twice"):
        dj.stats.linear_model(table, "visit", maps=values)


def test_text_from_the_table_cannot_run_as_a_formula(tmp_path):
    table = {"subject": [f"=cmd|{k}" for k in range(10)], "@age": AGE, "+fa": MAPS[:, 0, 0, 0]}
    for path in dj.stats.linear_model(table, "@age", maps="+fa").save(tmp_path):
        if path.suffix == ".csv":
            cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
            assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))]
    assert "'=cmd|3" in (tmp_path / "design.csv").read_text()
