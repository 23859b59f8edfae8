"""`diffjax track`."""

import dataclasses
import time
from pathlib import Path
from typing import Any, Literal

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli import runtime
from diffjax.cli.options import Force, Seed, TractsFile
from diffjax.core.options import given, without

Kind = Literal["tensor", "peaks", "fod"]


@Parameter(name="*", group="Limits")
@dataclasses.dataclass(frozen=True)
class LimitOptions:
    mask: Path | None = None
    """Streamlines end before they leave this image; by default the mask of the fit."""
    include: list[Path] | None = None
    """A region that every streamline must enter. May be repeated."""
    exclude: list[Path] | None = None
    """A region that no streamline may enter. May be repeated."""
    step: float | None = None
    """In mm; by default half a voxel, or a quarter when sampling an FOD. fact and infact step from
    face to face instead."""
    angle: float | None = None
    """The largest turn between steps, in degrees; by default 20 to 60, by method."""
    cutoff: float | None = None
    """The least FA, fraction or amplitude to follow; by default 0.1."""
    min_length: float | None = None
    """Drop streamlines shorter than this, in mm; by default 5 voxels."""
    max_length: float | None = None
    """Cut streamlines at this length, in mm; by default twice the image's longest side."""

    def given(self) -> dict[str, Any]:
        return given(**vars(self))


NO_LIMITS = LimitOptions()


def track(
    source: Path,
    /,
    *,
    output: TractsFile,
    seeds: Path | None = None,
    count: int | None = None,
    method: Literal["tensor", "tend", "fact", "fibres", "infact", "fod", "probabilistic"]
    | None = None,
    per_voxel: int | None = None,
    max_seeds: int | None = None,
    stop: Path | None = None,
    integrator: Literal["euler", "rk2", "rk4"] | None = None,
    interpolation: Literal["log-euclidean", "euclidean"] | None = None,
    deflection: tuple[float, float] | None = None,
    branches: int | None = None,
    kind: Kind | None = None,
    density: Path | None = None,
    seed: Seed = 0,
    force: Force = False,
    limits: LimitOptions = NO_LIMITS,
) -> None:
    """Grow streamlines through a fit or an orientation function.

    They are in world RAS+ mm, and go to disk as they finish. Regions may be on any grid. In .trk
    and .trx each point carries the FA, fraction or amplitude of the fibre that was followed.

    Parameters
    ----------
    source
        A folder that fit or odf wrote, or an image of tensors, peaks or an FOD from MRtrix.
    seeds
        The region in which seeds fall at random; by default the mask.
    count
        The number of streamlines to write; by default 10,000.
    method
        tensor follows the first eigenvector (the default for tensors), and tend deflects by the
        tensor. fibres follows the best-aligned fibre or peak (the default otherwise). fact and
        infact go straight across each voxel. fod climbs to the interpolated FOD's nearest peak.
        probabilistic draws from the FOD, or from a fit's own angular error.
    per_voxel
        In place of --count, the seeds in each voxel. A single one lies at the centre.
    max_seeds
        The most seeds to try; by default 1,000 for each streamline, or 100,000 if none is accepted.
    stop
        A streamline ends on entering this region.
    integrator
        By default rk2, the midpoint rule.
    interpolation
        Of tensors; by default log-euclidean.
    deflection
        For tend, the weights F and G; by default 0 1.
    branches
        For fibres, the most branches on each side of a seed; by default none.
    kind
        What an image holds, if its values do not show it.
    density
        Also write the number of streamlines through each voxel to this NIfTI file.
    """
    options = without(locals(), "output", "force", "seeds", "density", "limits")
    seeding = {name: options.pop(name) for name in ("count", "per_voxel", "max_seeds", "seed")}
    began = time.perf_counter()
    dj.io.StreamlineWriter(output, force=force)
    tracker = dj.tracts.Tracker(**options, **limits.given())
    tally = tracker.save(output, seeds, density=density, force=force, **seeding)
    used = tracker.settings
    steps = (
        f"{used['integrator']} steps of {used['step']:.3g} mm" if used["step"] else "voxel steps"
    )
    print(f"{used['method']}: {steps}, turns to {used['angle']:g}°, cutoff {used['cutoff']:.3g}")
    print(tally)
    print(f"Wrote {output} in {time.perf_counter() - began:.1f} s on {runtime.devices()}")
