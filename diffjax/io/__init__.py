"""Files in and out: the only code that knows a format or converts a frame."""

from diffjax.io.nifti import read_image, write_image
from diffjax.io.output import Output, provenance
from diffjax.io.scans import load, load_map, save_scan

__all__ = ["Output", "load", "load_map", "provenance", "read_image", "save_scan", "write_image"]
