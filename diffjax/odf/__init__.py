"""Orientation functions and their peaks."""

from collections.abc import Callable

from diffjax.io.responses import Response, load_response
from diffjax.odf.deconvolution import csd, msmt_csd
from diffjax.odf.peaks import find_peaks
from diffjax.odf.result import Odf, load

METHODS: dict[str, Callable[..., Odf]] = {"csd": csd, "msmt-csd": msmt_csd}
"""Each method by its name on the command line."""

__all__ = ["METHODS", "Odf", "Response", "csd", "find_peaks", "load", "load_response", "msmt_csd"]
