"""`diffjax design`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli.options import REPORT, File, Force, Json, ModelName, ModelOptions, Report
from diffjax.cli.options.planning import ProtocolOptions, TissueOptions, print_json
from diffjax.cli.output import write_report
from diffjax.core.errors import InputError
from diffjax.core.options import given, refuse, words_in

_ENDINGS = (".bval", ".bvec", ".b", ".dvs", ".scheme")


@Parameter(name="*", group="Limits")
@dataclasses.dataclass(frozen=True)
class ScannerOptions:
    measurements: int | None = None
    """How many volumes, references included; by default as many as the present table has."""
    minutes: float | None = None
    """The scan time, in place of --measurements."""
    repetition_time: Annotated[float | None, Parameter(alias="--tr")] = None
    """With --minutes, the repetition time in ms."""
    shells: int | None = None
    """How many weighted shells; by default the fewest that are within 2% of the best."""
    references: int | None = None
    """How many volumes at b = 0; by default the best number from 1."""
    equal_shells: bool = False
    """Give every shell the same number of volumes."""
    directions: Literal["even", "tuned"] = "even"
    """even, or tuned to the tissues' own orientations."""
    max_b: float | None = None
    """The highest b in s/mm²; by default 3000, or the present table's if that is more."""
    gradient: float | None = None
    """The scanner's strongest gradient in mT/m. A high b then costs signal, by its echo time."""
    timings: Literal["shared", "free"] = "shared"
    """With --gradient: shared gives all shells the shortest pulses that the highest needs; free
    seeks each shell's own δ, Δ and strength, as models of restricted diffusion want."""
    gap: float | None = None
    """With --gradient, the least time between the two pulses in ms; by default 20."""
    t2: float | None = None
    """With --gradient, the tissue's T2 in ms; by default 70."""
    echo_time: float | None = None
    """With --gradient, the echo time in ms at which the SNR holds; by default that of the present
    table, or that which b = 1000 needs."""

    def options(self) -> dict[str, Any]:
        """The arguments of `design`."""
        options = dict(vars(self))
        timing = given(**{name: options.pop(name) for name in ("gap", "t2", "echo_time")})
        if (gradient := options.pop("gradient")) is not None:
            options["scanner"] = dj.solvers.Scanner(gradient, **timing)
        else:
            refuse(timing, "a design without --gradient")
        return options


def design(
    model: ModelName,
    table: Path | None = None,
    /,
    *,
    output: File,
    targets: Annotated[list[str] | None, Parameter(alias="--target")] = None,
    criterion: Literal["mean", "A", "D"] = "mean",
    as_json: Json = False,
    report: Report = True,
    force: Force = False,
    limits: ScannerOptions = ScannerOptions(),
    table_options: ProtocolOptions = ProtocolOptions(),
    tissue_options: TissueOptions = TissueOptions(),
    model_options: ModelOptions = ModelOptions(),
) -> None:
    """Find the b-values, counts and directions that estimate a model most precisely.

    Writes PREFIX.bval and .bvec (FSL), .b (MRtrix) and .dvs (Siemens), in an order that stays
    evenly spread if the scan is cut short; and .scheme (Camino) if the shells have their own
    timings. The report is PREFIX.report.html.

    For example: diffjax design free-water --snr 25 --measurements 120 --targets fa -o protocol

    Parameters
    ----------
    table
        Your present gradient table, to compare with; for FSL, the .bval file.
    output
        The PREFIX of the files to write.
    targets
        The maps to estimate best, as in fa,md, or with weights, fa=2,md=1; by default every
        parameter.
    criterion
        Minimise the targets' mean relative bound, their root mean square (A), or the determinant of
        the covariance (D).
    """
    if not output.name or output.is_dir():
        raise InputError(f"{output} is a folder: -o takes a prefix, as in {output / 'protocol'}")
    prefix = output.with_suffix("") if output.suffix in _ENDINGS else output
    dj.io.Output(prefix.parent, [prefix.name + ending for ending in _ENDINGS[:4]], force)
    chosen, current = model_options.build(model), table_options.load(table)
    if current is None and (table_options.small_delta or table_options.big_delta):
        raise InputError("the pulse timings describe a present table; without one, give --gradient")
    arguments = limits.options()
    tissues, options, fitted, description = tissue_options.build(chosen)

    result = dj.design(
        chosen,
        tissues,
        targets=dict(map(_weighted, words_in(targets))) or None,
        criterion=criterion,
        current=fitted if current is None else current,
        average="geometric" if tissue_options.fit else None,
        seed=tissue_options.seed,
        **arguments,
        **options,
    )
    files = [str(path) for path in result.save(prefix, force=force)]
    if report:
        page = prefix.with_name(f"{prefix.name}.{REPORT}")
        files += map(str, write_report(result, page, force))
    if as_json:
        print_json(result.record() | {"setting": description, "files": files})
    else:
        print(f"{description}\n\n{result}\nWrote {', '.join(files)}")


def _weighted(text: str) -> tuple[str, float]:
    name, _, weight = text.partition("=")
    try:
        return name, float(weight or 1)
    except ValueError:
        raise InputError(f"--targets takes NAME or NAME=WEIGHT, not {text!r}") from None
