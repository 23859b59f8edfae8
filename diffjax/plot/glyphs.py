"""A slice of tensor or ODF glyphs: on axes, as a mesh, or as a large tiled image."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8
from matplotlib.axes import Axes

from diffjax import io, odf
from diffjax.core.errors import InputError, dims
from diffjax.core.execution import cpu_count
from diffjax.core.maths import harmonics
from diffjax.core.maths.sphere import hemisphere
from diffjax.core.maths.tensor import from_six
from diffjax.io.files import PathLike, is_path
from diffjax.io.image import is_placed
from diffjax.io.meshes import write_ply
from diffjax.plot import canvas, raster, sources
from diffjax.plot.shapes import HarmonicShapes, Shapes, Superquadrics
from diffjax.plot.shapes import shape_index as shape_index
from diffjax.plot.sources import Layer
from diffjax.plot.tiles import save_pyramid
from diffjax.plot.views import Plane, View, bounding_box, shown_on

_SHEET = 2000  # The default width of a picture, in pixels.
_LARGEST = 2**29  # The most pixels in a picture.
_BLOCK = 2**21  # The most radii that are evaluated at once.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Glyphs:
    """One glyph in each chosen voxel of a slice; see `tensor_glyphs` and `odf_glyphs`."""

    _shapes: Shapes
    _view: View
    _present: Bool[np.ndarray, "row column"]

    def __len__(self) -> int:
        return int(self._present.sum())

    def __repr__(self) -> str:
        return f"Glyphs({len(self):,} in {self._view.plane} slice {self._view.index})"

    def image(self, pixels: int | None = None) -> UInt8[np.ndarray, "height width 4"]:
        """The RGBA picture of the box that holds the glyphs, top row first.

        Args:
            pixels: Across one glyph; by default 12 to 96, for a picture about 2,000 wide.
        """
        present = self._present[bounding_box(self._present)]
        pixels = int(np.clip(_SHEET // max(present.shape), 12, 96)) if pixels is None else pixels
        spacing = self._view.spacing[:2]
        width, height = np.rint(pixels * spacing / spacing.min()).astype(int).tolist()
        if pixels < 4 or present.size * width * height > _LARGEST:
            raise InputError(f"{pixels} pixels a glyph is under 4, or too many for this slice")
        rays = raster.Rays.of(height, width)
        directions = rays.directions.reshape(-1, 3) @ self._view.frame
        sheet = np.zeros((len(present), height, present.shape[1], width, 4), np.uint8)
        rows, columns = np.nonzero(present)
        step, colors = max(_BLOCK // len(directions), 1), self._shapes.colors

        def fill(start: int) -> None:
            part = slice(start, start + step)
            radii = self._shapes.radii(directions, part).reshape(*rays.directions.shape[:2], -1)
            own = None if colors is None else colors[part]
            sheet[rows[part], :, columns[part]] = raster.render(radii, own, rays, self._view.frame)

        with ThreadPoolExecutor(cpu_count()) as pool:
            list(pool.map(fill, range(0, len(rows), step)))
        return sheet.reshape(len(present) * height, -1, 4)[::-1]

    def draw(self, ax: Axes | None = None, *, pixels: int | None = None) -> Axes:
        """Draw over what is on the axes, and zoom to the glyphs."""
        picture, extent = self.image(pixels), self._view.extent(bounding_box(self._present))
        ax = canvas.axes(ax, (7, 7))
        shown_on(ax)
        ax.imshow(picture, extent=extent, zorder=2)
        self._view.dress(ax, extent)
        return ax

    def mesh(
        self, vertices: int = 400
    ) -> tuple[
        Float[np.ndarray, "point 3"], Int[np.ndarray, "face 3"], Float[np.ndarray, "point 3"]
    ]:
        """Points in world mm, triangles that face outwards, and the points' colours from 0 to 1.

        Args:
            vertices: Of each glyph.
        """
        from scipy.spatial import ConvexHull

        if vertices < 12:
            raise InputError(f"a glyph takes at least 12 vertices, not {vertices}")
        half = hemisphere(vertices // 2)
        sphere = np.concatenate([half, -half])
        faces = ConvexHull(sphere).simplices
        faces = np.where((np.linalg.det(sphere[faces]) > 0)[:, None], faces, faces[:, ::-1])
        radii = self._shapes.radii(sphere, slice(None)).T * self._view.spacing[:2].min() / 2
        points = self._view.points()[self._present][:, None] + radii[..., None] * sphere
        own = self._shapes.colors
        colors = np.broadcast_to(np.abs(sphere) if own is None else own[:, None], points.shape)
        faces = faces + len(sphere) * np.arange(len(self))[:, None, None]
        return points.reshape(-1, 3), faces.reshape(-1, 3), colors.reshape(-1, 3)

    def save_mesh(self, path: PathLike, *, vertices: int = 400, force: bool = False) -> Path:
        """Write `mesh` as a binary PLY file with coloured vertices."""
        path = Path(path)
        if path.suffix.lower() != ".ply":
            raise InputError(f"{path} must end in .ply")
        with io.Output(path.parent, [path.name], force) as output:
            write_ply(output.path(path.name), *self.mesh(vertices))
        return path

    def save_tiles(self, folder: PathLike, *, pixels: int = 64, force: bool = False) -> list[Path]:
        """Write `image` as a pyramid of PNG tiles, with an index.html that pans and zooms."""
        io.Output(Path(folder), ["index.html"], force)
        return save_pyramid(self.image(pixels), self._view.sides, Path(folder), force)


def tensor_glyphs(
    source: Any,
    name: str = "tensor",
    *,
    shape: Literal["superquadric", "ellipsoid"] = "superquadric",
    view: Plane | None = None,
    index: int | None = None,
    mask: Any = None,
    region: Any = None,
    affine: Any = None,
    radiological: bool | None = None,
    over: Axes | None = None,
) -> Glyphs:
    """Tensors with semi-axes in proportion to their eigenvalues, coloured by the main axis.

    Args:
        source: A fit; or tensors in world RAS+, as 3x3 or xx yy zz xy xz yz, in a file or an array.
        mask, region: Draw only these voxels, or those of a box such as `np.s_[30:50, 40:60]`.
        over: Axes whose slice to follow. The other arguments are those of `slice`.
    """
    array = source[0] if is_placed(source) else source
    is_square = isinstance(array, np.ndarray) and array.shape[-2:] == (3, 3)
    image = sources.volume(source, name, affine, 2 if is_square else 1)
    if image.data.shape[3:] not in ((6,), (3, 3)):
        raise InputError(f"tensors have 3x3 or 6 values in a voxel, not {dims(image.data.shape)}")
    place, present, values = _chosen(image, view, index, mask, region, radiological, over)
    return Glyphs(
        Superquadrics.of(values if values.ndim == 3 else np.asarray(from_six(values)), shape),
        place,
        present,
    )


def odf_glyphs(
    source: Any,
    name: str | None = None,
    *,
    color: Literal["direction", "peak", "shape", "r2"] = "direction",
    scale: Literal["each", "global", "mass", "minmax"] | None = None,
    lmax: int | None = None,
    view: Plane | None = None,
    index: int | None = None,
    mask: Any = None,
    region: Any = None,
    affine: Any = None,
    radiological: bool | None = None,
    over: Axes | None = None,
) -> Glyphs:
    """Functions on the sphere, as surfaces with the function for a radius.

    Args:
        source: An `Odf` or its folder; a fit with a map "fod"; or harmonics in MRtrix's basis, in a
            file or an array.
        color: Each point by its "direction"; or each glyph by its "peak", or by `shape_index`,
            either its invariant form ("shape") or Shattuck's ("r2").
        scale: "each" glyph fills its voxel; "global" keeps their relative sizes; "mass" first gives
            each unit mass; "minmax" takes away each one's least value. By default "global" for a
            deconvolution or a file, and otherwise "each".
        lmax: Leave out higher degrees. The other arguments are those of `tensor_glyphs`.
    """
    source = sources.opened(source)
    is_odf = isinstance(source, odf.Odf)
    image = sources.volume(source, name or ("sh" if is_odf else "fod"), affine, 1)
    if image.data.ndim != 4:
        raise InputError(f"harmonics lie along a fourth axis, and this is {dims(image.data.shape)}")
    highest = harmonics.lmax_of(image.data.shape[-1])
    if lmax is not None and lmax not in range(0, highest + 1, 2):
        raise InputError(f"lmax must be even and at most {highest}, not {lmax}")
    place, present, sh = _chosen(image, view, index, mask, region, radiological, over)
    sh = sh[:, : len(harmonics.orders(highest if lmax is None else lmax)[0])]
    has_amplitude = source.responses if is_odf else is_path(source)
    shapes = HarmonicShapes.of(sh, color, scale or ("global" if has_amplitude else "each"))
    return Glyphs(shapes, place, present)


def tensors(
    source: Any, *, ax: Axes | None = None, pixels: int | None = None, **options: Any
) -> Axes:
    """Draw `tensor_glyphs`, whose options these are."""
    return tensor_glyphs(source, over=ax, **options).draw(ax, pixels=pixels)


def odfs(source: Any, *, ax: Axes | None = None, pixels: int | None = None, **options: Any) -> Axes:
    """Draw `odf_glyphs`, whose options these are."""
    return odf_glyphs(source, over=ax, **options).draw(ax, pixels=pixels)


def _chosen(
    image: Layer, plane: Any, index: Any, mask: Any, region: Any, radiological: Any, over: Any
) -> tuple[View, np.ndarray, np.ndarray]:
    """The slice, the voxels of it to draw, and their values."""
    image = sources.restricted(image, mask, region)
    view = View.of(image, plane, index, radiological, over)
    values = view.cut(image.data)
    flat = values.reshape(*values.shape[:2], -1)
    present = view.cut(image.mask) & np.isfinite(flat).all(axis=-1) & flat.any(axis=-1)
    if not present.any():
        raise InputError(f"{view.plane} slice {view.index} has no voxel to draw")
    return view, present, values[present].astype(np.float32)
