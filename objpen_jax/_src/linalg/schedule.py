"""A sparse LDLᵀ factorisation as lists of tasks, made at trace time.

The matrix is cut into square tiles, which may be single numbers. The lists are data, so the
program that runs them has the same size for every matrix.
"""

import functools
from typing import NamedTuple

import numpy as np

from objpen_jax._src.linalg import ordering
from objpen_jax._src.linalg.ordering import Tree

# Eight doubles fill a cache line, and are one or two vector registers.
_TILE = 8
# Measured nanoseconds: for an update of one number, and with tiles for an update, a pivot and
# the start of a level.
_SCALAR_UPDATE, _TILE_UPDATE, _TILE_PIVOT, _TILE_LEVEL = 5, 150, 2000, 20_000
# A number of the factor is held about four times over, and a task is up to four indices, twice.
_BYTES_PER_ENTRY, _BYTES_PER_UPDATE = 32, 32


class Tasks(NamedTuple):
    """Rows of indices, by level. The tasks of one level can be done in any order, or at once."""

    table: np.ndarray
    levels: np.ndarray

    @classmethod
    def sorted(cls, levels: np.ndarray, *indices: np.ndarray) -> "Tasks":
        order = np.argsort(levels, kind="stable")
        return cls(np.stack(indices, axis=1)[order].astype(np.int32), levels[order])

    def in_chunks(self, width: int, blank: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Chunks that mix no levels, filled up with `blank`, and where each level's begin."""
        counts = np.bincount(self.levels, minlength=depth)
        firsts = np.r_[0, np.cumsum(-(-counts // width))]
        within = np.arange(self.levels.size) - np.r_[0, np.cumsum(counts)][self.levels]
        table = np.tile(np.asarray(blank, np.int32), (firsts[-1] * width, 1))
        table[firsts[self.levels] * width + within] = self.table
        return table.reshape(-1, width, len(blank)).transpose(0, 2, 1), firsts.astype(np.int32)

    def even_width(self, widest: int) -> int:
        """Half of an average level, so that about a fifth of the work is padding."""
        return int(np.clip(self.levels.size // (2 * (self.levels.max(initial=0) + 1)), 1, widest))


class Schedule:
    """For the symmetric matrix with given entries, whose rows are in the order of elimination.

    The tiles are stored with the pivots first, and then the others by column.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int, most_bytes: float) -> None:
        scalars = ordering.eliminate(rows, columns, size, most_bytes / _BYTES_PER_ENTRY)
        places = ordering.places_in_tiles(scalars, _TILE)
        tile_of = places // _TILE
        tiles = ordering.eliminate(tile_of[rows], tile_of[columns], tile_of.max() + 1, np.inf)
        options = (1, scalars, np.arange(size)), (_TILE, tiles, places)
        self.tile, self.tree, self.places = min(
            options, key=lambda option: _nanoseconds(*option[:2])
        )
        self.nanoseconds = _nanoseconds(self.tile, self.tree)
        self.fill = int(scalars.counts.sum()) + size
        self.pivots, self.depth = len(self.tree.below), int(self.tree.heights.max()) + 1
        self.slots = self.pivots + int(self.tree.counts.sum())
        self.bytes = (
            _BYTES_PER_ENTRY * self.slots * self.tile**2 + _BYTES_PER_UPDATE * self.tree.updates
        )
        if self.bytes > most_bytes:
            raise ordering.TooMuchFillError
        self._entries = self.places[rows], self.places[columns]

    @functools.cached_property
    def off_diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each tile after the pivots."""
        columns = np.repeat(np.arange(self.pivots), self.tree.counts)
        return np.concatenate(self.tree.below).astype(np.int64), columns

    def slot(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        rows, columns = self.off_diagonal
        found = np.searchsorted(columns * self.pivots + rows, column * self.pivots + row)
        return np.where(row == column, row, self.pivots + found)

    @functools.cached_property
    def sources(self) -> np.ndarray:
        """For each stored number, which given entry it starts as. After those come a 0 and a 1."""
        row, column = np.maximum(*self._entries), np.minimum(*self._entries)
        sources, inside = (
            np.full((self.slots, self.tile, self.tile), row.size),
            np.arange(self.tile),
        )
        sources[: self.pivots, inside, inside] = row.size + 1
        slots, numbers = self.slot(row // self.tile, column // self.tile), np.arange(row.size)
        sources[slots, row % self.tile, column % self.tile] = numbers
        pivot = slots < self.pivots
        sources[slots[pivot], column[pivot] % self.tile, row[pivot] % self.tile] = numbers[pivot]
        return sources

    @functools.cached_property
    def updates(self) -> Tasks:
        """Tile i, j loses the product of tiles i, k and j, k over pivot k: those four slots."""
        rows, columns = self.off_diagonal
        firsts = np.r_[0, np.cumsum(self.tree.counts)][columns]
        partners = np.arange(rows.size) - firsts + 1
        left = np.repeat(np.arange(rows.size), partners)
        right = firsts[left] + np.arange(left.size) - (np.cumsum(partners) - partners)[left]
        targets, pivots = self.slot(rows[left], rows[right]), columns[left]
        return Tasks.sorted(
            self.tree.heights[pivots], targets, self.pivots + left, self.pivots + right, pivots
        )

    @functools.cached_property
    def substitutions(self) -> Tasks:
        """The row, the column and the number of each tile after the pivots."""
        rows, columns = self.off_diagonal
        return Tasks.sorted(self.tree.heights[columns], rows, columns, np.arange(rows.size))


def _nanoseconds(tile: int, tree: Tree) -> float:
    """An estimate for one factorisation and two solves."""
    products = tree.updates + 4 * int(tree.counts.sum())
    if tile == 1:
        return _SCALAR_UPDATE * products
    levels = int(tree.heights.max()) + 1
    return _TILE_UPDATE * products + _TILE_PIVOT * len(tree.below) + _TILE_LEVEL * levels
