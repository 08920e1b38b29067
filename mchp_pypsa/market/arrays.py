"""The array types, and a few helpers on them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
Matrix: TypeAlias = sparse.csr_array


def marked(mask: Array) -> list[int]:
    return list(np.flatnonzero(mask).tolist())


def picking(columns: Array, size: int) -> Matrix:
    """The matrix whose rows pick these entries out of a vector."""
    count = len(columns)
    return Matrix((np.ones(count), columns, np.arange(count + 1)), shape=(count, size))


def greatest(values: Array, groups: Array, count: float) -> Array:
    """Where the `count` greatest values of each group are."""
    order = np.lexsort((-values, groups))
    rank = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return np.sort(order[rank < count])


def ranges(starts: Array, lengths: Array) -> Array:
    """The runs of whole numbers with these starts and lengths, one after another."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
