"""`diffjax odf`."""

import dataclasses
import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli import runtime
from diffjax.cli.options import REPORT, Folder, NoiseOptions, Report, ScanOptions
from diffjax.core.errors import InputError, listing

if TYPE_CHECKING:
    from diffjax.core.scan import Scan


@Parameter(name="*", group="Method")
@dataclasses.dataclass(frozen=True)
class MethodOptions:
    """
    Parameters
    ----------
    response
        For csd and msmt-csd, MRtrix response files, one for each tissue. By default they are
        estimated.
    lmax
        The highest degree of the harmonics; by default 12 for tdf, pas, cfari and bigaussian, and
        otherwise up to 8.
    shell
        For a method of one shell, the b-value to use in s/mm²; by default the highest.
    tissues
        For msmt-csd, how many tissues to estimate: 3, or 2 to leave out grey matter.
    smoothness
        For signal, adc, qball, csa, wavelets and spf, the weight of the Laplace-Beltrami penalty.
    smooth
        For signal, adc, qball and csa, the scale t of Florack's filter.
    filter
        With --smooth, the filter; by default heat.
    radial_order
        For spf, the highest radial order; by default the number of weighted shells, up to 4.
    feature
        For spf, the function to write; by default odf.
    radius
        For spf's iso-probability, slow and fast features, the displacement in µm.
    noise
        For spf, the likelihood; by default gaussian, which is the linear fit.
    sigma
        For spf, the noise's standard deviation, as a number or an image; by default estimated.
    regularize
        For spf, the weight of the edge-preserving spatial penalty, or auto.
    ad
        For cfari and bigaussian, the fibre's axial diffusivity in mm²/s.
    rd
        For cfari and bigaussian, its radial diffusivity in mm²/s.
    sparsity
        For cfari, the weight of the L1 penalty.
    """

    response: Annotated[list[Path] | None, Parameter(consume_multiple=True)] = None
    lmax: int | None = None
    shell: float | None = None
    tissues: int | None = None
    smoothness: float | None = None
    smooth: float | None = None
    filter: Literal["heat", "first-order", "second-order"] | None = None
    radial_order: int | None = None
    feature: Literal["odf", "tuch", "funk-radon", "iso-probability", "slow", "fast"] | None = None
    radius: float | None = None
    noise: Literal["rician", "gaussian"] | None = None
    sigma: str | None = None
    regularize: str | None = None
    ad: float | None = None
    rd: float | None = None
    sparsity: float | None = None

    def check(self, method: str) -> None:
        if method not in dj.odf.METHODS:
            raise InputError(f"there is no method {method!r}; choose {listing(dj.odf.METHODS, 99)}")
        known = inspect.signature(dj.odf.METHODS[method]).parameters
        for name, value in vars(self).items():
            if value is not None and ("noise" if name == "sigma" else name) not in known:
                raise InputError(f"--{name.replace('_', '-')} does not apply to {method}")
        if self.filter and self.smooth is None:
            raise InputError("--filter goes with --smooth")

    def build(self, scan: "Scan") -> dict[str, Any]:
        """The method's arguments."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        if self.response:
            given["response"] = [
                part
                for path in self.response
                for part in ([path] if path.exists() else str(path).split(","))
            ]
        if self.noise or self.sigma:
            sigma = given.pop("sigma", "auto")
            given["noise"] = NoiseOptions(self.noise or "rician", sigma).build(scan)
        if self.regularize not in (None, "auto"):
            try:
                given["regularize"] = float(given["regularize"])
            except ValueError:
                raise InputError(
                    f"--regularize takes auto or a weight, not {self.regularize!r}"
                ) from None
        return given


_DEFAULTS = MethodOptions()


def odf(
    method: str,
    dwi: Path,
    /,
    *,
    output: Folder,
    peaks: int | None = None,
    peak_threshold: float | None = None,
    report: Report = True,
    force: bool = False,
    scan_options: ScanOptions = ScanOptions(),
    method_options: MethodOptions = _DEFAULTS,
) -> None:
    """Find the orientation function and its peaks in every voxel of a scan.

    Writes fod.nii.gz (harmonics in MRtrix's basis), peaks.nii.gz (x, y, z of each peak, as long as
    its amplitude), gfa.nii.gz, the method's own maps, odf.json and report.html. Directions are in
    world RAS+.

    Parameters
    ----------
    method
        csd for one shell, msmt-csd for several; or qball, csa, spf, tdf, pas, cfari, wavelets,
        bigaussian; or signal and adc, the harmonics of those profiles.
    dwi
        The diffusion-weighted image.
    output
        The folder to write to.
    peaks
        The most peaks in a voxel; 3 by default.
    peak_threshold
        The least height of a peak, as a share of the voxel's largest; 0.1 by default, 0.2 for tdf.
    force
        Replace files that exist.
    """
    runtime.start_jax()
    from diffjax.odf.peaks import check_peak_options
    from diffjax.odf.result import FILES

    method_options.check(method)
    rules: dict[str, Any] = {"count": peaks, "threshold": peak_threshold}
    check_peak_options(**{name: value for name, value in rules.items() if value is not None})
    dj.io.Output(output, [*FILES, "status.nii.gz"], force)
    scan = scan_options.load(dwi)
    result = dj.odf.METHODS[method](scan, **method_options.build(scan)).with_peaks(**rules)
    files = result.save(output, force=force, command=runtime.command_line.get())
    if report:
        files += runtime.write_report(result, output / REPORT, force)
    for note in result.record["changes_to_input"]:
        print(f"note: {note}")
    print(result.summary())
    print(f"Fitted in {result.record['seconds']:.1f} s on {result.record['device']}.", end=" ")
    print(f"Wrote {len(files)} files to {output}")
