"""The largest maxima of orientation functions, for whole brains."""

import functools

import numpy as np
from jaxtyping import Float

from diffjax.core.checks import check_whole
from diffjax.core.errors import InputError
from diffjax.core.execution import run_blocks, tile_width
from diffjax.core.grid import Grid
from diffjax.core.maths import harmonics
from diffjax.core.maths.numerics import float_dtype, floats
from diffjax.core.maths.sphere import hemisphere
from diffjax.io.images import is_image
from diffjax.io.inputs import ImageLike, home_of, mask_on, unpack
from diffjax.odf.peak_search import MOST_AXES, PeakSearch, peak_kernel
from diffjax.odf.polynomials import as_series, multiplicities, raised, sh_to_tensor, tensor_powers

_MOST_PEAKS = 12


def find_peaks(
    sh: Float[np.ndarray, "*grid size"] | ImageLike,
    *,
    mask: ImageLike = None,
    count: int = 3,
    threshold: float = 0.1,
    separation: float = 15.0,
    progress: bool = True,
) -> Float[np.ndarray, "*grid count 3"]:
    """Each voxel's maxima, largest first, as vectors as long as the function is there.

    Absent peaks are zero. Maxima on a grid of 10·lmax² axes are refined by Newton's method, so one
    that barely rises from a slope can be missed; `stationary_points` finds them all.

    Args:
        count: The most peaks in a voxel.
        threshold: The least height as a share of the largest, both taken above the function's
            minimum if that is positive.
        separation: In degrees. A peak nearer than this to a larger one is dropped.
    """
    sh, affine = unpack(sh, "the ODF") if is_image(sh) else (sh, None)
    sh, lmax = as_series(sh)
    check_peak_options(count, threshold, separation)
    home = home_of(sh.shape[:-1], affine)
    mask = np.asarray(sh.any(axis=-1) if mask is None else mask_on(mask, home))
    if lmax == 0 or not mask.any():
        return np.zeros((*mask.shape, count, 3), float_dtype())
    grid, tables = Grid.of(sh, mask), _tables(lmax)
    # Candidates that climb to the same peak end up to a few hundredths of a degree apart.
    nearest = np.cos(np.radians(max(separation, 1)))
    width = tile_width(len(tables[1]) // 3)
    search = PeakSearch(*tables, floats(threshold), floats(nearest), lmax, int(count), width)
    label = "Finding peaks" if progress else None
    return grid.image(run_blocks(peak_kernel, search, grid.rows(sh), label=label))


def check_peak_options(count: int = 3, threshold: float = 0.1, separation: float = 15.0) -> None:
    check_whole("the number of peaks", count, 1, _MOST_PEAKS)
    if not 0 <= threshold <= 1:
        raise InputError(f"the peak threshold is a share from 0 to 1, not {threshold}")
    if not 0 <= separation < 90:
        raise InputError(f"the separation of peaks is from 0 to 90 degrees, not {separation}")


@functools.cache
def _tables(lmax: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    axes = hemisphere(int(np.clip(10 * lmax**2, 300, MOST_AXES)))
    closeness = np.abs(axes @ axes.T) - np.eye(len(axes))
    neighbours = np.argpartition(-closeness, 6, axis=1)[:, :6].T.astype(np.int32)
    elements = sh_to_tensor(lmax)[raised(lmax - 2, tensor_powers(2)).T, 1:]
    hessian = lmax * (lmax - 1) * multiplicities(lmax - 2)[:, None, None] * elements
    basis = harmonics.basis(axes, lmax)[:, 1:]
    return axes.T, basis, neighbours, hessian.reshape(-1, basis.shape[1])
