"""`diffjax demo`."""

from pathlib import Path

import diffjax as dj
from diffjax.cli.fit import fit
from diffjax.cli.options import Folder, Force


def demo(*, output: Folder = Path("diffjax-demo"), force: Force = False) -> None:
    """Make a brain-like phantom, fit the dual tensor to it, and print the errors.

    Parameters
    ----------
    output
        The folder for the phantom (dwi.nii.gz, dwi.bval, dwi.bvec) and its fit.
    """
    from diffjax.solvers.results.saving import file_names

    phantom = dj.sims.brain_phantom()
    dwi, folder = output / "dwi.nii.gz", output / "dual-tensor"
    dj.io.Output(folder, file_names(phantom.model), force)
    dj.io.save_scan(dwi, phantom.scan, force=force)
    print(f"Wrote a phantom with crossing bundles and free water, sigma {phantom.sigma:g}:")
    print(f"{phantom.scan}\n\n$ diffjax fit dual-tensor {dwi} -o {folder}")
    fit("dual-tensor", dwi, output=folder, force=force)

    names = ("n_fibres", "f_iso", "fa1", "fa2", "v1", "v2")
    maps = {name: dj.io.read_image(folder / f"{name}.nii.gz").data for name in names}
    print("\nErrors against the truth, in white matter")
    print(f"{'':16}{'voxels':>7}{'fibres right':>14}{'axis, median':>14}", end="")
    print(f"{'FA bias ± sd':>18}{'f_iso bias ± sd':>18}")
    for region, e in phantom.errors(maps).items():
        print(f"{region:16}{e.voxels:7,}{e.fibres_right:14.1%}{e.angle:13.1f}°", end="")
        print(f"{e.fa_bias:+10.3f} ± {e.fa_sd:.3f}{e.water_bias:+10.3f} ± {e.water_sd:.3f}")
