"""Telling tensors, peaks and FODs apart, which no header does."""

import numpy as np

from diffjax.core.errors import InputError, dims
from diffjax.io.files import option

KINDS = ("tensor", "peaks", "fod")
_SERIES = [(lmax + 1) * (lmax + 2) // 2 for lmax in range(2, 22, 2)]


def kind_of(data: np.ndarray, name: str, given: str | None) -> str:
    """The kind that was given, if the shape allows it, or else the one that the values show."""
    tail = data.shape[3:]
    fits = {
        "tensor": tail in ((6,), (3, 3)),
        "peaks": (len(tail) == 1 and tail[0] % 3 == 0) or tail[1:] == (3,),
        "fod": len(tail) == 1 and tail[0] in _SERIES,
    }
    if not (fits[given] if given else any(fits.values())):
        raise InputError(
            f"{name} is {dims(data.shape)}, but tensors have 6 volumes, peaks 3 for each, and an "
            "FOD 6, 15, 28, 45, ..."
        )
    if given:
        return given
    rows = np.nan_to_num(data[data.any(axis=tuple(range(3, data.ndim)))], posinf=0, neginf=0)
    rows = rows.reshape(len(rows), int(np.prod(tail))).astype(np.float64)
    rows = rows[rows.any(axis=1)][:: len(rows) // 20_000 + 1]
    if not len(rows):
        raise InputError(f"{name} has no voxel with a direction")
    if len(tail) == 1 and tail[0] > 9 and np.mean(rows > 0) > 0.9:
        raise InputError(f"{name} looks like a scan: run diffjax fit or diffjax odf on it first")
    if tail == (3, 3):
        return (
            "tensor" if np.allclose(rows[:, [1, 2, 5]], rows[:, [3, 6, 7]], 1e-3, 1e-9) else "peaks"
        )

    def positive(*volumes: int) -> bool:
        return np.mean((rows[:, volumes] > 0).all(axis=1)) > 0.8

    if fits["tensor"] and positive(0, 1, 2):
        return "tensor"
    if fits["tensor"] and (positive(0, 3, 5) or positive(0, 2, 5)):
        raise InputError(
            f"{name} looks like tensors in the order of FSL, DIPY or ITK, and MRtrix's is needed: "
            f"use diffjax convert, or say what it is with {option('kind', *KINDS)}"
        )
    if not fits["fod"] or not fits["peaks"]:
        return "fod" if fits["fod"] else "peaks"
    lengths = np.linalg.norm(rows.reshape(len(rows), -1, 3), axis=2)
    falling = np.mean((np.diff(lengths) <= 1e-5 * lengths[:, :1]).all(axis=1)) > 0.9
    if falling and (not positive(0) or np.mean(lengths[:, -1] == 0) > 0.1):
        return "peaks"
    if positive(0) and not falling:
        return "fod"
    raise InputError(f"cannot tell what {name} holds: say so with {option('kind', *KINDS)}")
