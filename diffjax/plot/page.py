"""One self-contained HTML page. All text is escaped here, and nowhere else."""

import base64
import hashlib
import html
import io
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from diffjax.plot import colors
from diffjax.plot.sources import Layer
from diffjax.plot.views import View, cropped_slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SLICES, _MOST_PIXELS = 48, 192

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 74em; margin: 1.5em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
th, td { text-align: left; padding: .1em 1.2em .1em 0; vertical-align: top }
td, li, h1 { overflow-wrap: anywhere } td:first-child { min-width: 4em }
pre { overflow-x: auto } img { max-width: 100% }
.warnings { background: #fff4d6; border-left: 4px solid #e0a000; padding: .6em 2em }
.slider { position: sticky; top: 0; z-index: 1; background: #fff; padding: .4em 0 }
.slider input { width: 50%; vertical-align: middle }
.maps { display: grid; grid-template-columns: repeat(auto-fill, minmax(200px, 1fr)); gap: 1em }
figure { margin: 0 } figcaption, .ends { display: flex; justify-content: space-between }
.map { position: relative; overflow: hidden; background: #000 }
.map img { position: absolute; width: 100%; height: calc(var(--count) * 100%);
  top: calc(var(--slice) * -100%); image-rendering: pixelated }
.map b { position: absolute; top: 45%; color: #fff; text-shadow: 0 0 3px #000; margin: 0 .2em }
.map b + b { right: 0 }
.bar { display: block; width: 100%; height: 8px; margin-top: 3px } .ends { font-size: 85% }
"""
_SCRIPT = """
const slider = document.getElementById("slice");
if (slider) (slider.oninput = () => {
  document.body.style.setProperty("--slice", slider.value);
  document.getElementById("index").textContent = slider.dataset.indices.split(",")[slider.value];
})();
"""


def _text(value: Any) -> str:
    # A file's name may hold bytes that are no text.
    return html.escape(str(value).encode(errors="replace").decode())


def _embedded(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def png_source(pixels: np.ndarray, palette: np.ndarray | None = None) -> str:
    """A picture as the address that holds it."""
    image, png = Image.fromarray(np.ascontiguousarray(pixels)), io.BytesIO()
    if palette is not None:
        image.putpalette(palette.tobytes())
    image.save(png, "png", compress_level=1)
    return _embedded(png)


class Page:
    """Built from the top down."""

    def __init__(self, title: str) -> None:
        self._title, self._parts = title, [f"<h1>{_text(title)}</h1>"]
        self._slices: tuple[View, list[int]] | None = None

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{_text(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{_text(text)}</p>")

    def verbatim(self, text: str) -> None:
        self._parts.append(f"<pre>{_text(text)}</pre>")

    def bullets(self, items: Iterable[str], warn: bool = False) -> None:
        if lines := "".join(f"<li>{_text(item)}</li>" for item in items):
            kind = ' class="warnings"' if warn else ""
            self._parts.append(f"<ul{kind}>{lines}</ul>")

    def add(self, other: "Page") -> None:
        """All that another page has under its title, with its slider."""
        self._parts += other._parts[1:]
        self._slices = other._slices

    def table(self, rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> None:
        def line(cells: Sequence[Any], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line(row, "td") for row in rows)
        self._parts.append(f"<table>{line(header, 'th') if header else ''}{body}</table>")

    def chart(self, draw: Callable[["Axes"], Any], alt: str, size: tuple[float, float]) -> None:
        """A matplotlib picture, made without pyplot so that the user's figures are untouched."""
        from matplotlib.figure import Figure

        figure, png = Figure(size, layout="constrained"), io.BytesIO()
        draw(figure.add_subplot())
        figure.savefig(png, format="png", dpi=110, pil_kwargs={"compress_level": 3})
        self._parts.append(f'<img alt="{_text(alt)}" src="{_embedded(png)}">')

    def drawing(self, svg: str, alt: str) -> None:
        """An SVG picture. As an image, it can run no script."""
        source = "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
        self._parts.append(f'<img alt="{_text(alt)}" src="{source}">')

    def maps(self, images: Iterable[Layer]) -> None:
        """Maps on one grid, which all follow one slider."""
        figures = "".join(self._map(image) for image in images)
        self._parts.append(f'<div class="maps">{figures}</div>')

    def _slider(self, image: Layer) -> tuple[View, list[int]]:
        if self._slices is None:
            view = View.of(image)
            indices = view.spread(image.mask, _MOST_SLICES)
            self._slices, last = (view, indices), len(indices) - 1
            self._parts.append(
                f'<div class="slider"><input id="slice" type="range" aria-label="slice" '
                f'max="{last}" value="{last // 2}" data-indices="{",".join(map(str, indices))}"> '
                f'{view.plane} slice <span id="index"></span></div>'
            )
        return self._slices

    def _map(self, image: Layer) -> str:
        view, indices = self._slider(image)
        tiles = cropped_slices(image.data, image.mask, view, indices).astype(np.float32)
        inside = cropped_slices(image.mask, image.mask, view, indices)
        width, height = view.spacing[:2] * tiles.shape[2:0:-1]
        step = -(-max(inside.shape[1:]) // _MOST_PIXELS)
        tiles, inside = (np.concatenate(a[:, ::-step, ::step]) for a in (tiles, inside))
        if tiles.ndim == 3:
            source = png_source((255 * np.clip(np.nan_to_num(tiles), 0, 1)).astype(np.uint8))
            scale = '<div class="ends">red L-R, green A-P, blue S-I</div>'
        else:
            low, high = colors.color_limits(tiles[inside], image.name)
            if image.name in ("status", "n_fibres"):
                high = max(float(tiles.max()), 1)
            is_status = image.name == "status"
            palette = colors.palette("magma" if is_status else colors.scale_of(image.name, low))
            source = png_source(np.where(inside, colors.levels_of(tiles, low, high), 255), palette)
            scale = (
                f'<img class="bar" alt="" src="{png_source(palette[None, :254])}">'
                f'<div class="ends"><span>{low:.3g}</span><span>{high:.3g}</span></div>'
            )
        return (
            f"<figure><figcaption><b>{_text(image.name)}</b>{_text(image.unit)}</figcaption>"
            f'<div class="map" style="aspect-ratio: {width / height:.4f}; --count: {len(indices)}">'
            f'<img alt="{_text(image.name)}" src="{source}">'
            f"<b>{view.sides[0]}</b><b>{view.sides[1]}</b></div>{scale}</figure>"
        )

    def html(self) -> str:
        # The page may load nothing, and run nothing but its own slider.
        digest = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
        policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        policy += f"script-src 'sha256-{digest}'"
        middle = (len(self._slices[1]) - 1) // 2 if self._slices else 0
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{_text(self._title)}</title><style>{_STYLE}</style></head>\n"
            f'<body style="--slice: {middle}">\n' + "\n".join(self._parts) + "\n"
            f"<script>{_SCRIPT}</script></body></html>\n"
        )
