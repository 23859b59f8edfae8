"""Denoising by the method's name, or by the method that suits the data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from diffjax.core.checks import choose
from diffjax.core.options import check_takes
from diffjax.imaging.filters import lmmse, median
from diffjax.imaging.nonlocal_means import nlm
from diffjax.imaging.pca import mppca
from diffjax.imaging.series import Series

DENOISERS: dict[str, Callable[..., Any]] = {f.__name__: f for f in (mppca, nlm, lmmse, median)}


def denoise(
    data: Any, method: str | None = None, **options: Any
) -> tuple[Any, Float[np.ndarray, "*grid"] | None]:
    """Denoise a scan, an image or an array. Returns the result and MP-PCA's sigma, or else None.

    Args:
        method: "mppca", "nlm", "lmmse" or "median". By default MP-PCA, or non-local means if there
            are under 12 volumes. An option that only one of those two has chooses that one.
        options: Those of the function of that name.
    """
    if method is None:
        own = options.keys() - {"mask", "progress"}
        use_pca = own & {"extent", "stride"} if own else Series.of(data).data.shape[3] >= 12
        method = "mppca" if use_pca else "nlm"
    choose("method", method, DENOISERS)
    check_takes(DENOISERS[method], options, f"the method {method}")
    result = DENOISERS[method](data, **options)
    return result if method == "mppca" else (result, None)
