"""The options of `diffjax fit` that choose the estimator and its start."""

import dataclasses
import inspect
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli.options import ModelOptions
from diffjax.core.options import given, refuse


@Parameter(name="*", group="Estimation")
@dataclasses.dataclass(frozen=True)
class EstimationOptions:
    priors: Literal["auto", "none"] | None = None
    """By default auto: a bias-reducing penalty, weak priors and the model's physical constraints.
    With none, the fit is plain maximum likelihood."""
    outliers: Annotated[bool | None, Parameter(negative="--no-outliers")] = None
    """Leave out samples, slices and volumes that lie far from the fit. It is the default, except
    with --priors none or --robust."""
    starts: int | None = None
    """Try this many starts in every voxel, and keep the best."""
    interval: float | None = None
    """Also write each scalar map's interval at this level, such as 0.95, as MAP_interval.nii.gz.
    Each takes several times as long as the fit, so choose with --maps."""

    def build(self, method: str, start: Path | None) -> dict[str, Any]:
        """The keywords of `fit`, or of `sample` for the method mcmc."""
        from diffjax.solvers.precision.intervals import check_level

        options: dict[str, Any] = given(outliers=self.outliers)
        level = None if self.interval is None else check_level(self.interval)
        searching = given(starts=self.starts, start=start)
        if method == "mcmc":
            refuse(searching | given(priors=self.priors), "sampling, whose priors are --prior")
            if level is not None:
                tails = (round((1 + side * level) / 2, 9) for side in (-1, 1))
                options["quantiles"] = sorted({0.025, 0.5, 0.975, *tails})
            return options
        if method == "wls":
            asked = [*searching, *["priors"] * (self.priors == "auto")]
            refuse([*asked, *["outliers"] * bool(self.outliers)], "--method wls")
        options |= {"priors": None if self.priors == "none" else "auto"}
        return options | {
            "solver": dj.Solver(starts=self.starts),
            "start": start and dj.load_fit(start),
        }


def split_start(model: str, options: ModelOptions) -> tuple[ModelOptions, Path | None]:
    """The model's options, and the saved fit that --start names unless it is the model's word."""
    from diffjax.models.naming import model_class

    if (word := options.start) is None:
        return options, None
    has_own = "start" in inspect.signature(model_class(model).__init__).parameters
    # The dual tensor's words keep their meaning, even beside a folder of that name.
    if word == "moments" or (has_own and (word == "tensor" or not Path(word).exists())):
        return options, None
    return dataclasses.replace(options, start=None), Path(word)
