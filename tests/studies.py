"""Small studies on disk."""

import hashlib

import numpy as np
from truth import ONE_SHELL, magnitude, tensor_signal

import diffjax as dj

AFFINE = np.diag([-2.0, 2, 2, 1])


def small_scan(seed, sigma=20):
    """A block of fibres along x."""
    clean = 500 * tensor_signal(np.diag([1.7e-3, 3e-4, 3e-4])[None], ONE_SHELL)
    data = magnitude(np.broadcast_to(clean, (12, 8, 4, len(ONE_SHELL))), sigma, seed)
    return dj.Scan(data.astype(np.float32), ONE_SHELL, AFFINE)


def bids(root, scans):
    """A folder with these scans by name, and one table at its top."""
    for name, scan in scans.items():
        folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
        for path in dj.io.save_scan(scan, root.joinpath(*folders, "dwi", f"{name}_dwi.nii.gz"))[1:]:
            path.replace(root / f"dwi{path.suffix}")
    return root


def published(folder):
    """The hash of each file but the logs and the hidden ones."""
    files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    kept = (path for path in files if path.parts[0] not in ("logs", ".diffjax"))
    return {str(path): hashlib.sha256((folder / path).read_bytes()).hexdigest() for path in kept}
