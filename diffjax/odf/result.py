"""The result of every method, and its folder."""

import copy
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from diffjax.core.status import Status, count_flags, summarise
from diffjax.io.files import PathLike
from diffjax.io.folders import Format, load_saved_image
from diffjax.io.inputs import ImageLike, home_of, mask_on
from diffjax.io.responses import Response
from diffjax.odf import series
from diffjax.odf.peaks import check_peak_options, find_peaks
from diffjax.odf.polynomials import as_series

SAVED = Format("odf", "odf.json")
FILES = ("fod.nii.gz", "peaks.nii.gz", "gfa.nii.gz", "mask.nii.gz", SAVED.record)
"""What every folder holds."""


class Odf:
    """A function on the sphere in every voxel. Peaks and GFA are computed when first used.

    `Odf(sh, affine)` wraps coefficients from elsewhere, such as those of `io.load_sh`.

    Attributes:
        sh: (..., size), in MRtrix3's basis and world RAS+; zero outside the mask.
        affine: Voxel indices to world RAS+ in mm, or None for a bare array.
        mask: The voxels that were worked on.
        maps: The method's further maps by name, and "status" (see `Status`; 0 is good).
        responses: For a deconvolution, each tissue's `Response` by name.
        record: The method, its settings and the changes made to the input, as in odf.json.
    """

    def __init__(
        self,
        sh: Float[np.ndarray, "*grid size"],
        affine: Float[np.ndarray, "4 4"] | None = None,
        *,
        mask: ImageLike = None,
        maps: Mapping[str, np.ndarray] | None = None,
        responses: Mapping[str, Response] | None = None,
        record: Mapping[str, Any] | None = None,
        progress: bool = True,
    ) -> None:
        self.sh, self.lmax = as_series(sh)
        self._progress = progress
        self.affine = None if affine is None else np.asarray(affine, np.float64)
        if mask is None:
            mask = self.sh.any(axis=-1) & np.isfinite(self.sh).all(axis=-1)
        else:
            mask = mask_on(mask, home_of(self.sh.shape[:-1], self.affine))
        self.mask = np.asarray(mask)
        self.maps, self.responses = dict(maps or {}), dict(responses or {})
        self.record: dict[str, Any] = {
            "method": "given",
            "peaks": {"count": 3, "threshold": 0.1, "separation": 15.0},
            "changes_to_input": [],
            **(record or {}),
        }

    @property
    def method(self) -> str:
        return self.record["method"]

    @functools.cached_property
    def peaks(self) -> Float[np.ndarray, "*grid count 3"]:
        """The maxima of `sh`, largest first, as long as their amplitudes; zero where absent."""
        return find_peaks(self.sh, mask=self.mask, progress=self._progress, **self.record["peaks"])

    @functools.cached_property
    def gfa(self) -> Float[np.ndarray, "*grid"]:
        """Generalised fractional anisotropy, from 0 to 1."""
        return series.gfa(self.sh)

    def with_peaks(
        self,
        count: int | None = None,
        threshold: float | None = None,
        separation: float | None = None,
    ) -> Self:
        """The same functions with peaks under other rules; see `find_peaks`."""
        given = {"count": count, "threshold": threshold, "separation": separation}
        rules = self.record["peaks"] | {k: v for k, v in given.items() if v is not None}
        check_peak_options(**rules)
        if rules == self.record["peaks"]:
            return self
        new = copy.copy(self)
        new.record = self.record | {"peaks": rules}
        vars(new).pop("peaks", None)
        return new

    def summary(self) -> str:
        """The voxels' status and their numbers of peaks, in words."""
        found = self.peaks[self.mask].any(axis=-1).sum(axis=-1)
        shares = np.bincount(found) / max(len(found), 1)
        peaks = ", ".join(f"{share:.0%} with {n}" for n, share in enumerate(shares) if share)
        return f"{summarise(self._status())}\nPeaks: {peaks}"

    def save(
        self, folder: PathLike, *, force: bool = False, command: str | None = None
    ) -> list[Path]:
        """Write the images, any responses and odf.json. All appear, or none does."""
        images = {"fod": self.sh, "peaks": lambda: self.peaks, "gfa": lambda: self.gfa}
        images |= {"mask": self.mask, **self.maps}
        files: dict[str, Any] = {f"{name}.nii.gz": image for name, image in images.items()}
        files |= {f"response_{name}.txt": one.text() for name, one in self.responses.items()}
        record = self._record()
        return SAVED.save(folder, files, record, force, command, self.affine, self.mask.shape)

    def _status(self) -> np.ndarray:
        return self.maps.get("status", np.zeros(self.mask.shape, np.uint8))[self.mask]

    def _record(self) -> dict[str, Any]:
        counts: dict[Status, int] = count_flags(self._status())
        return {
            **self.record,
            "grid": self.mask.shape,
            "affine": self.affine,
            "frame": "world RAS+",
            "basis": "mrtrix3",
            "lmax": self.lmax,
            "maps": {name: image.shape[self.mask.ndim :] for name, image in self.maps.items()},
            "responses": {name: vars(one) for name, one in self.responses.items()},
            "voxels": int(self.mask.sum()),
            "status": {str(flag.name).lower(): count for flag, count in counts.items()},
        }

    def __repr__(self) -> str:
        voxels = f"{np.count_nonzero(self.mask):,} voxels"
        return f"Odf({self.method}, lmax={self.lmax}, {voxels}, maps: {', '.join(self.maps)})"


def load_odf(folder: PathLike) -> Odf:
    """Open what `Odf.save` or `diffjax odf` wrote."""
    path, record = SAVED.load(folder)
    with SAVED.reading(path):
        grid, affine = tuple(record["grid"]), record["affine"]
        shapes = {name: tuple(shape) for name, shape in record["maps"].items()}
        responses = {name: Response(**one) for name, one in record["responses"].items()}

    def read(name: str, *tail: int) -> np.ndarray:
        return load_saved_image(path.with_name(f"{name}.nii.gz"), grid, tail)

    maps = {name: read(name, *shape) for name, shape in shapes.items()}
    if "status" in maps:
        maps["status"] = maps["status"].astype(np.uint8)
    odf = Odf(
        read("fod", -1),
        affine,
        mask=read("mask") > 0,
        maps=maps,
        responses=responses,
        record=record,
    )
    # MRtrix marks an absent peak with NaN.
    vars(odf).update(peaks=np.nan_to_num(read("peaks", -1, 3)), gfa=read("gfa"))
    return odf


load = load_odf
