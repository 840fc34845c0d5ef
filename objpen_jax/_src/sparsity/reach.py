"""A `Reach` has a row for each entry of an array, which marks the variables that it depends on."""

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

Reach: TypeAlias = scipy.sparse.csr_array
Operands = Sequence[Reach | None]
ValueOf = Callable[[int], np.ndarray | None]

# A pattern with more entries than this is no use as a sparse one, and slow even to find.
MOST_ENTRIES = 30_000_000
# All that are still needed may take this much, which leaves room to work within 2 GB.
_MOST_BYTES = 5e8


class TooDenseError(Exception):
    """Its argument is the operation at which a pattern outgrew `MOST_ENTRIES`."""


class Holdings:
    """The memory of the patterns that are alive."""

    def __init__(self) -> None:
        self.sizes: dict[int, int] = {}
        self.bytes = 0

    def add(self, reach: Reach | None) -> None:
        if reach is None or id(reach) in self.sizes:
            return
        self.sizes[id(reach)] = size = reach.indices.nbytes + reach.data.nbytes
        self.bytes += size
        weakref.finalize(reach, self._release, id(reach))
        if self.bytes > _MOST_BYTES or reach.nnz > MOST_ENTRIES:
            raise TooDenseError

    def _release(self, key: int) -> None:
        self.bytes -= self.sizes.pop(key)


def take(reach: Reach, rows: np.ndarray) -> Reach:
    """The given rows, where -1 stands for an empty one."""
    rows = np.ravel(rows)
    counts = np.append(np.diff(reach.indptr), [0])[rows]
    ends = np.cumsum(counts, dtype=np.int64)
    total = int(ends[-1]) if rows.size else 0
    if total > MOST_ENTRIES:
        raise TooDenseError
    places = np.arange(total) + np.repeat(reach.indptr[rows] - ends + counts, counts)
    contents = np.ones(total, bool), reach.indices[places], np.r_[0, ends]
    return Reach(contents, shape=(rows.size, reach.shape[1]))


def merge(reach: Reach, targets: np.ndarray, size: int) -> Reach:
    """`size` rows, each the union of those whose target it is. A target of -1 is none."""
    targets = np.ravel(targets)
    kept = np.flatnonzero(targets >= 0)
    into = Reach((np.ones(kept.size, bool), (targets[kept], kept)), shape=(size, targets.size))
    return into @ reach


def union(reaches: Operands) -> Reach:
    first, *rest = {id(reach): reach for reach in reaches if reach is not None}.values()
    return sum(rest, first)


def stacked(reaches: Operands) -> Reach:
    present = [reach for reach in reaches if reach is not None]
    return present[0] if len(present) == 1 else scipy.sparse.vstack(present, format="csr")


def numbered(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def shapes_of(atoms: Sequence[Any]) -> list[tuple[int, ...]]:
    return [atom.aval.shape for atom in atoms]


def rows_of(equation: Any, operands: Operands) -> list[np.ndarray]:
    """For each operand, its entries' rows in `stacked(operands)`."""
    starts = np.cumsum([0, *(0 if reach is None else reach.shape[0] for reach in operands)])
    return [
        np.full(shape, -1, np.int32) if reach is None else numbered(shape) + np.int32(start)
        for shape, reach, start in zip(shapes_of(equation.invars), operands, starts, strict=False)
    ]


def pool(reach: Reach, shape: Sequence[int], axes: Sequence[int]) -> tuple[Reach, np.ndarray]:
    """The union along some axes, and the numbers of its rows with those axes kept as ones."""
    numbers = numbered([1 if axis in axes else size for axis, size in enumerate(shape)])
    return merge(reach, np.broadcast_to(numbers, shape), numbers.size), numbers


def dense(equation: Any, operands: Operands, _: ValueOf) -> list[Reach]:
    """For whatever is not understood: every output entry reads every entry of every operand."""
    every = stacked(operands)
    pooled = merge(every, np.zeros(every.shape[0], int), 1)
    return [take(pooled, np.zeros(shape, int)) for shape in shapes_of(equation.outvars)]
