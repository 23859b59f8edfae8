"""Connected sets of a mask's voxels."""

import itertools

import numpy as np
from jaxtyping import Bool, Int, UInt32
from scipy import sparse
from scipy.sparse import csgraph

from diffjax.core.checks import choose


class Neighbours:
    """Which of a mask's voxels, in C order, touch by a face (6), edge (18) or corner (26)."""

    def __init__(self, mask: Bool[np.ndarray, "*grid"], connectivity: int = 26) -> None:
        choose("connectivity", connectivity, (6, 18, 26))
        self.size = int(np.count_nonzero(mask))
        padded = np.pad(mask, 1)
        index = np.flatnonzero(padded)
        numbers = np.full(padded.size, self.size, np.int32)
        numbers[index] = np.arange(self.size)
        strides = np.cumprod([1, *padded.shape[:0:-1]])[::-1]
        steps = np.array(list(itertools.product((-1, 0, 1), repeat=mask.ndim)))
        offsets = steps[np.abs(steps).sum(1) <= {6: 1, 18: 2, 26: 3}[connectivity]] @ strides
        # Each pair once; a missing neighbour has the number `size`.
        self.ahead = numbers[index[:, None] + offsets[offsets > 0]]

    def label(self, signs: np.ndarray) -> Int[np.ndarray, " voxel"]:
        """Clusters of one sign, numbered from 1 by falling size; 0 where the sign is."""
        signs = np.append(np.sign(signs), 0)
        voxels = np.flatnonzero(signs)
        labels = np.zeros(self.size, np.int32)
        if len(voxels):
            ahead = self.ahead[voxels]
            first, step = np.nonzero(signs[ahead] == signs[voxels, None])
            labels[voxels] = np.arange(len(voxels))
            found = _components(len(voxels), first, labels[ahead[first, step]])
            labels[voxels] = 1 + np.argsort(np.argsort(-np.bincount(found), kind="stable"))[found]
        return labels

    def largest(self, words: UInt32[np.ndarray, " voxel"]) -> Int[np.ndarray, "32"]:
        """The size of the largest cluster in each of 32 images, which are the bits of `words`."""
        voxels, sizes = np.flatnonzero(words), np.zeros(32, np.int64)
        if not len(voxels):
            return sizes
        words = np.append(words, np.uint32(0))
        counts, before = np.bitwise_count(words[voxels]), np.zeros(len(words), np.int64)
        before[voxels] = np.cumsum(counts, dtype=np.int64) - counts
        ahead = self.ahead[voxels]
        common = words[ahead] & words[voxels, None]
        first, step = np.nonzero(common)
        edge, bit = _set_bits(common[first, step])
        lower = (np.uint32(1) << bit.astype(np.uint32)) - np.uint32(1)
        ends = [
            before[end] + np.bitwise_count(words[end] & lower)
            for end in (voxels[first][edge], ahead[first, step][edge])
        ]
        image = _set_bits(words[voxels])[1]
        found = _components(len(image), *ends)
        np.maximum.at(sizes, image, np.bincount(found)[found])
        return sizes


def _set_bits(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The word and the place of each bit that is set."""
    bits = np.unpackbits(words.astype("<u4").view(np.uint8), bitorder="little")
    return np.divmod(np.flatnonzero(bits.view(bool)), 32)


def _components(size: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return csgraph.connected_components(links, directed=False)[1]
