"""A sparse LDLᵀ factorisation as lists of tasks, made at trace time.

Short columns are eliminated one number at a time. That is all of a trajectory or a network; in a
mesh the columns grow long, and those are left to `Fronts`. The lists are data, so the program
that runs them has the same size for every matrix.
"""

import functools

import numpy as np

from objpen_jax._src.linalg import ordering
from objpen_jax._src.linalg.fronts import Fronts
from objpen_jax._src.linalg.tasks import Tasks

# A column with more entries than this below its pivot is quicker in a front.
_SHORT = 20
# Measured nanoseconds for an update of one number.
_UPDATE = 5
# Fronts take seconds to compile, and have no more digits than float32. So they must take at most
# this share of the time, and be worth this many nanoseconds in each factorisation.
_MOST_SHARE, _LEAST_SAVING = 0.5, 2e6
# A number of the factor is held about four times over, and a task is up to four indices, twice.
_BYTES_PER_ENTRY, _BYTES_PER_UPDATE = 32, 32


class Schedule:
    """For the symmetric matrix with given entries, whose rows are in the order of elimination.

    Only the first and the last `negative` pivots are expected to be so. The numbers are stored
    with the diagonal first, then the short columns, and then what those leave to the fronts.
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, negative: tuple[int, int], most_bytes: float
    ) -> None:
        self.size, self.signed = int(rows.max()) + 1, negative[1] > 0
        self.entries = np.maximum(rows, columns), np.minimum(rows, columns)
        self.tree = ordering.eliminate(rows, columns, self.size, most_bytes / _BYTES_PER_ENTRY)
        counts = self.tree.counts
        self.fill = int(counts.sum()) + self.size
        updates = counts * (counts + 1) // 2
        # For one factorisation and two solves.
        nanoseconds = _UPDATE * (updates + 4 * counts)
        self.short, self.fronts = np.ones(self.size, bool), None
        long = self.tree.with_ancestors((counts > _SHORT) & (np.arange(self.size) >= negative[0]))
        if (replaced := nanoseconds[long].sum()) > _LEAST_SAVING:
            fronts = Fronts(self.tree, np.flatnonzero(long))
            if replaced - fronts.nanoseconds > max(_LEAST_SAVING, _MOST_SHARE * nanoseconds.sum()):
                self.short, self.fronts = ~long, fronts
        self.nanoseconds = float(nanoseconds[self.short].sum())
        numbers = counts[self.short].sum() + self.size
        if self.fronts:
            self.nanoseconds += self.fronts.nanoseconds
            numbers += self.fronts.entries + self.fronts.room
        if _BYTES_PER_ENTRY * numbers + _BYTES_PER_UPDATE * updates[self.short].sum() > most_bytes:
            raise ordering.TooMuchFillError

    @functools.cached_property
    def off_diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each number in a short column, below its pivot."""
        short = np.flatnonzero(self.short)
        rows = np.concatenate([short[:0], *(self.tree.below[column] for column in short)])
        return rows, np.repeat(short, self.tree.counts[short])

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return pairs_within(self.off_diagonal[1])

    def _key(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """A number that grows in the order of storage."""
        part = np.where(row == column, 0, np.where(self.short[column], 1, 2))
        return (part * self.size + column) * self.size + row

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        (rows, columns), (left, right) = self.off_diagonal, self._pairs
        kinds = self.entries, (rows, columns), (rows[left], rows[right])
        return np.unique(np.concatenate([self._key(*kind) for kind in kinds]))

    @functools.cached_property
    def sources(self) -> np.ndarray:
        """For each stored number, which given entry it starts as; one too many for a zero."""
        given = self.entries[0].size
        sources = np.full(self._keys.size, given)
        sources[np.searchsorted(self._keys, self._key(*self.entries))] = np.arange(given)
        return sources

    @functools.cached_property
    def updates(self) -> Tasks:
        """Number i, j loses the product of i, k and j, k over pivot k: where those four lie."""
        (rows, columns), (left, right) = self.off_diagonal, self._pairs
        targets = np.searchsorted(self._keys, self._key(rows[left], rows[right]))
        pivots = columns[left]
        return Tasks.sorted(
            self.tree.heights[pivots], targets, self.size + left, self.size + right, pivots
        )

    @functools.cached_property
    def remainder(self) -> tuple[np.ndarray, np.ndarray]:
        """Which stored numbers are left to the fronts, and their places there."""
        assert self.fronts is not None
        columns, rows = np.divmod(self._keys % self.size**2, self.size)
        left = np.flatnonzero(~self.short[columns])
        return left, self.fronts.places(rows[left], columns[left])

    @functools.cached_property
    def substitutions(self) -> Tasks:
        """The row, the column and the number of each entry of `off_diagonal`."""
        rows, columns = self.off_diagonal
        return Tasks.sorted(self.tree.heights[columns], rows, columns, np.arange(rows.size))


def pairs_within(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of numbers that are sorted by column: each with itself, and with each above it in its own."""
    firsts = np.searchsorted(columns, columns)
    partners = np.arange(columns.size) - firsts + 1
    left = np.repeat(np.arange(columns.size), partners)
    return left, firsts[left] + np.arange(left.size) - (np.cumsum(partners) - partners)[left]
