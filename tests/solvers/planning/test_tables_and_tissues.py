import numpy as np
import pytest

import diffjax as dj
from diffjax.solvers import coverage, shell_table, supported_models, with_typical


def test_a_table_from_shells_keeps_their_order_and_spreads_each():
    acq = shell_table([(0, 1), (1000, 6), (0, 2)])
    assert acq.bvals.tolist() == [0, *[1000] * 6, 0, 0]
    # The best six axes are an icosahedron's, arctan 2 apart.
    np.testing.assert_allclose(dj.solvers.spacing(acq.bvecs[1:7]), 63.435, atol=0.1)
    assert shell_table({0: 2, 1000: 6}).describe() == "2 at b=0, 6 at b=1000"


@pytest.mark.parametrize("shells", [{}, {0: 0, 1000: 6}, {1000: 6.5}, {-1000: 6}])
def test_impossible_shells_are_refused(shells):
    with pytest.raises(dj.InputError):
        shell_table(shells)


def test_coverage_counts_opposites_once_and_finds_the_cube_diagonal():
    count, gap = coverage([*np.eye(3), [-2, 0, 0]])
    assert count == 3 and gap == pytest.approx(np.degrees(np.arccos(3**-0.5)), abs=1)


def test_a_tissue_is_completed_but_what_was_given_stays():
    model = dj.models.FreeWater()
    tissue = with_typical(model, {"f_iso": 0.3})
    assert tissue.keys() == {"tensor", "f_iso"} and tissue["f_iso"] == 0.3
    drawn = dj.solvers.draw_tissues(model, tissue, 2)
    np.testing.assert_allclose(np.linalg.eigvalsh(drawn["tensor"][0]), [3e-4, 4e-4, 1.7e-3])


def test_one_shell_supports_the_tensor_but_not_models_that_need_more():
    found = supported_models(shell_table({0: 2, 1000: 30}))
    assert sorted(name for names in found.values() for name in names) == sorted(dj.models.NAMED)
    assert found["supports"]["tensor"] == ""
    assert "shell" in found["ill-posed"]["free-water"]
    assert "delta" in found["cannot fit"]["axcaliber"]
