"""What signal a tissue gives."""

from diffjax.models import compartments, dispersion
from diffjax.models.ball_sticks import BallSticks
from diffjax.models.chart import Chart
from diffjax.models.dual_tensor import DualTensor
from diffjax.models.echoes import PerEchoTime
from diffjax.models.exponential import Exponential, ExponentialModel
from diffjax.models.isotropic import Adc, Ivim
from diffjax.models.kurtosis import Kurtosis
from diffjax.models.microstructure import (
    AxCaliber,
    AxonRadius,
    Charmed,
    Noddi,
    Sandi,
    SphericalMean,
)
from diffjax.models.mixture import Mixture
from diffjax.models.model import Model
from diffjax.models.parameters import Amplitude, Axis, Fraction, PositiveTensor, Scalar
from diffjax.models.slots import Coefficients, Share
from diffjax.models.tensor import FreeWater, Tensor

NAMED: dict[str, type[Model]] = {
    "tensor": Tensor,
    "free-water": FreeWater,
    "dual-tensor": DualTensor,
    "ball-sticks": BallSticks,
    "kurtosis": Kurtosis,
    "adc": Adc,
    "ivim": Ivim,
    "noddi": Noddi,
    "spherical-mean": SphericalMean,
    "sandi": Sandi,
    "charmed": Charmed,
    "axcaliber": AxCaliber,
    "axon-radius": AxonRadius,
}
"""The models by their names on the command line."""

__all__ = [
    "NAMED",
    "Adc",
    "Amplitude",
    "AxCaliber",
    "Axis",
    "AxonRadius",
    "BallSticks",
    "Charmed",
    "Chart",
    "Coefficients",
    "DualTensor",
    "Exponential",
    "ExponentialModel",
    "Fraction",
    "FreeWater",
    "Ivim",
    "Kurtosis",
    "Mixture",
    "Model",
    "Noddi",
    "PerEchoTime",
    "PositiveTensor",
    "Sandi",
    "Scalar",
    "Share",
    "SphericalMean",
    "Tensor",
    "compartments",
    "dispersion",
]
