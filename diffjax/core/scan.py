"""A diffusion-weighted image together with its gradient table."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from diffjax.core.acquisition import Acquisition
from diffjax.core.errors import InputError, dims
from diffjax.core.noise import Noise


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """An image and its acquisition, which is in the same world RAS+ frame as the affine.

    Attributes:
        data: Intensities, with the measurements on the last axis.
        affine: Voxel indices to world RAS+ in mm.
        mask: The voxels to work on, or None to have a brain mask found when one is needed.
        files: Where each part was read from, by role ("image", "bval", "mask", ...).
        notes: Every change made to the input on reading, in words.
        table_frame: The frame in which the table was written: "world", "fsl" or "voxel".
        noise: The noise before the scan was denoised or resampled, with its sigma. A fit uses it,
            as the scatter that is left no longer shows it.
    """

    data: Float[np.ndarray, "x y z n"]
    acq: Acquisition
    affine: Float[np.ndarray, "4 4"]
    mask: Bool[np.ndarray, "x y z"] | None = None
    files: Mapping[str, str] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    table_frame: str = "world"
    noise: Noise | None = None

    def __post_init__(self) -> None:
        if self.data.ndim != 4 or self.data.shape[-1] != len(self.acq):
            raise InputError(
                f"a scan with {len(self.acq)} measurements needs data of shape XxYxZx"
                f"{len(self.acq)}, not {dims(self.data.shape)}"
            )
        if np.shape(self.affine) != (4, 4):
            raise InputError(f"the affine must be 4x4, not {dims(np.shape(self.affine))}")
        if self.mask is not None and self.mask.shape != self.grid:
            raise InputError(f"the mask is {dims(self.mask.shape)} but the scan {dims(self.grid)}")

    @property
    def grid(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    @property
    def voxel_size(self) -> Float[np.ndarray, "3"]:
        """The sides of a voxel in mm, along the three storage axes."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def __repr__(self) -> str:
        size = "x".join(f"{length:.3g}" for length in self.voxel_size)
        mask = "no mask" if self.mask is None else f"{np.count_nonzero(self.mask):,} in the mask"
        return f"Scan({dims(self.grid)} voxels of {size} mm, {mask}; {self.acq.describe()})"
