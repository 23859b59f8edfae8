import numpy as np
import pytest
from truth import TWO_SHELLS, geodesic92, table

import diffjax as dj
from diffjax.core.directions import best_subset, electrostatic, icosahedral, spacing, spread_order


def condition(u):
    """Of the tensor's design matrix; 1.5811 for a perfectly even set."""
    return np.linalg.cond(u[:, [0, 1, 2, 0, 0, 1]] * u[:, [0, 1, 2, 1, 2, 2]] * [1, 1, 1, 2, 2, 2])


def energy(u):
    i, j = np.triu_indices(len(u), 1)
    return sum((1 / np.linalg.norm(u[i] + sign * u[j], axis=1)).sum() for sign in (1, -1))


def test_three_and_six_charges_settle_on_the_regular_solids():
    np.testing.assert_allclose(spacing(electrostatic(3)), 90, atol=0.01)
    np.testing.assert_allclose(spacing(electrostatic(6)), 63.435, atol=0.01)


def test_one_shell_has_as_low_an_energy_as_mrtrix_finds(mrtrix, tmp_path):
    mrtrix("dirgen", 30, tmp_path / "theirs.txt", "-cartesian", "-power", 1)
    assert energy(electrostatic(30)) < energy(np.loadtxt(tmp_path / "theirs.txt")) * (1 + 1e-4)


def test_shells_are_even_alone_and_together_and_cover_the_whole_sphere():
    both = electrostatic([20, 40])
    for part in np.split(both, [20]):
        assert energy(part) < 1.002 * energy(electrostatic(len(part)))
        assert np.linalg.norm(part.mean(axis=0)) < 0.05
    assert spacing(both).min() > 8


def test_icosahedral_sets():
    assert np.abs(icosahedral(92) @ geodesic92().T).max(axis=0) == pytest.approx(1)
    for count in (6, 21, 46, 81):
        assert spacing(icosahedral(count)).shape == (count,)
        assert spacing(icosahedral(count)).min() > 14
        assert condition(icosahedral(count)) == pytest.approx(1.5811, abs=1e-4)


def test_a_subset_of_a_table_keeps_its_references_and_shares_out_its_shells():
    part = TWO_SHELLS[best_subset(TWO_SHELLS, 40)]
    assert part.describe() == "6 at b=0, 20 at b=1000, 20 at b=3000"
    assert min(spacing(part.bvecs[shell.volumes]).min() for shell in part.shells[1:]) > 19


def test_every_beginning_of_the_order_is_a_usable_scan():
    acq = table(6, *zip((1000, 2500), np.split(electrostatic([30, 60]), [30])))
    order = spread_order(acq)
    assert sorted(order) == list(range(96))
    assert acq.is_b0[order[0]]
    for count in range(32, 97):
        part = acq[order[:count]]
        sizes = [len(shell.volumes) for shell in part.shells]
        np.testing.assert_allclose(sizes, np.array([6, 30, 60]) * count / 96, atol=1.1)
        assert max(condition(part.bvecs[shell.volumes]) for shell in part.shells[1:]) < 2.4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: electrostatic([30, 0]), "whole number"),
        (lambda: electrostatic(7.5), "whole number"),
        (lambda: icosahedral(90), "nearest has 92"),
        (lambda: best_subset(TWO_SHELLS, 185), "185 of 184"),
        (lambda: best_subset(TWO_SHELLS.bvecs, 6), "none zero"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
