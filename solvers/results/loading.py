"""Opening a fit that was saved."""

import dataclasses
import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, UInt8

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError, listing
from diffjax.core.execution.driver import map_items
from diffjax.core.grid import Grid
from diffjax.core.maths.tensor import from_six
from diffjax.core.noise import Noise, named_noise
from diffjax.io import read_image
from diffjax.io.files import PathLike
from diffjax.io.text import read_text
from diffjax.models import NAMED, Model, PerEchoTime
from diffjax.solvers.results.result import Maps
from diffjax.solvers.results.saving import FORMAT_VERSION, RECORD

_NOT_MAPS = ("status", "mask", "sigma", "boundary")
_SPREADS = ("_sd", "_quantiles", "_rhat", "_ess")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SavedFit:
    """A fit's folder, with the attributes of a `Fit`. Each image is read when it is first used.

    Attributes:
        record: The content of fit.json.
    """

    folder: Path
    record: Mapping[str, Any]
    _model: Model | None = None

    def image(self, name: str) -> np.ndarray:
        """Any image that the fit wrote, shaped as it was in memory."""
        if name not in self.record["maps"]:
            raise InputError(
                f"the fit in {self.folder} was saved without {name}; it has "
                f"{listing(self.record['maps'], 20)}"
            )
        data = read_image(self.folder / f"{name}.nii.gz").data
        data = from_six(data) if name in self.record["tensors"] else data
        data = data.reshape((*self.record["grid"], *data.shape[3:]))
        whole = {"mask": bool, "status": np.uint8, "boundary": np.uint8, "n_fibres": np.int16}
        return data.astype(whole.get(name, np.float32), copy=False)

    @functools.cached_property
    def maps(self) -> Mapping[str, np.ndarray]:
        names = [n for n in self.record["maps"] if n not in _NOT_MAPS and not n.endswith(_SPREADS)]
        return Maps(names, self.image)

    @functools.cached_property
    def sd(self) -> Mapping[str, np.ndarray]:
        if reason := self.record["error_bars"]["withheld"]:
            raise InputError(reason)
        names = [name[:-3] for name in self.record["maps"] if name.endswith("_sd")]
        return Maps(names, lambda name: self.image(f"{name}_sd"))

    @property
    def params(self) -> dict[str, np.ndarray]:
        return {kind.name: self.image(kind.name) for kind in self.model.parameters}

    @property
    def status(self) -> UInt8[np.ndarray, "*grid"]:
        return self.image("status")

    @property
    def boundary(self) -> UInt8[np.ndarray, "*grid"]:
        return self.image("boundary")

    @functools.cached_property
    def mask(self) -> Bool[np.ndarray, "*grid"]:
        """The fitted voxels; if the mask was not saved, those in which any image is not zero."""
        if "mask" in self.record["maps"]:
            return self.image("mask")
        mask = np.zeros(self.record["grid"], bool)
        for name in self.record["maps"]:
            mask |= (self.image(name) != 0).reshape(*mask.shape, -1).any(axis=-1)
        return mask

    @property
    def affine(self) -> Float[np.ndarray, "4 4"] | None:
        return None if self.record["affine"] is None else np.array(self.record["affine"])

    @property
    def sigma(self) -> float | Float[np.ndarray, "*grid"]:
        value = self.record["sigma"]["value"]
        return self.image("sigma") if value == "map" else value

    @property
    def sigma_source(self) -> str:
        return self.record["sigma"]["source"]

    @property
    def noise(self) -> Noise:
        entry = dict(self.record["noise"])
        return named_noise(entry.pop("name"), self.sigma, **entry)

    @functools.cached_property
    def acq(self) -> Acquisition:
        table = self.record["acquisition"]
        if table["bvals"] is None:
            raise InputError(f"the table of {self.folder} varied by voxel, and was not saved")
        return Acquisition(
            **{k: v for k, v in table.items() if k not in ("measurements", "shells")}
        )

    @functools.cached_property
    def model(self) -> Model:
        """The model, with what was fixed and tied. A record never holds code, so none is run."""
        entry = self.record["model"]
        if self._model is not None:
            return self._model
        if entry["name"] not in NAMED or not entry["restorable"]:
            raise InputError(
                f"the model of {self.folder}, {entry['name']}, has code of its own: give it as "
                "load_fit(folder, model=...)"
            )
        settings = dict(entry["settings"])
        echoes = settings.pop("echoes", None)
        model = NAMED[entry["name"]](**settings)
        model = PerEchoTime(model, echoes) if echoes else model
        fixed = {n: self.image(n) if v == "map" else v for n, v in entry["fixed"].items()}
        freed = [name for name in model.fixed if name not in fixed]
        return model.free(*freed).fix(**fixed).tie(**entry["tied"])

    def predict(self, acq: Acquisition | None = None) -> Float[np.ndarray, "*grid n"]:
        """The noise-free signal of the estimate, for the fitted acquisition or another."""
        grid, acq = Grid(self.mask, "F"), self.acq if acq is None else acq
        if acq.grid:
            raise InputError("a saved fit predicts only for a table that all voxels share")
        params = {name: grid.rows(image) for name, image in self.params.items()}
        return grid.image(map_items(_signal, (self.model.free(*self.model.fixed), acq), params))

    def __repr__(self) -> str:
        record = self.record
        return (
            f"SavedFit({record['model']['name']} by {record['method']} in {record['voxels']:,} "
            f"voxels, {len(record['maps'])} images in {self.folder})"
        )


def _signal(shared: tuple[Model, Acquisition], params: dict[str, Any]) -> Any:
    return shared[0].signal(params, shared[1])


def load_fit(folder: PathLike, model: Model | None = None) -> SavedFit:
    """Open what `Fit.save` or `diffjax fit` wrote.

    Args:
        model: Needed for `params` and `predict` if the model was your own or had a function as a
            tie.
    """
    folder = Path(folder)
    folder = folder.parent if folder.name == RECORD else folder
    path = folder / RECORD
    if not path.is_file():
        raise InputError(f"{folder} is not a saved fit: it has no {RECORD}")
    try:
        record = json.loads(read_text(path))
        version, is_ours = record["format_version"], record["format"] == "diffjax fit"
        if is_ours and version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this diffjax reads up to "
                f"{FORMAT_VERSION}: upgrade it"
            )
        keys = ("model", "acquisition", "noise", "sigma", "grid", "affine", "tensors", "error_bars")
        is_ours &= all(key in record for key in keys)
        lost = [name for name in record["maps"] if not (folder / f"{name}.nii.gz").is_file()]
    except (json.JSONDecodeError, LookupError, TypeError, RecursionError):
        is_ours = False
    if not is_ours:
        raise InputError(f"{path} is damaged, or is not the record of a diffjax fit")
    if lost:
        raise InputError(f"{folder} lacks {listing(f'{name}.nii.gz' for name in lost)}")
    return SavedFit(folder, record, model)
