"""A multifrontal factorisation with small fronts, all those of a level at once. Planned here.

A trajectory's columns are short, so an accelerator that took them one by one would do little but
launch kernels. In dense blocks its tree has a handful of levels. Each has its own shapes, so unlike
`Fronts` this suits only a shallow tree with short borders.

The sparse rows are eliminated first, which leaves the *reduced* matrix of the other unknowns.
"""

from typing import NamedTuple

import numpy as np

from objpen_jax._src.linalg.fronts import Front, partition
from objpen_jax._src.linalg.schedule import Schedule, pairs_within

# Of a front. Each pivot is a kernel, and each level several more in every solve.
_PIVOTS = 8
# Beyond this depth, or with this many numbers for each of the factor's, columns are the better way.
_MOST_LEVELS, _MOST_PADDING = 24, 40
# A longer sum is taken in stages, so that one variable in every row pads no others.
_MOST_TERMS = 8


class Level(NamedTuple):
    """Each has a first axis of fronts. A front's places are its pivots, and then its border."""

    pivots: np.ndarray
    border: np.ndarray
    """Both are unknowns of the reduced matrix, and are padded with its size."""
    own: np.ndarray
    """For each place and pivot, the entry of the reduced matrix; or one of two more, 0 and 1."""
    children: np.ndarray
    """The numbers of two, in the level below."""
    inherited: np.ndarray
    """For each child and place, its place in that child's border; or -1."""


class Blocks(NamedTuple):
    first: int
    """The number of sparse rows."""
    products: np.ndarray
    """For each term that those take off the reduced matrix: its left, pivot and right entries."""
    sums: list[np.ndarray]
    """Stages, in which each column names the numbers that are added up. The first stage reads the
    given entries and then the terms, and the last gives the reduced matrix. Each may read a zero
    after the last number.
    """
    levels: list[Level]
    """From the leaves."""
    homes: np.ndarray
    """For each unknown, its place among the pivots of all the levels."""


def planned(schedule: Schedule, first: int) -> Blocks | None:
    """None if the matrix does not suit."""
    fronts = partition(schedule.tree, np.arange(first, schedule.size), _PIVOTS)
    by_level: list[list[Front]] = [[] for _ in range(fronts[0].depth + 1)]
    for front in fronts:
        by_level[-1 - front.depth].append(front)
    areas = (len(own) * (_PIVOTS + max(each.border.size for each in own)) ** 2 for own in by_level)
    if len(by_level) > _MOST_LEVELS or sum(areas) > _MOST_PADDING * max(schedule.fill, _PIVOTS**2):
        return None

    size = schedule.size - first
    products, rows, columns = _row_terms(schedule, first)
    keys, targets = np.unique(rows * size + columns, return_inverse=True)
    kept = np.r_[schedule.entries[1] >= first, np.ones(products.shape[1], bool)]
    levels, below = [], np.zeros((1, 0), int)
    numbered = np.cumsum([0, *map(len, by_level)])
    for number, own in enumerate(by_level):
        pivots = _padded([front.pivots - first for front in own], size)
        border = _padded([front.border - first for front in own], size)
        places, start = np.hstack([pivots, border]), numbered[max(number - 1, 0)]
        children = np.array([[*front.children, -1, -1][:2] for front in own]) - start
        inherited = _positions(below, np.maximum(children, 0), places, size)
        inherited = np.where(children[..., None] < 0, -1, inherited)
        entries = _entries(keys, places, pivots, size)
        levels.append(Level(pivots, border, entries, np.maximum(children, 0), inherited))
        below = border
    every = np.concatenate([level.pivots.ravel() for level in levels])
    return Blocks(first, products, _sums(targets, kept), levels, np.argsort(every)[:size])


def _row_terms(schedule: Schedule, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `products`; and the row and column of each reduced entry that is given, and each term."""
    rows, columns = schedule.entries
    of_rows = np.flatnonzero(columns < first)
    of_rows = of_rows[np.lexsort((rows[of_rows], columns[of_rows]))]
    pivots, below = (of_rows[is_it(rows[of_rows], first)] for is_it in (np.less, np.greater_equal))
    left, right = (below[each] for each in pairs_within(columns[below]))
    reduced = columns >= first
    return (
        np.stack([left, pivots[columns[left]], right]),
        np.r_[rows[reduced], rows[left]].astype(np.int64) - first,
        np.r_[columns[reduced], rows[right]] - first,
    )


def _sums(targets: np.ndarray, kept: np.ndarray) -> list[np.ndarray]:
    """The stages that add each number which is `kept` to its target."""
    order = np.argsort(targets, kind="stable")
    sources, targets, count = np.flatnonzero(kept)[order], targets[order], kept.size
    stages: list[np.ndarray] = []
    while not stages or count > targets[-1] + 1:
        within = (np.arange(targets.size) - np.searchsorted(targets, targets)) % _MOST_TERMS
        groups = np.cumsum(within == 0) - 1
        stages.append(np.full((within.max() + 1, groups[-1] + 1), count))
        stages[-1][within, groups] = sources
        targets, count = targets[within == 0], groups[-1] + 1
        sources = np.arange(count)
    return stages


def _padded(lists: list[np.ndarray], filler: int) -> np.ndarray:
    table = np.full((len(lists), max(each.size for each in lists)), filler)
    for row, each in zip(table, lists, strict=True):
        row[: each.size] = each
    return table


def _found(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The place of each among the sorted `keys`, or -1."""
    places = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[places] == wanted, places, -1)


def _positions(
    borders: np.ndarray, children: np.ndarray, places: np.ndarray, size: int
) -> np.ndarray:
    keys = np.arange(len(borders))[:, None] * (size + 1) + borders
    found = _found(keys.ravel(), children[..., None] * (size + 1) + places[:, None])
    return np.where((found < 0) | (places[:, None] == size), -1, found % max(keys.shape[1], 1))


def _entries(keys: np.ndarray, places: np.ndarray, pivots: np.ndarray, size: int) -> np.ndarray:
    down, across = places[:, :, None].astype(np.int64), pivots[:, None]
    found = _found(keys, np.maximum(down, across) * size + np.minimum(down, across))
    found = np.where((found < 0) | (down == size) | (across == size), keys.size, found)
    return found + ((across == size) & (np.eye(found.shape[1], found.shape[2]) > 0))
