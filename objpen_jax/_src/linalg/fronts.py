"""The fronts of a multifrontal factorisation (Duff and Reid 1983), planned at trace time.

A front is a dense matrix over some pivots and their border, the later rows that they touch.
Eliminating the pivots leaves a panel of the factor, and an update of the border, which the
parent front adds to its own matrix.

Every front is padded to the same number of pivots and two children, and its border is cut into
strips. So there are three kinds of task, each of one shape whatever the matrix: a block of
pivots, a strip below it, and the square of the update that a pair of strips makes.
"""

import functools
import heapq
from typing import NamedTuple

import numpy as np

from objpen_jax._src.linalg.ordering import Tree

HEIGHT = 16
"""Of a strip. Products of lower ones are slow, and higher ones are mostly padding."""
# A wider front is more padding, but hands its update on less often. So fronts are wide once the
# columns in which the work lies are this long.
_WIDTH, _WIDE, _LONG = 32, 64, 500
# Added to any place, this gives a negative one.
_ABSENT = -(2**30)
# Measured nanoseconds: for each multiplication, and for each number that a task assembles.
_PRODUCT, _ENTRY = 0.08, 3


class Front(NamedTuple):
    pivots: np.ndarray
    border: np.ndarray
    depth: int
    children: list[int]


class Reads(NamedTuple):
    """For each child and row. A row's `down` plus a column's `across` is the place of their entry
    in that child's update, or negative if it has none.
    """

    down: np.ndarray
    across: np.ndarray


class Fronts:
    """For the `columns` of `tree`, which must include all their ancestors.

    Blocks, strips and squares are each numbered level by level, from the leaves. A front's
    children are exactly one level lower. Rows are padded with the size of the matrix.
    """

    def __init__(self, tree: Tree, columns: np.ndarray) -> None:
        self.size, counts = len(tree.below), tree.counts[columns] + 1.0
        self.width = _WIDE if np.average(counts, weights=counts**2) > _LONG else _WIDTH
        self._fronts = partition(tree, columns, self.width)
        self.depth = self._fronts[0].depth + 1
        self.levels = np.array([self.depth - 1 - front.depth for front in self._fronts])
        self._strips = np.array([-(-front.border.size // HEIGHT) for front in self._fronts])
        self._squares = self._strips * (self._strips + 1) // 2
        by_level = [np.bincount(self.levels, each) for each in (None, self._strips, self._squares)]
        self.counts = np.array(by_level, int)
        """Of the blocks, the strips and the squares, by level."""
        blocks, strips, squares = self.counts.sum(axis=1).tolist()
        self.entries = (blocks * self.width + strips * HEIGHT) * self.width
        self.room = int(self.counts[2].max()) * HEIGHT**2
        """For the updates of one level."""
        assembled = self.entries + squares * HEIGHT**2
        self.nanoseconds = assembled * (_PRODUCT * self.width + _ENTRY)

    @functools.cached_property
    def pivots(self) -> np.ndarray:
        """The rows of each block."""
        return np.stack([self._padded(front.pivots, self.width) for front in self._fronts])

    @functools.cached_property
    def homes(self) -> np.ndarray:
        """For each row of the matrix, its place in `pivots`."""
        homes = np.zeros(self.size + 1, int)
        homes[self.pivots.ravel()] = np.arange(self.pivots.size)
        return homes[:-1]

    @functools.cached_property
    def borders(self) -> np.ndarray:
        """The rows of each strip, in the order in which the parent has them too."""
        borders = (front.border[np.argsort(self.homes[front.border])] for front in self._fronts)
        return np.concatenate([self._padded(rows, HEIGHT) for rows in borders]).reshape(-1, HEIGHT)

    @property
    def owners(self) -> np.ndarray:
        """The front of each strip."""
        return np.repeat(np.arange(len(self._fronts)), self._strips)

    @property
    def pairs(self) -> np.ndarray:
        """The two strips of each square. Only an update's lower triangle is made, row by row."""
        parts = zip(_starts(self._strips), self._strips, strict=True)
        return np.hstack([first + np.array(np.tril_indices(count)) for first, count in parts]).T

    def reads(self, stretches: np.ndarray) -> tuple[Reads, Reads]:
        """For the blocks and for the strips. `stretches` is where each level's updates begin."""
        within = _starts(self._squares) - _starts(self.counts[2])[self.levels]
        updates = stretches[self.levels] + within * HEIGHT**2
        children = np.array([[*front.children, -1, -1][:2] for front in self._fronts])[..., None]

        def read(child: np.ndarray, rows: np.ndarray) -> Reads:
            found = self._in_border(child, rows)
            strip, inside = np.divmod(found - HEIGHT * _starts(self._strips)[child], HEIGHT)
            down = updates[child] + strip * (strip + 1) // 2 * HEIGHT**2 + inside * HEIGHT
            across, present = strip * HEIGHT**2 + inside, (found >= 0) & (rows < self.size)
            return Reads(np.where(present, down, _ABSENT), np.where(present, across, _ABSENT))

        return read(children, self.pivots[:, None]), read(
            children[self.owners], self.borders[:, None]
        )

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries of the lower triangle lie among the numbers of the blocks and strips."""
        front, across = np.divmod(self.homes[columns], self.width)
        found = self._in_border(front, rows)
        return np.where(found < 0, self.homes[rows], self.pivots.size + found) * self.width + across

    def _in_border(self, front: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The place in `borders`, or -1."""
        keys = np.append(self.owners[:, None] * (self.size + 1) + self.borders, [2**62])
        order, wanted = np.argsort(keys), front * (self.size + 1) + row
        found = order[np.searchsorted(keys, wanted, sorter=order)]
        return np.where(keys[found] == wanted, found, -1)

    def _padded(self, rows: np.ndarray, multiple: int) -> np.ndarray:
        return np.append(rows, np.full(-rows.size % multiple, self.size))


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.cumsum(counts) - counts


def partition(tree: Tree, columns: np.ndarray, width: int) -> list[Front]:
    """From the root down, a front takes the `width` longest columns from the tops of its subtrees,
    and shares the rest between two children. So only leaves are not full. The root is listed last.
    """
    weights = dict.fromkeys(columns.tolist(), 1)
    children: dict[int, list[int]] = {}
    for column, weight in weights.items():
        parent = int(tree.below[column][0]) if tree.below[column].size else -1
        children.setdefault(parent, []).append(column)
        if parent >= 0:
            weights[parent] += weight

    found, waiting = [], [(children[-1], 0)]
    for roots, depth in waiting:
        heap = sorted((-tree.below[root].size, root) for root in roots)
        pivots: list[int] = []
        while heap and len(pivots) < width:
            pivots.append(heapq.heappop(heap)[1])
            for child in children.get(pivots[-1], ()):
                heapq.heappush(heap, (-tree.below[child].size, child))
        left = sorted(root for _, root in heap)
        parts = _halves(left, np.array([weights[root] for root in left]), width)
        border = np.unique(np.concatenate([tree.below[root] for root in roots]))
        numbers = [len(waiting) + at for at in range(len(parts))]
        found.append(Front(np.sort(pivots), border, depth, numbers))
        waiting += [(part, depth + 1) for part in parts]
    last = len(found) - 1
    return [each._replace(children=[last - at for at in each.children]) for each in found[::-1]]


def _halves(roots: list[int], weights: np.ndarray, width: int) -> list[list[int]]:
    """Subtrees that are neighbours in the order share much of their borders."""
    if len(roots) < 2 or weights.sum() <= width:
        return [roots] if roots else []
    middle = 1 + np.abs(np.cumsum(weights[:-1]) - weights.sum() / 2).argmin()
    return [roots[:middle], roots[middle:]]
