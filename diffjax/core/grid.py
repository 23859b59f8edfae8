"""Moving between an image's grid and the list of its masked voxels, without copying the image."""

import math
from typing import Literal

import numpy as np
from jaxtyping import Bool, Int, Shaped


class Rows:
    """Some rows of an array, read a block at a time."""

    def __init__(self, array: np.ndarray, index: Int[np.ndarray, " rows"] | None = None) -> None:
        self.array, self.index = array, index

    def __len__(self) -> int:
        return len(self.array if self.index is None else self.index)

    def __getitem__(self, rows: Int[np.ndarray, " some"]) -> "Rows":
        return Rows(self.array, rows if self.index is None else self.index[rows])

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.array.shape[1:])

    @property
    def values(self) -> int:
        """The number of values in a row."""
        return math.prod(self.array.shape[1:])

    def read(self, columns: int | Int[np.ndarray, " some"] | None = None) -> np.ndarray:
        """The rows as an array: all of each, or some columns."""
        if columns is None:
            return self.array if self.index is None else self.array[self.index]
        if isinstance(columns, np.ndarray):
            return np.stack([self.read(int(column)) for column in columns], axis=1)
        return Rows(self.array[:, columns], self.index).read()

    def block(self, start: int, stop: int, size: int, float_dtype: np.dtype) -> np.ndarray:
        """Rows start to stop along the last axis, padded with zeros to `size`."""
        dtype = float_dtype if self.array.dtype.kind == "f" else self.array.dtype
        block = _aligned((*self.array.shape[1:], size), dtype)
        block[..., stop - start :] = 0
        index = None if self.index is None else self.index[start:stop]
        if index is not None and len(index) and (np.diff(index) == 1).all():
            start, stop, index = index[0], index[-1] + 1, None
        columns = np.moveaxis(self.array, 0, -1)
        if index is None:
            block[..., : stop - start] = columns[..., start:stop]
        elif columns.flags.c_contiguous:
            block[..., : stop - start] = columns.take(index, axis=-1)
        else:
            block[..., : stop - start] = np.moveaxis(self.array[index], 0, -1)
        return block


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX's CPU backend uses without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


class Grid:
    """A mask's voxels, numbered in the order in which the image lies in memory."""

    def __init__(self, mask: Bool[np.ndarray, "*grid"], order: Literal["C", "F"] = "C") -> None:
        self.mask, self.order = mask, order
        self.index = np.flatnonzero(mask.ravel(order))

    @classmethod
    def of(cls, data: np.ndarray, mask: Bool[np.ndarray, "*grid"]) -> "Grid":
        """The numbering that suits this image. NIfTI's first axis is its fastest."""
        return cls(mask, "F" if data.ndim > 2 and data.strides[0] < data.strides[-2] else "C")

    def __len__(self) -> int:
        return len(self.index)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mask.shape

    def rows(self, image: Shaped[np.ndarray, "*grid_and_values"]) -> Rows:
        """The masked voxels of an image on this grid."""
        rank = self.mask.ndim
        if self.order == "F":
            image = image.transpose(*reversed(range(rank)), *range(rank, image.ndim))
        return Rows(image.reshape(self.mask.size, *image.shape[rank:]), self.index)

    def image(self, values: Shaped[np.ndarray, "voxel *values"]) -> np.ndarray:
        """The image with these values in the mask and zeros outside."""
        tail = values.shape[1:]
        columns = np.moveaxis(values, 0, -1)
        if len(self) < self.mask.size:
            whole = np.zeros((*tail, self.mask.size), values.dtype)
            for place in np.ndindex(tail):
                whole[place][self.index] = columns[place]
        else:
            whole = columns.copy()
        axes = list(range(len(tail), len(tail) + self.mask.ndim))
        if self.order == "F":
            return whole.reshape(tail + self.shape[::-1]).transpose(*axes[::-1], *range(len(tail)))
        return whole.reshape(tail + self.shape).transpose((*axes, *range(len(tail))))
