"""The order in which a sparse symmetric matrix is eliminated, and the fill that this causes."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pymetis
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

Graph: TypeAlias = scipy.sparse.csr_array

# A node with more than this many times √n neighbours lies in every separator, so it goes last.
_CROWDED = 5
# In thousandths. More than METIS's own 200 finds thinner separators, and saves a mesh a twentieth.
_IMBALANCE = 500


class TooMuchFillError(Exception):
    """The factor would have more entries than was allowed."""


class Tree(NamedTuple):
    """The pattern of the factor L."""

    below: list[np.ndarray]
    """For each column, its rows below the diagonal, in order. The first is its parent."""
    heights: np.ndarray
    """In the elimination tree. Columns of one height can be eliminated together."""

    @property
    def counts(self) -> np.ndarray:
        return np.array([rows.size for rows in self.below], np.int64)

    def with_ancestors(self, chosen: np.ndarray) -> np.ndarray:
        chosen = chosen.copy()
        for column, rows in enumerate(self.below):
            if chosen[column] and rows.size:
                chosen[rows[0]] = True
        return chosen


def nested_dissection(graph: Graph) -> np.ndarray:
    """A fill-reducing order for a symmetric pattern. It also keeps the elimination tree shallow."""

    def dissect(edges: Graph) -> np.ndarray:
        options = pymetis.Options(ufactor=_IMBALANCE)
        adjacency = pymetis.CSRAdjacency(edges.indptr, edges.indices)
        return np.asarray(pymetis.nested_dissection(adjacency, options=options)[0])

    return _with_crowded_last(graph, dissect)


def sweep(graph: Graph) -> np.ndarray:
    """An order from one end to the other. A trajectory fills in least so, but its tree is deep."""
    return _with_crowded_last(graph, lambda edges: reverse_cuthill_mckee(edges, True))


def _with_crowded_last(graph: Graph, order: Callable[[Graph], np.ndarray]) -> np.ndarray:
    crowded = np.diff(graph.indptr) > _CROWDED * graph.shape[0] ** 0.5
    rest = np.flatnonzero(~crowded)
    upper = scipy.sparse.triu(graph[rest][:, rest], k=1, format="csr")
    if upper.nnz:
        rest = rest[order(upper + upper.T)]
    return np.r_[rest, np.flatnonzero(crowded)]


def most_fill(graph: Graph, order: np.ndarray) -> int:
    """A quick bound on the entries below the diagonal: no row fills in left of its first."""
    entries, first = graph[order][:, order].tocoo(), np.arange(order.size)
    np.minimum.at(first, entries.row, entries.col)
    return int(np.sum(np.arange(order.size) - first))


def eliminate(rows: np.ndarray, columns: np.ndarray, size: int, most_entries: float) -> Tree:
    """The factor of the symmetric matrix that has the given entries, in either triangle."""
    off = rows != columns
    pairs = np.minimum(rows, columns)[off], np.maximum(rows, columns)[off]
    upper = Graph((np.ones(pairs[0].size, bool), pairs), shape=(size, size))
    below = np.split(upper.indices, upper.indptr[1:-1])
    inherited: list[list[np.ndarray]] = [[] for _ in range(size)]
    heights, entries = [0] * size, 0
    for column in range(size):
        if inherited[column]:
            below[column] = np.unique(np.concatenate([below[column], *inherited[column]]))
        own = below[column]
        entries += own.size
        if entries > most_entries:
            raise TooMuchFillError
        if own.size:
            parent = own[0]
            heights[parent] = max(heights[parent], heights[column] + 1)
            if own.size > 1:
                inherited[parent].append(own[1:])
    return Tree(below, np.array(heights))
