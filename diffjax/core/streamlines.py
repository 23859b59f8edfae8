"""Streamlines of any lengths, held in flat arrays."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from diffjax.core.errors import InputError, dims


class Reference(NamedTuple):
    """The image grid that some formats record with their streamlines."""

    affine: Float[np.ndarray, "4 4"]
    grid: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Streamlines:
    """Curves in world RAS+ mm. Streamline i is points[offsets[i] : offsets[i + 1]].

    Attributes:
        per_point, per_streamline: Named values, with a row for each point or streamline.
        groups: Named sets of streamline numbers.
    """

    points: Float[np.ndarray, "point 3"]
    offsets: Int[np.ndarray, " streamline+1"]
    per_point: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    per_streamline: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    groups: Mapping[str, Int[np.ndarray, " member"]] = dataclasses.field(default_factory=dict)
    reference: Reference | None = None

    def __post_init__(self) -> None:
        if self.points.shape[1:] != (3,):
            raise InputError(f"points must be Nx3, not {dims(self.points.shape)}")
        ends = (self.offsets[0], self.offsets[-1]) if len(self.offsets) else None
        if ends != (0, len(self.points)) or (self.counts < 0).any():
            raise InputError(f"offsets must rise from 0 to the {len(self.points)} points")
        for values, rows in ((self.per_point, len(self.points)), (self.per_streamline, len(self))):
            for name, array in values.items():
                if len(array) != rows:
                    raise InputError(f"{name!r} has {len(array)} rows where {rows} are needed")
        for name, members in self.groups.items():
            if ((members < 0) | (members >= len(self))).any():
                raise InputError(
                    f"the group {name!r} has members beyond the {len(self)} that exist"
                )

    @classmethod
    def of(cls, curves: Iterable[Float[ArrayLike, "point 3"]]) -> "Streamlines":
        """From one array of points for each streamline."""
        arrays = [np.asarray(curve, np.float32) for curve in curves]
        points = np.concatenate(arrays) if arrays else np.zeros((0, 3), np.float32)
        return cls(points, np.cumsum([0, *map(len, arrays)]))

    @property
    def counts(self) -> Int[np.ndarray, " streamline"]:
        """The number of points in each."""
        return np.diff(self.offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, number: int) -> Float[np.ndarray, "point 3"]:
        number = range(len(self))[number]
        return self.points[self.offsets[number] : self.offsets[number + 1]]

    def __iter__(self) -> Iterator[Float[np.ndarray, "point 3"]]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        return f"Streamlines({len(self):,} with {len(self.points):,} points)"
