"""`diffjax denoise`."""

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli import runtime
from diffjax.cli.options import ScanOptions, number_or_map
from diffjax.core.errors import InputError, NoTableError

if TYPE_CHECKING:
    from diffjax.core.scan import Scan

_OPTIONS = {
    "mppca": ("extent", "noise_map"),
    "nlm": ("sigma", "form", "radius", "patch", "strength"),
    "lmmse": ("sigma", "radius"),
    "median": ("radius", "weighted"),
}


def denoise(
    dwi: Path,
    /,
    *,
    output: Annotated[Path, Parameter(name=["--output", "-o"])],
    method: Literal["mppca", "nlm", "lmmse", "median"] | None = None,
    noise_map: Path | None = None,
    extent: str | None = None,
    sigma: str | None = None,
    form: Literal["plain", "unbiased", "conventional", "fast"] | None = None,
    radius: str | None = None,
    patch: str | None = None,
    strength: float | None = None,
    weighted: bool = False,
    force: bool = False,
    scan_options: ScanOptions = ScanOptions(),
) -> None:
    """Denoise a scan, or any magnitude image.

    The gradient table, if there is one, is written beside the result. Without --mask the whole
    image is denoised; with it, the result is 0 outside.

    Parameters
    ----------
    dwi
        The image, before any correction that interpolates it.
    output
        The file to write, ending in .nii or .nii.gz.
    method
        MP-PCA, non-local means, Rician LMMSE or a median filter. By default MP-PCA, or non-local
        means if there are under 12 volumes or an option of its own is given.
    noise_map
        For mppca, write its map of sigma here. `fit --sigma` accepts it.
    extent
        For mppca, the patch's side in voxels, as 5 or 7,7,3.
    sigma
        For nlm and lmmse, the noise's standard deviation as a number or an image; by default
        estimated.
    form
        For nlm, how to treat the noise floor; by default unbiased.
    radius
        Of the window in voxels, as 2 or 3,3,0. By default 2 for nlm, and otherwise 1.
    patch
        For nlm, the patch's radius in voxels; by default 1.
    strength
        For nlm, h in the image's units; by default 0.85 sigma. More smooths more.
    weighted
        For median, count voxels more the nearer they are to the middle, which blurs less.
    force
        Replace files that exist.
    """
    runtime.start_jax()
    from diffjax.io.gradients import stem, table_texts
    from diffjax.io.scans import nifti_name

    given: dict[str, Any] = {"noise_map": noise_map, "extent": extent, "sigma": sigma}
    given |= {"form": form, "radius": radius, "patch": patch, "strength": strength}
    given |= {"weighted": weighted or None}
    given = {name: value for name, value in given.items() if value is not None}
    targets = [nifti_name(path) for path in (output, noise_map) if path is not None]
    if len({path.resolve() for path in targets}) < len(targets):
        raise InputError("--noise-map and --output name the same file")
    scan, has_table = _load(dwi, scan_options)
    if method is None:
        own = given.keys() & _OPTIONS["mppca"]
        method = "mppca" if own or (len(scan.acq) >= 12 and not given) else "nlm"
    for name in given.keys() - _OPTIONS[method]:
        raise InputError(f"--{name.replace('_', '-')} does not apply to the method {method}")

    texts = table_texts(scan.acq, "fsl", scan.affine) if has_table else {}
    texts = {stem(output) + ending: text for ending, text in texts.items()}
    places = [dj.io.Output(output.parent, [output.name, *texts], force)]
    places += [dj.io.Output(path.parent, [path.name], force) for path in targets[1:]]

    sizes = given.keys() & {"extent", "radius", "patch"}
    options: dict[str, Any] = {name: _whole(name, given[name]) for name in sizes}
    options |= {name: given[name] for name in given.keys() & {"form", "strength", "weighted"}}
    if sigma not in (None, "auto"):
        options["sigma"] = number_or_map(str(sigma), scan)
    result = getattr(dj.imaging, method)(scan, **options)
    cleaned = result.denoised if method == "mppca" else result

    with contextlib.ExitStack() as stack:
        main, *other = (stack.enter_context(place) for place in places)
        volumes = cleaned.data if len(scan.acq) > 1 else cleaned.data[..., 0]
        main.image(output.name, volumes, scan.affine)
        for name, text in texts.items():
            main.text(name, text)
        for place, path in zip(other, targets[1:]):
            place.image(path.name, result.sigma, scan.affine)
    for note in cleaned.notes:
        print(f"note: {note}")
    if method == "mppca" and (levels := result.sigma[result.sigma > 0]).size:
        levels.sort()
        print(f"The median sigma is {levels[levels.size // 2]:.4g}.")
    print("Wrote " + ", ".join(str(path) for place in places for path in place.paths))


def _load(dwi: Path, options: ScanOptions) -> "tuple[Scan, bool]":
    """The scan, and whether it has a table. A table that is there but wrong is still an error."""
    try:
        return options.load(dwi), True
    except NoTableError:
        if options != ScanOptions(mask=options.mask, orientation=options.orientation):
            raise
    import numpy as np

    image = dj.io.read_image(dwi, options.orientation)
    data = image.data.reshape(*image.data.shape[:3], -1, order="F")
    blank = dj.Acquisition(np.zeros(data.shape[3]), np.zeros((data.shape[3], 3)))
    notes = (*image.notes, "No gradient table was found, so none is written.")
    scan = dj.Scan(data, blank, image.affine, files={"image": str(dwi)}, notes=notes)
    if options.mask is not None:
        mask = dj.io.load_map(options.mask, scan, options.orientation) > 0
        scan = dataclasses.replace(scan, mask=mask)
    return scan, False


def _whole(name: str, text: str) -> Any:
    try:
        numbers = [int(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"--{name} takes one whole number or three, not {text!r}") from None
    return numbers[0] if len(numbers) == 1 else numbers
