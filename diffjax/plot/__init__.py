"""Pictures on matplotlib, glyph meshes and HTML reports.

Each drawing function takes an optional `ax` and returns the axes that it drew on. What is drawn on
a slice's axes afterwards, such as peaks or streamlines, follows that slice. Start with
images.py, or with reports.py for what a report holds.
"""

from typing import TYPE_CHECKING

from diffjax import _lazy

if TYPE_CHECKING:
    from diffjax.plot.charts import bound_matrix as bound_matrix
    from diffjax.plot.charts import bound_surface as bound_surface
    from diffjax.plot.charts import gradients as gradients
    from diffjax.plot.charts import profile as profile
    from diffjax.plot.charts import voxel as voxel
    from diffjax.plot.glyphs import Glyphs as Glyphs
    from diffjax.plot.glyphs import odf_glyphs as odf_glyphs
    from diffjax.plot.glyphs import odfs as odfs
    from diffjax.plot.glyphs import shape_index as shape_index
    from diffjax.plot.glyphs import tensor_glyphs as tensor_glyphs
    from diffjax.plot.glyphs import tensors as tensors
    from diffjax.plot.images import colour_fa as colour_fa
    from diffjax.plot.images import mosaic as mosaic
    from diffjax.plot.images import slice as slice
    from diffjax.plot.lines import peaks as peaks
    from diffjax.plot.lines import streamlines as streamlines
    from diffjax.plot.reports import report as report
    from diffjax.plot.substrates import substrate as substrate

# Imported on first use: all but the report need matplotlib, which takes half a second.
_NAMES = {
    "charts": "bound_matrix bound_surface gradients profile voxel",
    "glyphs": "Glyphs odf_glyphs odfs shape_index tensor_glyphs tensors",
    "images": "colour_fa mosaic slice",
    "lines": "peaks streamlines",
    "reports": "report",
    "substrates": "substrate",
}
__getattr__, __dir__, __all__ = _lazy.lazy(__name__, _NAMES)
