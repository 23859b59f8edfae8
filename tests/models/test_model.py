import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import TWO_SHELLS, crossing, dual_signal, tensor_signal, tensors, zeppelin

import diffjax as dj
from diffjax.core.maths.numerics import quasi_random
from diffjax.models import BallSticks, Chart, DualTensor, FreeWater, Tensor

ACQ = TWO_SHELLS
V1, V2 = crossing(4, 60)
TISSUE = {"s0": 1, "ad": 1.4e-3, "rd1": 4e-4, "rd2": 3e-4, "f1": 0.4, "f_iso": 0.15}
MODELS = [
    Tensor(),
    FreeWater(),
    BallSticks(3),
    *(DualTensor(k) for k in (1, 2, 3, 4)),
    DualTensor().tie(f2="f1", rd2=lambda p: p["rd1"] / 2),
    DualTensor().fix(f1=0.3, v1=[0, 0, 2]),
]


def test_signals_match_their_equations():
    tensor, water = tensors([1.7e-3, 5e-4, 2e-4], 4), np.exp(-3e-3 * ACQ.bvals)
    cases = [
        (Tensor(), {"s0": 7, "tensor": tensor}, 7 * tensor_signal(tensor, ACQ)),
        (
            FreeWater(),
            {"s0": 1, "tensor": tensor, "f_iso": 0.3},
            0.7 * tensor_signal(tensor, ACQ) + 0.3 * water,
        ),
        (DualTensor(), TISSUE | {"v1": 3 * V1, "v2": V2}, dual_signal(ACQ, V1, V2)),
        (
            BallSticks(1),
            {"s0": 1, "d": 3e-3, "f1": 0.6, "v1": V1},
            0.6 * zeppelin(ACQ, 3e-3, 0, V1) + 0.4 * water,
        ),
    ]
    for model, tissue, expected in cases:
        np.testing.assert_allclose(model(tissue, ACQ), expected, rtol=1e-5)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_point_of_the_box_is_a_valid_tissue_and_round_trips(model):
    chart = Chart(model)

    @jax.jit
    @jax.vmap
    def there_and_back(u, corner):
        drawn = chart.draw(u)
        x, anchors = chart.encode(drawn)
        edge = jnp.clip(corner, chart.low, chart.high)
        return drawn, chart.decode(x, anchors), chart.decode(edge, anchors)

    corners = np.random.default_rng(0).uniform(-2, 3, (50, len(chart)))
    drawn, back, edge = there_and_back(quasi_random(50, len(chart)), corners)
    for name, value in drawn.items():
        np.testing.assert_allclose(back[name], value, atol=1e-5 * np.abs(value).max())
    if model.fractions:
        shares = np.array([edge[name] for name in model.fractions])
        assert shares.min() >= 0
        np.testing.assert_allclose(shares.sum(axis=0), 1, atol=1e-6)
    if "tensor" in edge:
        assert np.linalg.eigvalsh(edge["tensor"]).min() > 0
    if "ad" in edge:
        assert (edge["rd1"] <= edge["ad"]).all()
        assert (edge["rd2"] <= edge["ad"]).all()


def test_caans_constraint_sets_have_his_numbers_of_unknowns():
    # Table 7.1 counts neither S0 nor sigma.
    assert [len(Chart(DualTensor(k))) - 1 for k in (1, 2, 3, 4)] == [9, 8, 9, 10]


def test_tensor_coordinates_are_regular_at_isotropy():
    model = Tensor()
    chart = Chart(model)
    x, anchors = chart.encode(model.complete({"s0": 1, "tensor": 1e-3 * np.eye(3)}))
    jacobian = jax.jacfwd(lambda x: model.signal(chart.decode(x, anchors), ACQ))(x)
    assert np.linalg.cond(jacobian) < 100


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DualTensor().fix(fiso=0), "no parameter 'fiso'; it has s0, ad"),
        (lambda: DualTensor().fix(ad=1.7), "ad is far outside its range, 0 to 0.003 mm²/s"),
        (lambda: DualTensor().fix(f1=1.2), "between 0 and 1"),
        (lambda: DualTensor().fix(v1=[1, 0]), "shape 3"),
        (lambda: DualTensor().tie(v1="ad"), "different kinds"),
        (lambda: DualTensor(5), "1, 2, 3 or 4"),
        (lambda: BallSticks(4), "1, 2 or 3"),
        (lambda: DualTensor()(TISSUE, ACQ), "needs a value for f2, v1, v2"),
        (lambda: DualTensor()(TISSUE | {"v1": V1, "v2": V2, "f1": 0.9}, ACQ), "sum to 1"),
        (lambda: dj.fit(DualTensor().fix(f1=0.7, f_iso=0.5), ACQ.bvals, ACQ), "cannot sum to 1"),
        (lambda: dj.fit(DualTensor().tie(ad="rd1"), ACQ.bvals, ACQ), "circle"),
        (lambda: dj.Scalar("d", 1, 0), "low < high"),
    ],
)
def test_mistakes_name_their_cause(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()
