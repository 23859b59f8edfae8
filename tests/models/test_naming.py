import pytest

import diffjax as dj
from diffjax.models import named_model


def test_a_model_is_built_from_plain_options():
    model = named_model("ball-sticks", sticks=3, fix={"d": 1e-3}, tie={"f2": "f1"})
    assert isinstance(model, dj.models.BallSticks) and len(model.fibres) == 3
    assert model.fixed["d"] == pytest.approx(1e-3) and list(model.ties) == ["f2"]
    assert not named_model("free-water").is_free("d_iso")
    for free in ("d_iso", ["d_iso"]):
        assert named_model("free-water", free=free).is_free("d_iso")


def test_a_wrong_name_or_setting_is_refused():
    with pytest.raises(dj.InputError, match="no model 'tensr'"):
        named_model("tensr")
    with pytest.raises(dj.InputError, match="^sticks does not apply to tensor"):
        named_model("tensor", sticks=2)


def test_a_noise_is_built_from_plain_options():
    noise = dj.named_noise("ncchi", 2.0, coils=4)
    assert isinstance(noise, dj.NoncentralChi) and (noise.sigma, noise.coils) == (2, 4)
