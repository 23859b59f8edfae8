"""Moving between an image's grid and the list of its masked voxels, without copying the image."""

import math
from typing import Literal

import numpy as np
from jaxtyping import Bool, Int, Shaped, UInt8


class Rows:
    """Some rows of an array, read a block at a time.

    Args:
        blank: For each of those rows, packed bits that mark the columns to read as NaN.
    """

    def __init__(
        self,
        array: np.ndarray,
        index: Int[np.ndarray, " rows"] | None = None,
        blank: UInt8[np.ndarray, "rows byte"] | None = None,
    ) -> None:
        self.array, self.index, self.blank = array, index, blank

    def __len__(self) -> int:
        return len(self.array if self.index is None else self.index)

    def __getitem__(self, rows: Int[np.ndarray, " some"]) -> "Rows":
        index = rows if self.index is None else self.index[rows]
        return Rows(self.array, index, None if self.blank is None else self.blank[rows])

    def without(self, blank: UInt8[np.ndarray, "rows byte"] | None) -> "Rows":
        return Rows(self.array, self.index, blank)

    def _blanked(self, values: np.ndarray, start: int, stop: int) -> np.ndarray:
        """These values of rows start to stop, with NaN written where it is due."""
        if self.blank is not None:
            rows = np.flatnonzero(self.blank[start:stop].any(axis=1))
            row, column = np.nonzero(unpack_bits(self.blank[start + rows], self.values))
            values[rows[row], column] = np.nan
        return values

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.array.shape[1:])

    @property
    def values(self) -> int:
        """The number of values in a row."""
        return math.prod(self.array.shape[1:])

    def read(self, columns: int | Int[np.ndarray, " some"] | None = None) -> np.ndarray:
        """The rows as an array: all of each, or some columns as they are stored."""
        if columns is None:
            whole = self.array if self.index is None else self.array[self.index]
            return whole if self.blank is None else self._blanked(whole.copy(), 0, len(self))
        if isinstance(columns, np.ndarray):
            return np.stack([self.read(int(column)) for column in columns], axis=1)
        return Rows(self.array[:, columns], self.index).read()

    def block(self, start: int, stop: int, size: int, float_dtype: np.dtype) -> np.ndarray:
        """Rows start to stop along the last axis, padded with zeros to `size`."""
        dtype = float_dtype if self.array.dtype.kind == "f" else self.array.dtype
        block = _aligned((*self.array.shape[1:], size), dtype)
        block[..., stop - start :] = 0
        index, span = None if self.index is None else self.index[start:stop], (start, stop)
        if index is not None and len(index) and (np.diff(index) == 1).all():
            start, stop, index = index[0], index[-1] + 1, None
        columns = np.moveaxis(self.array, 0, -1)
        if index is None:
            block[..., : stop - start] = columns[..., start:stop]
        elif columns.flags.c_contiguous:
            block[..., : stop - start] = columns.take(index, axis=-1)
        else:
            block[..., : stop - start] = np.moveaxis(self.array[index], 0, -1)
        self._blanked(block.T, *span)
        return block


def pack_bits(marks: Bool[np.ndarray, "row column"]) -> UInt8[np.ndarray, "row byte"]:
    return np.packbits(marks, axis=1, bitorder="little")


def unpack_bits(bits: UInt8[np.ndarray, "row byte"], count: int) -> Bool[np.ndarray, "row column"]:
    return np.unpackbits(bits, axis=1, count=count, bitorder="little").view(bool)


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

    def places(self, rows: Int[np.ndarray, " some"]) -> Int[np.ndarray, "some axis"]:
        """The indices of these voxels on the grid."""
        return np.stack(np.unravel_index(self.index[rows], self.shape, self.order), axis=1)

    def coordinate(
        self, axis: int, rows: np.ndarray | slice = slice(None)
    ) -> Int[np.ndarray, " voxel"]:
        """The index along one axis of these voxels, or of all."""
        faster = self.shape[:axis] if self.order == "F" else self.shape[axis + 1 :]
        return self.index[rows].astype(np.uint32) // math.prod(faster) % self.shape[axis]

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
