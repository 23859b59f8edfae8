"""Orientation functions and their peaks, with a file for each method.

Start with qball.py, the simplest. job.py has what all methods share, and result.py their result.
"""

from collections.abc import Callable

from diffjax.io.responses import Response, load_response
from diffjax.models.polar_fourier import PolarFourier
from diffjax.odf.bigaussian import bigaussian
from diffjax.odf.cfari import cfari, dictionary_axes
from diffjax.odf.csd import csd, msmt_csd
from diffjax.odf.pas import pas
from diffjax.odf.peaks import find_peaks
from diffjax.odf.polynomials import (
    from_homogeneous,
    from_traceless,
    tensor_powers,
    to_homogeneous,
    to_traceless,
)
from diffjax.odf.qball import adc_sh, csa, qball, signal_sh
from diffjax.odf.result import Odf, load, load_odf
from diffjax.odf.series import amplitudes, gfa, rotate, smooth
from diffjax.odf.spf import spf
from diffjax.odf.stationary import Kind, Stationary, stationary_points
from diffjax.odf.tdf import exponential_isotropy, tdf
from diffjax.odf.wavelets import wavelet_bands, wavelets

METHODS: dict[str, Callable[..., Odf]] = {
    "csd": csd,
    "msmt-csd": msmt_csd,
    "qball": qball,
    "csa": csa,
    "spf": spf,
    "tdf": tdf,
    "pas": pas,
    "cfari": cfari,
    "wavelets": wavelets,
    "bigaussian": bigaussian,
    "signal": signal_sh,
    "adc": adc_sh,
}
"""Each method by its name on the command line."""

__all__ = [
    "METHODS",
    "Kind",
    "Odf",
    "PolarFourier",
    "Response",
    "Stationary",
    "adc_sh",
    "amplitudes",
    "bigaussian",
    "cfari",
    "csa",
    "csd",
    "dictionary_axes",
    "exponential_isotropy",
    "find_peaks",
    "from_homogeneous",
    "from_traceless",
    "gfa",
    "load",
    "load_odf",
    "load_response",
    "msmt_csd",
    "pas",
    "qball",
    "rotate",
    "signal_sh",
    "smooth",
    "spf",
    "stationary_points",
    "tdf",
    "tensor_powers",
    "to_homogeneous",
    "to_traceless",
    "wavelet_bands",
    "wavelets",
]
