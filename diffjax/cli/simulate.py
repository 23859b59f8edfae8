"""`diffjax simulate`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import diffjax as dj
from diffjax.cli import runtime
from diffjax.cli.options import REPORT, Report
from diffjax.core.errors import InputError, listing

if TYPE_CHECKING:
    from diffjax.sims import Phantom, Substrate, Waveform

Numbers = Annotated[str | None, Parameter(allow_leading_hyphen=True)]

# The shape options that each kind needs, and those that it may have.
_SUBSTRATES = {
    "free": ("", ""),
    "slab": ("width", "axis permeability box"),
    "cylinder": ("radius", "axis permeability box"),
    "sphere": ("radius", "permeability box"),
    "ellipsoid": ("semiaxes", "axis permeability box"),
    "square": ("radius fraction", "axis permeability"),
    "hexagonal": ("radius fraction", "axis permeability"),
    "gamma": ("", "count fraction shape scale swell axis permeability"),
    "tubes": ("curve radius", "fibres spacing permeability box"),
}
_MESH = ("", "unit permeability box")
_PHANTOMS = {
    "crossing": ("", "angle radius voxel_size snr"),
    "bundles": ("curve", "radius voxel_size snr"),
    "mixed": ("dwi", "mask count min_fa"),
}


@Parameter(name="*", group="Shape")
@dataclasses.dataclass(frozen=True)
class ShapeOptions:
    """
    Parameters
    ----------
    radius
        In µm; for a phantom's bundles, in mm.
    width
        Of a slab, in µm.
    semiaxes
        Of an ellipsoid: A,B,C in µm.
    axis
        X,Y,Z: a cylinder's axis, a slab's normal or an ellipsoid's third axis. By default 0,0,1.
    permeability
        Of the walls, in µm/ms.
    box
        The period at which a pore or a mesh repeats, so that walkers can start outside.
    fraction
        The share of a pack's volume that is inside.
    count
        The cylinders of a gamma pack (100), or the crossings to mix (1000).
    shape
        Of the gamma distribution of radii (6.91).
    scale
        Of the gamma distribution, in µm (0.2331).
    swell
        Stages by which a gamma pack swells; Hall's last is 9.
    unit
        Of a mesh and its box: nm, um, mm, m, or a number of µm.
    curve
        A text file of points x y z for a spline: µm for tubes, mm for bundles. May be repeated.
    fibres
        Tubes about each curve.
    spacing
        Between those tubes' centres, in µm.
    angle
        Of a crossing, in degrees (90).
    voxel_size
        Of a phantom, in mm (2).
    snr
        A phantom's reference signal over sigma (30); inf for no noise.
    dwi
        The scan whose single-fibre voxels are mixed.
    mask
        Where in it to look for them.
    min_fa
        The FA above which a voxel counts as a single fibre (0.6).
    """

    radius: float | None = None
    width: float | None = None
    semiaxes: Numbers = None
    axis: Numbers = None
    permeability: float | None = None
    box: Numbers = None
    fraction: float | None = None
    count: int | None = None
    shape: float | None = None
    scale: float | None = None
    swell: int | None = None
    unit: str | None = None
    curve: list[Path] | None = None
    fibres: int | None = None
    spacing: float | None = None
    angle: float | None = None
    voxel_size: float | None = None
    snr: float | None = None
    dwi: Path | None = None
    mask: Path | None = None
    min_fa: float | None = None

    def arguments(self, kind: str, needed: str, optional: str) -> dict[str, Any]:
        """The options that were given, as the library takes them."""
        from diffjax.io.text import read_numbers

        given = _given(self)
        _refuse(given.keys() - {*needed.split(), *optional.split()}, kind)
        if missing := [name for name in needed.split() if name not in given]:
            raise InputError(f"{kind} needs {_flags(missing)}")
        for name in given.keys() & {"semiaxes", "axis", "box"}:
            values = _numbers(name, given[name])
            given[name] = values[0] if len(values) == 1 else values
        if given.get("unit", "um")[:1] in "0123456789.":
            given["unit"] = _numbers("unit", given["unit"])[0]
        if "curve" in given:
            given["curves"] = [read_numbers(path) for path in given.pop("curve")]
        return given


@Parameter(name="*", group="Sequence")
@dataclasses.dataclass(frozen=True)
class SequenceOptions:
    """
    Parameters
    ----------
    grad
        A table in one file. A Camino scheme brings its own timings.
    bval
        FSL b-values in s/mm².
    bvec
        FSL directions, taken as written.
    b
        In place of a table, b-values in s/mm² parted by commas.
    direction
        X,Y,Z for those b-values. By default 1,0,0.
    small_delta
        The pulse length in ms.
    big_delta
        The pulse separation in ms.
    echo_time
        In ms. Only T2 needs it.
    ramp
        The pulses' rise time in ms.
    frequency
        Makes each pulse a cosine of this frequency in Hz.
    waveform
        In place of all these, a text file of effective gradients in mT/m: a row for each moment,
        and columns x y z for each measurement.
    raster
        The time between its rows, in ms.
    """

    grad: Annotated[Path | None, Parameter(alias="--scheme")] = None
    bval: Path | None = None
    bvec: Path | None = None
    b: Numbers = None
    direction: Numbers = None
    small_delta: float | None = None
    big_delta: float | None = None
    echo_time: float | None = None
    ramp: float | None = None
    frequency: float | None = None
    waveform: Path | None = None
    raster: float | None = None

    def table(self) -> "dj.Acquisition":
        import numpy as np

        _refuse(_given(self).keys() & {"waveform", "raster"}, "a table")
        if sum(source is not None for source in (self.grad, self.bval or self.bvec, self.b)) != 1:
            raise InputError("give the measurements by one of --grad, --bval with --bvec, and --b")
        timings: dict[str, Any] = {
            name: getattr(self, name) for name in ("small_delta", "big_delta", "echo_time")
        }
        if path := self.grad or self.bval or self.bvec:
            _refuse(_given(self).keys() & {"direction"}, "a table")
            return dj.io.load_table(path, self.bvec if self.bval else None, **timings)
        bvals, way = (
            _numbers("b", self.b),
            np.array(_numbers("direction", self.direction or "1,0,0")),
        )
        if len(way) != 3 or not way.any():
            raise InputError("--direction takes X,Y,Z, not all 0")
        return dj.Acquisition(
            np.array(bvals), np.tile(way / np.linalg.norm(way), (len(bvals), 1)), **timings
        )

    def build(self) -> "Waveform":
        from diffjax.io.text import read_numbers

        if self.waveform is None:
            if self.frequency is None:
                return dj.sims.pgse(self.table(), self.ramp or 0)
            _refuse(_given(self).keys() & {"ramp"}, "oscillating gradients")
            return dj.sims.ogse(self.table(), self.frequency)
        _refuse(_given(self).keys() - {"waveform", "raster", "echo_time"}, "--waveform")
        if self.raster is None:
            raise InputError("--waveform needs --raster, the time between its rows in ms")
        rows = read_numbers(self.waveform)
        if rows.shape[1] % 3:
            raise InputError(
                f"{self.waveform} has {rows.shape[1]} columns, but needs three for each measurement"
            )
        gradient = rows.reshape(len(rows), -1, 3).swapaxes(0, 1)
        return dj.sims.Waveform(gradient, self.raster, echo_time=self.echo_time)


@Parameter(name="*", group="Walk")
@dataclasses.dataclass(frozen=True)
class WalkOptions:
    """
    Parameters
    ----------
    diffusivity
        In mm²/s (2e-3); or for each compartment, as inside=2e-3,outside=1e-3.
    t2
        In ms, given like the diffusivity.
    start
        By default everywhere in a periodic substrate, and inside any other.
    walkers
        How many (100000).
    steps
        The number of time steps. By default it is chosen from the substrate and the sequence.
    time_step
        In ms, in place of that.
    trajectories
        How many walkers' paths to write.
    """

    diffusivity: str | None = None
    t2: Annotated[str | None, Parameter(name="--t2")] = None
    start: Literal["inside", "outside", "core", "everywhere"] | None = None
    walkers: float | None = None
    steps: int | None = None
    time_step: float | None = None
    trajectories: int | None = None

    def arguments(self) -> dict[str, Any]:
        given = _given(self)
        for name in given.keys() & {"diffusivity", "t2"}:
            parts = [part.rpartition("=") for part in given[name].split(",")]
            values = {key.strip(): _numbers(name, text)[0] for key, _, text in parts}
            if "" in values and len(parts) > 1:
                raise InputError(f"--{name} takes one number, or inside=VALUE,outside=VALUE")
            given[name] = values.get("", values)
        return given


def simulate(
    substrate: str,
    /,
    *,
    output: Annotated[Path | None, Parameter(name=["--output", "-o"])] = None,
    seed: int = 0,
    report: Report = True,
    force: bool = False,
    shape_options: ShapeOptions = ShapeOptions(),
    sequence_options: SequenceOptions = SequenceOptions(),
    walk_options: WalkOptions = WalkOptions(),
) -> None:
    """Simulate the signal of a substrate by a random walk, or make a phantom with its truth.

    A walk writes signal.tsv and simulation.json. A phantom is dwi.nii.gz with its table,
    mask.nii.gz, truth_MAP.nii.gz and phantom.json. Both come with report.html.

    Parameters
    ----------
    substrate
        free, slab, cylinder, sphere, ellipsoid; the packs square, hexagonal, gamma; tubes; a PLY,
        STL or OBJ file; or the phantoms crossing, bundles, mixed.
    output
        The folder to write to. Without it a walk's signal is printed.
    seed
        Of the walk, of a random pack, and of a phantom's noise.
    force
        Replace files that exist.
    """
    known = _SUBSTRATES | _PHANTOMS
    if substrate not in known and not Path(substrate).suffix:
        raise InputError(
            f"there is no substrate {substrate!r}; choose {listing(known, 99)}, or give a mesh file"
        )
    runtime.start_jax()
    from diffjax.sims.walks.simulation import file_names

    shape = shape_options.arguments(substrate, *known.get(substrate, _MESH))
    command = runtime.command_line.get()
    if substrate in _PHANTOMS:
        _refuse(_given(walk_options), "a phantom")
        if output is None:
            raise InputError("a phantom needs a folder to be written to: give -o")
        dj.io.Output(output, ["dwi.nii.gz", "phantom.json"], force)
        phantom = _phantom(substrate, shape, sequence_options, seed)
        files = phantom.save(output, force=force, command=command)
        if report:
            files += runtime.write_report(phantom, output / REPORT, force)
        print(f"{phantom.scan}\nWrote {len(files)} files to {output}")
        return

    if output is not None:
        dj.io.Output(output, file_names(bool(walk_options.trajectories)), force)
    elif walk_options.trajectories:
        raise InputError("trajectories need a folder to be written to: give -o")
    waveform, tissue = sequence_options.build(), _substrate(substrate, shape, seed)
    result = dj.simulate(tissue, waveform, seed=seed, **walk_options.arguments())
    if output is None:
        print(f"# {tissue}\n# {result.summary()}\n{result.table()}", end="")
        return
    files = result.save(output, force=force, command=command)
    if report:
        files += runtime.write_report(result, output / REPORT, force, substrate=tissue)
    print(f"{tissue}\n{result.summary()}")
    print(f"Walked in {result.seconds:.1f} s on {result.settings['device']}.", end=" ")
    print(f"Wrote {len(files)} files to {output}")


def _substrate(kind: str, shape: dict[str, Any], seed: int) -> "Substrate":
    if kind not in _SUBSTRATES:
        return dj.sims.Mesh.load(kind, **shape)
    if kind == "gamma":
        stages = shape.pop("swell", 0)
        return dj.sims.swell(dj.sims.gamma_pack(seed=seed, **shape), stages + 1)[-1]
    names = {"square": "square_pack", "hexagonal": "hexagonal_pack", "tubes": "tubes"}
    return getattr(dj.sims, names.get(kind, kind.title()))(**shape)


def _phantom(kind: str, shape: dict[str, Any], sequence: SequenceOptions, seed: int) -> "Phantom":
    if kind != "mixed":
        _refuse(_given(sequence).keys() & {"ramp", "frequency"}, "a phantom")
        return getattr(dj.sims, "crossing_phantom" if kind == "crossing" else "bundle_phantom")(
            acq=sequence.table(), seed=seed, **shape
        )
    table = _given(sequence)
    _refuse(table.keys() - {"grad", "bval", "bvec"}, kind)
    scan = dj.load(shape.pop("dwi"), mask=shape.pop("mask", None), **table)
    return dj.sims.mixed_crossings(scan, dj.fit(dj.models.Tensor(), scan).maps, seed=seed, **shape)


def _given(options: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(options).items() if value is not None}


def _flags(names: Any) -> str:
    return listing(sorted(f"--{name.replace('_', '-')}" for name in names))


def _refuse(names: Any, subject: str) -> None:
    if names:
        raise InputError(f"{_flags(names)} does not apply to {subject}")


def _numbers(name: str, text: Any) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{_flags([name])} takes numbers parted by commas, not {text!r}") from None
