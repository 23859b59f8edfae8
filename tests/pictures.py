"""Reading back what was drawn."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from diffjax.core.maths import harmonics


def blank():
    return Figure((3, 3), dpi=80).add_subplot()


def pixels(ax):
    """The RGB values inside the axes without their text, top row first, from 0 to 1."""
    for text in ax.texts:
        text.set_visible(False)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    left, bottom, right, top = np.rint(ax.bbox.extents).astype(int)
    whole = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    return whole[bottom + 2 : top - 2, left + 2 : right - 2][::-1]


def side_of(ax, found):
    """The letter that is nearest to the centre of these pixels."""
    row, column = np.argwhere(found).mean(axis=0) / found.shape
    letters = [text for text in ax.texts if text.get_text() in "LRPAIS"]
    distances = [np.hypot(*np.subtract(t.get_position(), (column, 1 - row))) for t in letters]
    return letters[np.argmin(distances)].get_text()


def lobe(axis, lmax=8):
    """A smooth function on the sphere that peaks along an axis."""
    degrees = harmonics.orders(lmax)[0]
    axis = np.asarray(axis) / np.linalg.norm(axis)
    return harmonics.basis(axis, lmax) * np.exp(-0.06 * degrees * (degrees + 1))


def spread(found):
    """The long axis of these pixels in degrees from the right, anticlockwise, and its excess."""
    values, vectors = np.linalg.eigh(np.cov(np.argwhere(found).T) + np.eye(2) / 12)
    return np.degrees(np.arctan2(-vectors[0, 1], vectors[1, 1])) % 180, (
        values[1] / values[0]
    ) ** 0.5
