"""What the report of each kind of result holds.

Each imports what it alone needs, so that a fit's report does not wait for matplotlib.
"""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from diffjax import io
from diffjax.core.errors import InputError, dims, listing
from diffjax.core.execution import meanwhile
from diffjax.core.status import MEANINGS, NO_ESTIMATE, Status, count_flags
from diffjax.io.files import PathLike
from diffjax.plot import colors, methods, sources
from diffjax.plot.page import Page
from diffjax.plot.residuals import odd_parts, residual_chart
from diffjax.plot.sources import Layer
from diffjax.plot.views import View
from diffjax.solvers.planning.protocol import Design
from diffjax.solvers.results.names import axis_names, sd_names
from diffjax.solvers.results.residuals import Residuals
from diffjax.solvers.results.result import Fit
from diffjax.solvers.results.saving import Outliers

if TYPE_CHECKING:
    from diffjax.odf import Odf

_MOST_MAPS = 9
_FIRST = ("fa", "md", "fa1", "fa2", "f_iso", "ndi", "odi", "mk", "ak", "rk")
_RARE = ("s0", "ra", "vr", "mode", "cl", "cp", "cs", "ga", "tga", "kappa")
_QUALITY = {
    "sigma": "sigma is the noise level that each voxel was fitted with.",
    "misfit": "misfit is 1 where that noise explains the residuals, more where the model does not "
    "describe the data, and less after denoising.",
    "outliers": "outliers counts the samples that were left out.",
}
_MOST_LOST = 100
_ADVICE = {
    Status.AT_LIMIT: "This is usual in fluid and outside the tissue. Within tissue it means that "
    "the model does not suit the data, or that the b-values are in other units.",
    Status.NOT_CONVERGED: "Their values are less certain than their error bars say.",
    Status.SKIPPED_SAMPLES: "Look at the steps that made the scan.",
}


def report(
    result: Any,
    path: PathLike,
    *,
    maps: Sequence[str] | None = None,
    substrate: Any = None,
    command: str | None = None,
    force: bool = False,
) -> Path:
    """Write one HTML file, which opens offline, for a fit, `Odf`, design, simulation or phantom.

    Args:
        path: The file; or a folder, for its report.html.
        maps: Which of a fit's images to show; by default its main maps and their errors.
        substrate: Of a simulation, to draw it.
        command: The command line to record.
    """
    path = Path(path)
    path = path if path.suffix.lower() in (".html", ".htm") else path / "report.html"
    output = io.Output(path.parent, [path.name], force)
    if isinstance(result, Fit):
        page = _fit(result, [maps] if isinstance(maps, str) else maps)
    elif sources.is_odf(result):
        page = _odf(result)
    elif isinstance(result, Design):
        page = _design(result)
    else:
        page = _simulated(result, substrate)
    versions = io.provenance(command)["versions"]
    page.heading("Made with")
    page.table([("command", command)] * bool(command) + [*versions.items()])
    with output:
        output.text(path.name, page.html())
    return path


def _status_warnings(status: np.ndarray) -> Iterator[str]:
    for flag, count in count_flags(status).items():
        if flag and count > 0.05 * status.size:
            advice = _ADVICE.get(flag, "A mask may leave them out.")
            share = f"{count / status.size:.0%} of the voxels have status {int(flag)}"
            yield f"{share} ({MEANINGS[flag]}). {advice}"


def _status_table(page: Page, status: np.ndarray) -> None:
    page.heading("Status")
    counts = {flag: count for flag, count in count_flags(status).items() if count or not flag}
    rows = [(int(f), f"{n:,}", f"{n / status.size:.1%}", MEANINGS[f]) for f, n in counts.items()]
    page.table(rows, ("code", "voxels", "share", "meaning"))


def _closing(page: Page, notes: Sequence[str], paragraph: str) -> None:
    if notes:
        page.heading("Changes made to the input")
        page.bullets(notes)
    page.heading("Methods")
    page.paragraph(paragraph)


def _fit(fit: Fit, wanted: Sequence[str] | None) -> Page:
    page = Page(f"diffjax fit: {fit.model.name}")
    scan, status = fit.voxels.scan, fit.estimate.status
    is_image = fit.mask.ndim <= 3
    view = View.of(sources.volume(fit, "status")) if is_image else None
    across, maps = view.axes[2] if view and fit.mask.ndim == 3 else None, Page("")
    # The maps are drawn while the prediction compiles.
    pending = meanwhile(lambda: Residuals.of(fit, across))
    if is_image:
        _fit_maps(maps, fit, wanted)
    residuals = pending.result()
    left_out = fit.run.outliers
    lost = (
        [f"Signal was lost. {left_out.summary().capitalize()}."]
        if left_out and left_out.lost
        else []
    )
    page.bullets(
        [*fit.run.warnings, *lost, *_status_warnings(status), *odd_parts(residuals, left_out)],
        warn=True,
    )
    rows = [*(scan.files.items() if scan else ()), ("grid", dims(fit.mask.shape))]
    rows += [("table", fit.acq.describe()), ("fit", fit.summary().splitlines()[0])]
    page.table([*rows, ("time", f"{fit.run.seconds:.1f} s on {fit.run.device}")])
    page.add(maps)
    if residuals.rms.size:
        page.heading("Residuals")
        page.paragraph(
            "The root mean square of data minus fit, in units of sigma. Noise alone gives just "
            "under 1. A bright column is a bad volume, and a bright spot a slice that lost signal."
            + " Samples that the fit left out are included."
            * bool(left_out)
        )
        page.drawing(residual_chart(residuals), "residuals by volume and slice")
    if left_out:
        _outliers(page, left_out)
    _status_table(page, status)
    if fit.sd_withheld:
        page.paragraph(f"There are no error bars: {fit.sd_withheld}.")
    _closing(page, fit.run.notes, methods.of_fit(fit))
    return page


def _outliers(page: Page, left_out: Outliers) -> None:
    page.heading("Outliers")
    line = left_out._replace(lost=[]).summary().removeprefix("outliers: ")
    page.paragraph(f"{line}." if left_out.voxels else "No sample was left out.")
    rows = [
        (
            part.volume,
            "all" if part.slice is None else f"{part.slice} on axis {part.axis}",
            f"{part.change:+.0%}",
        )
        for part in left_out.lost
    ]
    if rows:
        page.paragraph("These were left out whole. Volumes, slices and axes are counted from 0.")
        page.table(rows[:_MOST_LOST], ("volume", "slice", "change in signal"))
    if len(rows) > _MOST_LOST:
        page.paragraph(f"fit.json lists {len(rows) - _MOST_LOST:,} more.")


def _fit_maps(page: Page, fit: Fit, wanted: Sequence[str] | None) -> None:
    axes, model, known = axis_names(fit.model), fit.model, fit.image_names()
    scalars = [name for name in sd_names(model) if name not in axes]
    if wanted is None:
        free = [name for name in scalars if name not in (*model.fixed, *_RARE)]
        chosen = list(dict.fromkeys([*(n for n in _FIRST if n in free), *free]))[: _MOST_MAPS - 1]
        errors = [] if fit.sd_withheld else [f"{name}_sd" for name in (*chosen, *axes[:2])]
        chosen += [name for name in ("s0", "n_fibres") if name in known]
    else:
        if unknown := [name for name in wanted if name not in known]:
            raise InputError(f"{model.name} has no map {listing(unknown)}")
        chosen = [name for name in wanted if name in (*scalars, "n_fibres")]
        errors = [name for name in wanted if name.endswith("_sd")]

    def volumes() -> Iterator[Layer]:
        if wanted is None or "v1" in wanted:
            with contextlib.suppress(InputError):  # the model may have no axis
                yield colors.direction_colors(fit)
        yield from (sources.volume(fit, name) for name in (*chosen, "status"))

    page.heading("Maps")
    page.maps(volumes())
    if (fit.estimate.status & NO_ESTIMATE).any():
        page.paragraph("Teal voxels have no estimate.")
    if errors:
        page.heading("Standard errors")
        page.maps(sources.volume(fit, name) for name in errors)
    # One value of sigma makes no picture, and without any the misfit means nothing.
    usual = [name for name in _QUALITY if name != "sigma" or np.ndim(fit.run.sigma.local)]
    shown = usual * (fit.sigma_source != "unknown") if wanted is None else wanted
    if quality := [n for n in _QUALITY if n in shown and n in known and n not in scalars]:
        page.heading("Noise and misfit")
        page.paragraph(" ".join(f"The map {_QUALITY[name]}" for name in quality))
        page.maps(sources.volume(fit, name) for name in quality)


def _odf(result: "Odf") -> Page:
    from diffjax.plot import glyphs

    page, record = Page(f"diffjax odf: {result.method}"), result.record
    status = result.maps.get("status", np.zeros(result.mask.shape, np.uint8))[result.mask]
    page.bullets([*record.get("warnings", ()), *_status_warnings(status)], warn=True)
    rows = [*record.get("inputs", {}).items(), ("grid", dims(result.mask.shape))]
    page.table([*rows, ("peaks", result.summary().splitlines()[-1].removeprefix("Peaks: "))])
    if result.mask.ndim <= 3 and result.mask.any():
        peaks = sources.volume(result, "peaks")
        count = peaks._replace(data=peaks.data.any(axis=-1).sum(axis=-1), name="n_fibres")
        names = ["gfa", *(n for n, m in result.maps.items() if m.ndim == result.mask.ndim)]
        page.heading("Maps")
        page.maps(
            [colors.direction_colors(result), count, *(sources.volume(result, n) for n in names)]
        )
        # Glyphs are legible only if no more than about forty span the picture.
        middle = np.median(np.argwhere(peaks.mask), axis=0).astype(int)
        region = tuple(slice(max(k - 20, 0), k + 20) for k in middle)
        try:
            drawn = glyphs.odf_glyphs(result, region=region)
        except InputError:  # no voxel there has an estimate
            pass
        else:
            page.heading("Orientation functions in the middle")
            page.chart(lambda ax: drawn.draw(ax, pixels=26), "orientation functions", (9.5, 9.5))
    _status_table(page, status)
    _closing(page, record["changes_to_input"], methods.of_odf(result))
    return page


def _design(design: Design) -> Page:
    from diffjax.plot import charts

    page = Page(f"diffjax design: {design.bound.layout.model}")
    page.bullets(design.bound.doubts(), warn=True)
    page.verbatim(design.summary())
    page.heading("Directions")
    page.chart(lambda ax: charts.gradients(design, ax=ax), "directions", (7, 4.5))
    page.heading("Bounds")
    page.chart(lambda ax: charts.bound_matrix(design, ax=ax), "bounds and correlations", (9, 9))
    _closing(page, (), methods.of_design(design))
    return page


def _simulated(result: Any, substrate: Any) -> Page:
    from diffjax import sims

    if isinstance(result, sims.Simulation):
        is_blank = isinstance(substrate, sims.Free) and result.trajectories is None
        return _simulation(result, None if is_blank else substrate)
    if isinstance(result, sims.Phantom):
        return _phantom(result)
    raise InputError(
        f"there is no report for a {type(result).__name__}; give what fit, sample, design, "
        "simulate or an odf method returned"
    )


def _simulation(simulation: Any, substrate: Any) -> Page:
    from diffjax.plot import charts, substrates

    page = Page("diffjax simulate")
    troubles = {
        f"{simulation.leaked:,} walkers leaked through a wall.": simulation.leaked,
        f"{simulation.capped:,} steps were cut short; take more steps.": simulation.capped,
    }
    page.bullets([text for text, count in troubles.items() if count], warn=True)
    page.paragraph(simulation.summary())
    page.table((name, str(value)[:200]) for name, value in simulation.settings["substrate"].items())

    def signals(ax: Any) -> None:
        parts = simulation.compartments if len(simulation.compartments) > 1 else {}
        for name, part in {"all walkers": simulation, **parts}.items():
            ax.errorbar(simulation.bvals, part.signal, part.standard_error, fmt=".", label=name)
        ax.set(xlabel=charts.B_LABEL, ylabel="signal ± standard error")
        ax.legend(frameon=False)

    page.heading("Signal")
    page.chart(signals, "signal against b", (7, 4))
    paths = simulation.trajectories
    if substrate is not None:
        page.heading("Substrate")
        page.chart(lambda ax: substrates.substrate(substrate, paths, ax=ax), "substrate", (6, 6))
    _closing(page, (), methods.of_simulation(simulation))
    return page


def _phantom(phantom: Any) -> Page:
    page, scan = Page("diffjax phantom"), phantom.scan
    page.paragraph(repr(scan))
    page.table((name, str(value)[:200]) for name, value in phantom.settings.items())
    reference = sources.volume(scan)
    truth = (reference._replace(data=v, name=n) for n, v in phantom.truth.items() if v.ndim == 3)
    page.heading("The scan and its truth")
    page.maps([reference, *truth])
    return page
