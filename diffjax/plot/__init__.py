"""Pictures on matplotlib, glyph meshes and HTML reports.

Each drawing function takes an optional `ax` and returns the axes that it drew on. What is drawn on
a slice's axes afterwards, such as peaks or streamlines, follows that slice.
"""

from diffjax.plot.charts import bound_matrix, bound_surface, gradients, profile, voxel
from diffjax.plot.glyphs import Glyphs, odf_glyphs, odfs, shape_index, tensor_glyphs, tensors
from diffjax.plot.images import colour_fa, mosaic, slice
from diffjax.plot.lines import peaks, streamlines
from diffjax.plot.reports import report
from diffjax.plot.substrates import substrate

__all__ = [
    "Glyphs",
    "bound_matrix",
    "bound_surface",
    "colour_fa",
    "gradients",
    "mosaic",
    "odf_glyphs",
    "odfs",
    "peaks",
    "profile",
    "report",
    "shape_index",
    "slice",
    "streamlines",
    "substrate",
    "tensor_glyphs",
    "tensors",
    "voxel",
]
