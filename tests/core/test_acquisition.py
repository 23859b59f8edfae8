import jax
import numpy as np
import pytest
from truth import ONE_SHELL

import diffjax as dj

X = [1.0, 0, 0]


def test_shells_label_jittered_values_and_leave_them_exact():
    b = [5, 0, 995, 1005, 2010, 1990, 1000, 3000]
    acq = dj.Acquisition(b, [X] * 8)
    assert [list(shell.volumes) for shell in acq.shells] == [[0, 1], [2, 3, 6], [4, 5], [7]]
    assert list(acq.bvals) == b


def test_a_sweep_is_not_one_shell():
    assert len(dj.Acquisition(np.arange(0, 3000, 20), [X] * 150).shells) > 10


def test_a_reference_may_have_any_vector():
    acq = dj.Acquisition([0, 5, 0, 1000], [[np.nan] * 3, [0, 0, 0], [1, 1, 1], [0, 1.004, 0]])
    np.testing.assert_allclose(np.linalg.norm(acq.bvecs, axis=1), [0, 0, 1, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1000], [X, [0, 0, 0]]), "zero or NaN in volume 1"),
        (([0, 1000], [X, [0.5, 0, 0]]), r"unit length \(0.5\) in volume 1"),
        (([0, -5], [X, X]), "negative or not finite in volume 1"),
        (([0, 1000, 1000, 1000], [X, X]), "4 b-values need bvecs of shape 4x3, but they are 2x3"),
        (([0, 1000], [X, X], 30, 20), "small_delta exceeds"),
        (([0, 1000], [X, X], [1, 2, 3]), "3 values for 2"),
    ],
)
def test_bad_tables_name_the_cause(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Acquisition(*arguments)


def test_picking_volumes_keeps_their_timings():
    acq = dj.Acquisition([0, 1000, 2000], np.eye(3), small_delta=10, big_delta=[20, 30, 40])[[2, 0]]
    assert list(acq.big_delta) == [40, 20]
    assert list(acq.small_delta) == [10, 10]
    np.testing.assert_array_equal(acq.bvecs, np.eye(3)[[2, 0]])


def test_signal_is_differentiable_in_b():
    def total(b):
        tissue = {"s0": 1, "tensor": 1e-3 * np.eye(3)}
        return dj.models.Tensor()(tissue, dj.Acquisition(b, ONE_SHELL.bvecs)).sum()

    np.testing.assert_allclose(jax.grad(total)(ONE_SHELL.bvals)[6:], -1e-3 / np.e, rtol=1e-5)
