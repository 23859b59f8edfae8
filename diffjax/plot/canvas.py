"""Axes to draw on, and their colour bars."""

from typing import Any

from matplotlib.axes import Axes


def axes(ax: Axes | None, size: tuple[float, float] = (5.5, 4.5)) -> Axes:
    """These axes, or those of a new figure, which a notebook shows and `ax.figure` saves."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # slow to import, and reports do without it

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def color_bar(ax: Axes, image: Any, label: str) -> None:
    """A bar as tall as the axes, whatever their aspect."""
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(plain(label))
    bar.formatter.set_powerlimits((-3, 5))  # type: ignore[attr-defined]


def plain(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")
