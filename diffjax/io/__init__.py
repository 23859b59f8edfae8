"""Files in and out: the only code that knows a format or converts a frame.

Start with scans.py, which loads a scan. inputs.py is how every function takes an image or a mask,
and folders.py how every result is saved. Most other files are one format each.
"""

from diffjax.io.dialects import load_sh, load_tensors, save_sh, save_tensors
from diffjax.io.dipy import from_dipy, to_dipy
from diffjax.io.folders import save_files
from diffjax.io.gradients import load_table, save_table
from diffjax.io.images import load_image, read_image
from diffjax.io.output import Output, provenance, to_nibabel, write_image
from diffjax.io.scans import load, load_map, save_image, save_scan
from diffjax.io.settle import TableOptions
from diffjax.io.streamlines import (
    StreamlineWriter,
    iter_streamlines,
    load_streamlines,
    save_streamlines,
)

__all__ = [
    "Output",
    "StreamlineWriter",
    "TableOptions",
    "from_dipy",
    "iter_streamlines",
    "load",
    "load_image",
    "load_map",
    "load_sh",
    "load_streamlines",
    "load_table",
    "load_tensors",
    "provenance",
    "read_image",
    "save_files",
    "save_image",
    "save_scan",
    "save_sh",
    "save_streamlines",
    "save_table",
    "save_tensors",
    "to_dipy",
    "to_nibabel",
    "write_image",
]
