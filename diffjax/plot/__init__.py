"""Pictures on matplotlib, glyph meshes and HTML reports.

Each drawing function takes an optional `ax` and returns the axes that it drew on. What is drawn on
a slice's axes afterwards, such as peaks or streamlines, follows that slice.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from diffjax.plot.charts import bound_matrix, bound_surface, gradients, profile, voxel
    from diffjax.plot.glyphs import Glyphs, odf_glyphs, odfs, shape_index, tensor_glyphs, tensors
    from diffjax.plot.images import colour_fa, mosaic, slice
    from diffjax.plot.lines import peaks, streamlines
    from diffjax.plot.reports import report
    from diffjax.plot.substrates import substrate

# Imported on first use: all but the report need matplotlib, which takes half a second.
_HOMES = {
    "charts": ("bound_matrix", "bound_surface", "gradients", "profile", "voxel"),
    "glyphs": ("Glyphs", "odf_glyphs", "odfs", "shape_index", "tensor_glyphs", "tensors"),
    "images": ("colour_fa", "mosaic", "slice"),
    "lines": ("peaks", "streamlines"),
    "reports": ("report",),
    "substrates": ("substrate",),
}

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


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
