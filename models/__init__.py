"""What signal a tissue gives."""

from diffjax.models.ball_sticks import BallSticks
from diffjax.models.chart import Chart
from diffjax.models.dual_tensor import DualTensor
from diffjax.models.exponential import Exponential, ExponentialModel
from diffjax.models.model import Model
from diffjax.models.parameters import Amplitude, Axis, Fraction, PositiveTensor, Scalar
from diffjax.models.tensor import FreeWater, Tensor

NAMED: dict[str, type[Model]] = {
    "tensor": Tensor,
    "free-water": FreeWater,
    "dual-tensor": DualTensor,
    "ball-sticks": BallSticks,
}
"""The models by their names on the command line."""

__all__ = [
    "NAMED",
    "Amplitude",
    "Axis",
    "BallSticks",
    "Chart",
    "DualTensor",
    "Exponential",
    "ExponentialModel",
    "Fraction",
    "FreeWater",
    "Model",
    "PositiveTensor",
    "Scalar",
    "Tensor",
]
