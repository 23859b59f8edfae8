"""Options that several commands share, and the objects that they stand for."""

import dataclasses
import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import diffjax as dj
from diffjax.core.errors import InputError

if TYPE_CHECKING:
    from diffjax.core.noise import Noise
    from diffjax.core.scan import Scan
    from diffjax.models import Model

Report = Annotated[
    bool, Parameter(negative="--no-report", help="Write an HTML report, which opens offline.")
]
REPORT = "report.html"
Folder = Annotated[Path, Parameter(name=["--output", "-o"])]
File = Folder
Force = Annotated[bool, Parameter(help="Replace files that exist.")]
Seed = Annotated[int, Parameter(help="The same seed gives the same result.")]


@Parameter(name="*", group="Input")
@dataclasses.dataclass(frozen=True)
class ScanOptions:
    """
    Parameters
    ----------
    bval
        FSL b-values in s/mm². By default the table is looked for beside the image.
    bvec
        FSL directions.
    grad
        A table in one file, in place of those: MRtrix, Camino, TSV, MDT or Siemens .dvs.
    mask
        The voxels to work on. By default a brain mask is found.
    b0_threshold
        The largest b that labels a volume as a reference.
    append
        A further run on the same grid, with its table beside it. May be repeated.
    small_delta
        The pulse length in ms.
    big_delta
        The pulse separation in ms.
    echo_time
        The echo time in ms.
    b_units
        The unit of the table's b-values, if they do not look like s/mm².
    b_max
        For a .dvs table, the b-value of its longest vector.
    vector_length
        For vectors that are not of unit length: keep b, or scale it by the length squared.
    zero_vectors
        For a weighted volume with no direction: drop it (a trace image), or take it as a b0;
        isotropic keeps a series of trace images.
    frame
        The frame of the table's vectors, in place of its format's own.
    axes
        Flip and swap the table's components, as in --axes=x,-y,z.
    orientation
        Which of a NIfTI header's transforms to trust; voxel if it has none.
    """

    bval: Path | None = None
    bvec: Path | None = None
    grad: Path | None = None
    mask: Path | None = None
    b0_threshold: float = 50
    append: list[Path] | None = None
    small_delta: float | None = None
    big_delta: float | None = None
    echo_time: float | None = None
    b_units: Literal["s/mm2", "s/m2", "ms/um2"] | None = None
    b_max: float | None = None
    vector_length: Literal["normalise", "scale"] | None = None
    zero_vectors: Literal["drop", "b0", "isotropic"] | None = None
    frame: Literal["world", "fsl", "voxel"] | None = None
    axes: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    orientation: Literal["sform", "qform", "voxel"] | None = None

    def load(self, dwi: Path) -> "Scan":
        options = dict(vars(self))
        more = options.pop("append") or []
        for name in ("bval", "bvec", "grad"):
            options[name] = [options[name], *(None for _ in more)]
        return dj.load([dwi, *more], **options)


@Parameter(name="*", group="Model")
@dataclasses.dataclass(frozen=True)
class ModelOptions:
    """
    Parameters
    ----------
    constraints
        For dual-tensor, Caan's constraint set: 1, 2, 3 (the default) or 4.
    start
        For dual-tensor, moments starts each voxel from the biGaussian moment templates.
    sticks
        For ball-sticks, the most fibres in a voxel: 1, 2 (the default) or 3.
    cylinders
        For charmed, the most restricted fibres in a voxel: 1 (the default), 2 or 3.
    lmax
        For axon-radius, the order of the orientation distribution; 4 by default.
    fix
        NAME=VALUE, NAME=X,Y,Z or NAME=IMAGE holds a parameter. May be repeated.
    free
        Estimate a parameter that the model fixes or ties by default. May be repeated.
    tie
        NAME=OTHER makes a parameter equal to another. May be repeated.
    """

    constraints: int | None = None
    start: str | None = None
    sticks: int | None = None
    cylinders: int | None = None
    lmax: int | None = None
    fix: list[str] | None = None
    free: list[str] | None = None
    tie: list[str] | None = None

    def build(self, name: str, scan: "Scan | None" = None) -> "Model":
        """The model of this name, or the class that FILE.py:CLASS names."""
        from diffjax.models.naming import model_class

        kind = model_class(name)
        settings = {
            k: v for k, v in vars(self).items() if k not in ("fix", "free", "tie") and v is not None
        }
        for setting in settings:
            if setting not in inspect.signature(kind.__init__).parameters:
                raise InputError(f"--{setting} does not apply to {name}")
        fixed = {key: number_or_map(text, scan) for key, text in pairs("--fix", self.fix).items()}
        return kind(**settings).free(*self.free or ()).fix(**fixed).tie(**pairs("--tie", self.tie))


@Parameter(name="*", group="Noise")
@dataclasses.dataclass(frozen=True)
class NoiseOptions:
    """
    Parameters
    ----------
    noise
        The likelihood. Use gaussian for data that were denoised, ncchi for sum-of-squares coils.
    sigma
        The standard deviation of one Gaussian channel, as a number or an image; or where to
        estimate it from: auto, b0, background, residuals, voxelwise.
    coils
        For ncchi, the effective number of coils.
    robust
        Use a loss under which outlying samples lose their influence.
    """

    noise: Literal["rician", "gaussian", "ncchi"] = "rician"
    sigma: str = "auto"
    coils: float | None = None
    robust: bool = False

    def build(self, scan: "Scan | None" = None) -> "Noise":
        from diffjax.core.noise import SIGMA_SOURCES, named_noise

        sigma = self.sigma if self.sigma in SIGMA_SOURCES else number_or_map(self.sigma, scan)
        return named_noise(self.noise, sigma, self.coils, self.robust)


def pairs(option: str, texts: list[str] | None) -> dict[str, str]:
    """The names and values of a repeated NAME=VALUE option."""
    for text in texts or []:
        if "=" not in text:
            raise InputError(f"{option} takes NAME=VALUE, not {text!r}")
    return dict(text.split("=", 1) for text in texts or [])


def number_or_map(text: str, scan: "Scan | None") -> Any:
    """A number, numbers parted by commas, or an image on the scan's grid."""
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        if scan is None or not Path(text).exists():
            kinds = "not a number" if scan is None else "neither a number nor a file that exists"
            raise InputError(f"{text!r} is {kinds}") from None
        return dj.io.load_map(text, scan)
    if len(numbers) == 2:
        raise InputError(f"{text!r} is not a number: write decimals with a point")
    return numbers[0] if len(numbers) == 1 else numbers
