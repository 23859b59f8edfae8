"""The interface of a substrate, and the checks that substrates share."""

import abc
from typing import Any

import numpy as np
from jaxtyping import Float

from diffjax.core.errors import InputError
from diffjax.sims.substrates.walls import Walls

SKIN = 2.0**-20
"""A wall's skin over the largest coordinate: 8 to 16 rounding errors in float32."""


class Substrate(abc.ABC):
    """A geometry in µm. A subclass gives `feature` and `walls`; the rest has defaults.

    Attributes:
        permeability: Of every wall, in µm/ms: the flux over the difference in concentration.
        frame: Rows are the substrate's own axes in world RAS+.
        origin: Where the centre of its own frame lies in the world.
        compartments: The names of regions 0, 1, ... The last takes all higher regions too.
        periodic: Whether it repeats, which gives the outside a volume to start in.
    """

    permeability: float = 0.0
    frame: Float[np.ndarray, "3 3"] = np.eye(3)
    origin: Float[np.ndarray, "3"] = np.zeros(3)
    compartments: tuple[str, ...] = ("outside", "inside")
    periodic: bool = False

    @property
    @abc.abstractmethod
    def feature(self) -> float:
        """The length that a step must resolve, such as a radius."""

    @abc.abstractmethod
    def walls(self, step: float, starts: tuple[str, ...]) -> Walls:
        """The walls for steps of at most this length, and walkers from these compartments."""

    @property
    def default_start(self) -> str:
        """Where walkers start unless told."""
        return "everywhere" if self.periodic else "inside"

    @property
    def size(self) -> float:
        """The length that stands for its scale: the radius, where it has one."""
        return self.feature

    @property
    def reach(self) -> float:
        """The least distance over which one search for a wall looks."""
        return self.feature / 4

    def describe(self) -> dict[str, Any]:
        """What a record of a simulation says about it."""
        return {"kind": type(self).__name__}


def length(name: str, value: Any) -> Any:
    """One or more lengths in µm, checked."""
    try:
        values = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number in µm, not {value!r}") from None
    if values.size == 0 or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"{name} must be positive and finite, in µm")
    if values.max() < 0.01:
        raise InputError(f"{name} is {values.max():g} µm, which looks like m or mm: give it in µm")
    return values if values.ndim else float(values)


def one_length(name: str, value: Any) -> float:
    """A single length in µm, checked."""
    if np.ndim(value):
        raise InputError(f"{name} must be one number")
    return length(name, value)


def permeability_of(value: Any) -> float:
    """A permeability in µm/ms, checked."""
    if np.ndim(value) or not 0 <= value < np.inf:
        raise InputError(f"the permeability must be 0 or more, in µm/ms, not {value!r}")
    return float(value)


def frame_about(axis: Any) -> Float[np.ndarray, "3 3"]:
    """The rotation whose third row is this axis; the identity for +z."""
    z = np.asarray(axis, np.float64)
    if z.shape != (3,) or not 0 < np.linalg.norm(z) < np.inf:
        raise InputError(f"an axis is three finite numbers, not all 0; this is {axis!r}")
    z = z / np.linalg.norm(z)
    x = np.eye(3)[int(abs(z[0]) > 0.9)]
    x = (x - (x @ z) * z) / np.linalg.norm(np.cross(x, z))
    return np.stack([x, np.cross(z, x), z])
