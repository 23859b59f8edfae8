"""The record of a scan's raw noise on disk: NAME_raw_noise.json and NAME_raw_sigma.nii.gz.

A checksum ties the record to the image's values, so it never passes to another image of that name.
"""

import contextlib
import functools
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from diffjax.core.errors import InputError, listing, warn
from diffjax.core.noise import Noise, NoncentralChi, named_noise
from diffjax.core.scan import Scan
from diffjax.io.folders import Format
from diffjax.io.gradients import stem
from diffjax.io.images import read_image
from diffjax.io.text import read_text

SAVED = Format("noise record")


def record_paths(image: Path) -> tuple[Path, Path]:
    """Where the record of this image and its map of sigma belong."""
    name = stem(image)
    return image.with_name(f"{name}_raw_noise.json"), image.with_name(f"{name}_raw_sigma.nii.gz")


def record_files(name: str, scan: Scan) -> dict[str, Any]:
    """The record for a scan that is saved under this name, as `save_files` takes it."""
    if (noise := scan.noise) is None:
        return {}
    sigma = np.broadcast_to(noise.sigma, scan.grid).astype(np.float32)
    record, image = record_paths(Path(name))
    entries = {"noise": noise.name, "coils": noise.channels / 2 if noise.name == "ncchi" else None}
    entries |= {"robust": noise.robust, "crc32": _checksum(scan.data, sigma)}
    return {image.name: sigma, record.name: SAVED.header | entries}


def load_record(image: Path | None, data: Float[np.ndarray, "x y z n"]) -> Noise | None:
    """The noise that is recorded beside an image with these values. A bad record only warns."""
    if image is None or not has_record(image):
        return None
    path, sigma_path = record_paths(image)
    try:
        record, sigma = SAVED.checked(path, read_text(path)), read_image(sigma_path).data
        with SAVED.reading(path):
            if sigma.shape != data.shape[:3] or record["crc32"] != _checksum(data, sigma):
                raise InputError(f"{image.name} or {sigma_path.name} has changed since")
            level = sigma if np.ptp(sigma) else sigma.flat[0]
            return named_noise(record["noise"], level, record["coils"], record["robust"])
    except InputError as error:
        warn(
            f"the noise that {path} records is not used: {error}. If the scan was denoised or "
            "resampled, give the raw scan's sigma (--sigma)"
        )
        return None


def has_record(image: Path) -> bool:
    """Whether a record is beside the image. Another program's file of that name is none."""
    with contextlib.suppress(InputError, OSError):
        return SAVED.name in read_text(record_paths(image)[0], only_numbers=True)
    return False


def remove_record(image: Path) -> None:
    """Remove the record of an image that was replaced by one without."""
    for path in record_paths(image) if has_record(image) else ():
        path.unlink(missing_ok=True)


def joined_noise(
    runs: Sequence[Noise | None], volumes: Sequence[int], names: Sequence[str]
) -> Noise | None:
    """One record for runs whose maps are on one grid: the mean variance over their volumes."""
    noises = [noise for noise in runs if noise]
    if not noises:
        return None
    if len(noises) < len(runs) or len({bool(noise.channels) for noise in noises}) > 1:
        warn(
            f"{listing(names)} were not denoised or corrected alike, so their recorded noise is "
            "not used: process them together, or give the raw scans' sigma (--sigma)"
        )
        return None
    shares = np.divide(volumes, sum(volumes))
    levels = [float(np.median(noise.sigma)) for noise in noises]
    if max(levels) > 1.25 * min(levels):
        each = (f"{level:.4g} in {name}" for level, name in zip(levels, names))
        warn(f"the runs differ in sigma ({listing(each)}), and are all given one between those")
    sigma = np.sqrt(sum(share * np.square(noise.sigma) for share, noise in zip(shares, noises)))
    if len({noise.channels for noise in noises}) == 1:
        return noises[0].with_sigma(np.asarray(sigma))
    return NoncentralChi(sigma, float(shares @ [noise.channels / 2 for noise in noises]))


def _checksum(data: Float[np.ndarray, "x y z n"], sigma: Float[np.ndarray, "x y z"]) -> int:
    """Of the values as a NIfTI file holds them, one volume in memory at a time."""
    volumes = (np.ascontiguousarray(one, "<f4") for one in (*data.T, sigma.T))
    return functools.reduce(lambda total, volume: zlib.crc32(volume.data, total), volumes, 0)
