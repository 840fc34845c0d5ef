"""A sparse matrix whose products need only gathers, which every device does well."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from objpen_jax._src.base.arrays import LinearMap, gather
from objpen_jax._src.xla.kernels import totals

# Another group is another kernel in every product, so it must save this much padding.
_LEAST_SAVING = 50_000


@dataclass(frozen=True, eq=False)
class Padding:
    """Where the entries go. Rows are padded to one length in each of a few groups, as in the sliced
    ELLPACK format. A few long ones are kept full.
    """

    sources: list[np.ndarray]
    """By group, place in the row and row: the number of an entry; one too many for padding."""
    columns: list[np.ndarray]
    long_sources: np.ndarray
    order: np.ndarray
    """For each row, its place among those of the groups followed by the long ones."""
    empty: int
    """The rows at the end that have no entries, and so no place."""

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "Padding":
        height, shape = shape[0], (int(rows.max(initial=-1)) + 1, shape[1])
        numbers = scipy.sparse.csr_array((np.arange(rows.size), (rows, columns)), shape=shape)
        lengths = np.diff(numbers.indptr)
        # The length that takes the least room in all.
        ranked = np.append(np.sort(lengths)[::-1], [0])
        longest = ranked[np.argmin(ranked * shape[0] + np.arange(ranked.size) * shape[1])]
        long = np.flatnonzero(lengths > longest)
        groups = _groups(np.flatnonzero(lengths <= longest), lengths)
        sources, targets = [], []
        for group in groups:
            places = np.arange(lengths[group].max(initial=0))[:, None]
            entries = np.where(places < lengths[group], numbers.indptr[group] + places, rows.size)
            sources.append(np.append(numbers.data, [rows.size])[entries])
            targets.append(np.append(numbers.indices, [0])[entries])
        long_sources = np.full((long.size, shape[1]), rows.size)
        for full, row in zip(long_sources, long, strict=True):
            own = slice(*numbers.indptr[row : row + 2])
            full[numbers.indices[own]] = numbers.data[own]
        order = np.argsort(np.concatenate([*groups, long]))
        return cls(sources, targets, long_sources, order, height - shape[0])

    def filled(self, entries: Array) -> "PaddedMatrix":
        padded = jnp.append(entries, jnp.zeros((), entries.dtype))
        short = [gather(padded, sources) for sources in self.sources]
        return PaddedMatrix(short, gather(padded, self.long_sources), self)


def _groups(rows: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
    ranked = np.sort(lengths[rows])
    savings = (ranked.max(initial=0) - ranked) * np.arange(1, rows.size + 1)
    if savings.max(initial=0) < _LEAST_SAVING:
        return [rows]
    shorter = lengths[rows] <= ranked[savings.argmax()]
    return _groups(rows[shorter], lengths) + _groups(rows[~shorter], lengths)


@jax.tree_util.register_dataclass
@dataclass
class PaddedMatrix:
    short: list[Array]
    long: Array
    padding: Padding = field(metadata={"static": True})

    def mapped(self, function: LinearMap) -> "PaddedMatrix":
        """With `function`, which must keep zeros, applied to each entry."""
        return jax.tree.map(function, self)

    def times(self, vector: Array) -> Array:
        groups = zip(self.short, self.padding.columns, strict=True)
        parts = [totals(entries * gather(vector, columns), axis=0) for entries, columns in groups]
        if self.long.size:
            parts.append(totals(self.long * vector[None], axis=1))
        found = parts[0] if len(parts) == 1 else gather(jnp.concatenate(parts), self.padding.order)
        return jnp.pad(found, (0, self.padding.empty)) if self.padding.empty else found
