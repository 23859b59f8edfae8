"""A large picture as a pyramid of tiles, with a page to browse it."""

from pathlib import Path

import numpy as np
from jaxtyping import UInt8
from PIL import Image

from diffjax.io import Output

TILE = 512

_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>diffjax glyphs</title>
<style>
body { margin: 0; background: #000; color: #fff; font-family: sans-serif }
header { position: fixed; top: 0; left: 0; z-index: 1; padding: .5em; background: #000a }
main { position: relative } main img { position: absolute }
</style>
<header>Zoom <input type="range" min="0" max="@top" value="0"> @sides</header><main></main>
<script>
const sizes = @sizes, main = document.querySelector("main"), zoom = document.querySelector("input");
function show() {
  const level = sizes.length - 1 - zoom.value, [width, height] = sizes[level];
  const x = (scrollX + innerWidth / 2) / (main.offsetWidth || 1);
  const y = (scrollY + innerHeight / 2) / (main.offsetHeight || 1);
  main.replaceChildren();
  main.style.cssText = `width: ${width}px; height: ${height}px`;
  for (let top = 0; top < height; top += @tile) for (let left = 0; left < width; left += @tile) {
    const tile = main.appendChild(new Image());
    tile.loading = "lazy";
    tile.style.cssText = `left: ${left}px; top: ${top}px`;
    tile.src = `tile_${level}_${top / @tile}_${left / @tile}.png`;
  }
  scrollTo(x * width - innerWidth / 2, y * height - innerHeight / 2);
}
zoom.oninput = show;
show();
</script></html>
"""


def save_pyramid(
    picture: UInt8[np.ndarray, "height width 4"], sides: str, folder: Path, force: bool
) -> list[Path]:
    """Write tile_LEVEL_ROW_COLUMN.png on black, where level 0 is whole and each next is halved."""
    rgba = Image.fromarray(picture)
    levels = [Image.new("RGB", rgba.size)]
    levels[0].paste(rgba, mask=rgba)
    while max(levels[-1].size) > TILE:
        levels.append(levels[-1].reduce(2))
    boxes = {
        f"tile_{number}_{top // TILE}_{left // TILE}.png": (
            level,
            (left, top, min(left + TILE, level.width), min(top + TILE, level.height)),
        )
        for number, level in enumerate(levels)
        for top in range(0, level.height, TILE)
        for left in range(0, level.width, TILE)
    }
    page = _PAGE
    for name, value in {
        "top": len(levels) - 1,
        "sides": f"{sides[0]} is on the left, {sides[3]} at the top",
        "sizes": [list(level.size) for level in levels],
        "tile": TILE,
    }.items():
        page = page.replace(f"@{name}", str(value))
    with Output(folder, [*boxes, "index.html"], force) as output:
        for name, (level, box) in boxes.items():
            level.crop(box).save(output.path(name), compress_level=3)
        output.text("index.html", page)
    return output.paths
