"""A fit's residuals in words, and as an SVG chart: matplotlib would take longer than the fit."""

from collections.abc import Iterator

import numpy as np

from diffjax.core.errors import listing
from diffjax.plot import colors
from diffjax.plot.page import png_source
from diffjax.solvers.results.residuals import Residuals
from diffjax.solvers.results.saving import Outliers

# In pixels: both panels' left and width, and each one's top and height.
_LEFT, _WIDTH, _UPPER, _LOWER = 60, 900, (10, 90), (115, 290)


def odd_parts(residuals: Residuals, left_out: Outliers | None) -> list[str]:
    """Warnings of the volumes and slices that stand out from their shell."""
    full, odd, spots = np.flatnonzero(residuals.voxels >= 50), [], []
    for volumes in (shell for shell in residuals.shells if len(shell) >= 6 and len(full)):
        parts = np.nan_to_num(residuals.rms[full][:, volumes])
        # A volume is judged by its median slice, so that one bad slice is named as such.
        whole = np.median(parts, axis=0)
        is_odd = whole > max(1.6 * np.median(whole), 1.5)
        odd += volumes[is_odd].tolist()
        usual = np.maximum(np.median(parts, axis=1, keepdims=True), 1)
        for row, column in np.argwhere((parts > 2.5 * usual) & ~is_odd):
            spots.append(f"slice {full[row]} of volume {volumes[column]}")
    remedy = "their worst samples were left out" if left_out else "--outliers leaves out the worst"
    return [
        f"These {kind} fit much worse than the rest: {listing(which)}. Look for motion or lost "
        f"signal; {remedy}."
        for kind, which in (("volumes (from 0)", sorted(odd)), ("slices", spots))
        if which
    ]


def residual_chart(residuals: Residuals) -> str:
    """A dot for each volume over all slices, and beneath it a cell for each slice."""
    (slices, count), whole = residuals.rms.shape, residuals.by_volume
    top, highest = max(2.0, 2 * float(np.nanmedian(whole))), max(1.1 * float(np.nanmax(whole)), 1)
    palette, bar = colors.palette("magma"), _LEFT + _WIDTH + 15
    palette[254] = 230  # no sample

    def x(volume: float) -> float:
        return _LEFT + _WIDTH * (volume + 0.5) / count

    def y(panel: tuple[int, int], share: float) -> float:
        return panel[0] + panel[1] * (1 - share)

    parts = [
        f'<rect x="{_LEFT}" y="{_UPPER[0]}" width="{_WIDTH}" height="{_UPPER[1]}" fill="#f3f3f3"/>',
        _picture(png_source(colors.levels_of(residuals.rms, 0, top)[::-1], palette), _LEFT, _WIDTH),
        _picture(png_source(palette[253::-1, None]), bar, 20),
        *(
            f'<circle cx="{x(k):.1f}" cy="{y(_UPPER, whole[k] / highest):.1f}" r="2.5"/>'
            for k in np.flatnonzero(np.isfinite(whole)).tolist()
        ),
        *(_label(t, _LEFT - 6, y(_UPPER, t / highest), "end") for t in _ticks(highest, 3)),
        *(
            _label(t, _LEFT - 6, y(_LOWER, (t + 0.5) / slices), "end")
            for t in _ticks(slices - 1, 8, least=1)
        ),
        *(_label(t, x(t), y(_LOWER, 0) + 12, "middle") for t in _ticks(count - 1, 16, least=1)),
        *(_label(t, bar + 25, y(_LOWER, t / top), "start") for t in _ticks(top, 5)),
        f'<text x="{bar + 5}" y="{_LOWER[0] - 10}">σ</text>',
        f'<text x="{_LEFT + _WIDTH / 2 - 24}" y="{y(_LOWER, 0) + 36}">volume</text>',
        *(
            f'<text transform="translate(16 {y(panel, 0.5)}) rotate(-90)" text-anchor="middle">'
            f"{name}</text>"
            for name, panel in (("all slices", _UPPER), ("slice", _LOWER))
        ),
    ]
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" width="1040" height="450" viewBox="0 0 1040 450" '
        f'font-family="sans-serif" font-size="14">{"".join(parts)}</svg>'
    )


def _picture(source: str, left: int, width: int) -> str:
    return (
        f'<image x="{left}" y="{_LOWER[0]}" width="{width}" height="{_LOWER[1]}" href="{source}" '
        'preserveAspectRatio="none" style="image-rendering: pixelated"/>'
    )


def _label(value: float, x: float, y: float, anchor: str) -> str:
    return f'<text x="{x:.1f}" y="{y + 5:.1f}" text-anchor="{anchor}">{value:g}</text>'


def _ticks(end: float, most: int, least: float = 0.1) -> Iterator[float]:
    """From 0 to `end`, in at most so many steps of 1, 2 or 5 times a power of ten."""
    rough = max(end / most, least)
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough))
    step = float(steps[steps >= rough * (1 - 1e-9)][0])
    return (k * step for k in range(int(end / step + 1e-9) + 1))
