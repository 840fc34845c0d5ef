"""A sparse matrix's entries from a few products with it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import LinearMap, gather, map_rows
from objpen_jax._src.sparsity.pattern import dense_length
from objpen_jax._src.sparsity.reach import Reach
from objpen_jax._src.xla.seeds import opaque


class Colouring(NamedTuple):
    """Columns of one colour share no row, so one product gives them all.

    A dense row would need a colour for each column, so it gets a transposed product instead.
    """

    shape: tuple[int, int]
    colours: np.ndarray
    """For each column, or -1 if no product needs it."""
    dense_rows: np.ndarray
    sources: np.ndarray
    """For each entry, in the pattern's order, its place among the products' results."""

    @property
    def products(self) -> int:
        return int(self.colours.max(initial=-1)) + 1 + self.dense_rows.size

    def entries(
        self, forward: LinearMap, backward: LinearMap, probe: Array, vectorises: bool
    ) -> tuple[Array, Array]:
        """The entries; and `forward(probe)`, which owes nothing to the pattern and so tests it."""
        rows = np.arange(self.shape[0])[None] == self.dense_rows[:, None]
        columns = np.arange(self.products - len(rows))[:, None] == self.colours[None]
        seeds = jnp.concatenate([opaque(columns).astype(probe.dtype), probe[None]])
        products = map_rows(forward, seeds, vectorises)
        results = products.ravel()
        if len(rows):
            transposed = map_rows(backward, opaque(rows).astype(probe.dtype), vectorises)
            results = jnp.concatenate([products[:-1].ravel(), transposed.ravel()])
        return gather(results, self.sources), products[-1]


def long_rows(pattern: Reach) -> np.ndarray:
    """The rows to treat as dense: as many of the longest as leaves the fewest products."""
    lengths = np.diff(pattern.indptr)
    order = np.argsort(-lengths, kind="stable")
    order = order[: np.count_nonzero(lengths > dense_length(pattern.shape[1]))]
    longest_left = np.append(lengths[order], np.delete(lengths, order).max(initial=0))
    return np.sort(order[: np.argmin(np.arange(order.size + 1) + longest_left)])


def colour(pattern: Reach) -> Colouring:
    """Greedily, in the order of the columns, which suits stages and meshes."""
    (height, width), dense_rows = pattern.shape, long_rows(pattern)
    by_column = pattern[np.delete(np.arange(height), dense_rows)].tocsc()
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    # Each row's colours so far, as the bits of an integer.
    taken, colours = [0] * height, np.full(width, -1, np.int32)
    for column in np.flatnonzero(np.diff(by_column.indptr)).tolist():
        own, forbidden = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            forbidden |= taken[row]
        lowest_free = ~forbidden & (forbidden + 1)
        colours[column] = lowest_free.bit_length() - 1
        for row in own:
            taken[row] |= lowest_free

    entries, count = pattern.tocoo(), int(colours.max(initial=-1)) + 1
    transposed = count * height + np.searchsorted(dense_rows, entries.row) * width + entries.col
    direct = colours[entries.col].astype(np.int64) * height + entries.row
    sources = np.where(np.isin(entries.row, dense_rows), transposed, direct)
    return Colouring(pattern.shape, colours, dense_rows, sources)
