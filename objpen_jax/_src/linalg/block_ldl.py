"""Running `Blocks`, with nothing but gathers and dense arithmetic.

A front's solve is by substitution. A product with its inverse would take fewer kernels, but in
float32 it is some thirty times less accurate, and a trajectory then takes twice the steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import entry, gather, table
from objpen_jax._src.linalg import extended
from objpen_jax._src.linalg.blocks import Blocks, Level


class Factor(NamedTuple):
    columns: list[Array]
    """Of L below its diagonal: by level, front, place and pivot."""
    pivots: list[Array]


class _Arithmetic(NamedTuple):
    """On numbers whose parts lie along a last axis."""

    of: Callable[[Array], Array]
    update_term: Callable[[Array, Array, Array], Array]
    difference: Callable[[Array, Array], Array]
    total: Callable[[Array, int], Array]


_EXTENDED = _Arithmetic(extended.of, extended.update_term, extended.difference, extended.total)
_PLAIN = _Arithmetic(
    lambda values: values[..., None],
    lambda left, pivot, right: left / pivot * right,
    jnp.subtract,
    jnp.sum,
)


def factorise(blocks: Blocks, is_extended: bool, entries: Array) -> Factor:
    numbers = _EXTENDED if is_extended else _PLAIN
    entries = numbers.of(entries)
    terms = numbers.update_term(*(gather(entries, each) for each in blocks.products))
    values, constants = (
        jnp.concatenate([entries, -terms]),
        numbers.of(jnp.arange(2, dtype=entries.dtype)),
    )
    for stage in blocks.sums:
        values = numbers.total(gather(jnp.concatenate([values, constants[:1]]), stage), 0)
    reduced, factor, update = jnp.concatenate([values, constants]), Factor([], []), None
    for level in blocks.levels:
        count, panel, rest = level.pivots.shape[1], gather(reduced, level.own), None
        if update is not None:
            first, second = (_inherited(update, level, child) for child in range(2))
            taken = numbers.difference(first, -second)
            panel, rest = numbers.difference(panel, taken[:, :, :count]), taken[:, count:, count:]
        panel = _eliminated(numbers, panel)
        pivots = jnp.stack([panel[:, at, at] for at in range(count)], 1)
        below = panel[:, count:]
        terms = numbers.update_term(below[:, :, None], pivots[:, None, None], below[:, None])
        update = numbers.total(terms, 3)
        update = update if rest is None else numbers.difference(update, -rest)
        shares = extended.rounded(panel) / extended.rounded(pivots)[:, None]
        factor.columns.append(jnp.where(np.tri(shares.shape[1], count, -1)[None] > 0, shares, 0))
        factor.pivots.append(extended.rounded(pivots))
    return factor


def _inherited(updates: Array, level: Level, child: int) -> Array:
    """What a child takes off each pair of its parent's places."""
    width, places = updates.shape[1], level.inherited[:, child]
    if not width:
        return jnp.zeros((*places.shape, places.shape[1], updates.shape[-1]), updates.dtype)
    across = np.maximum(places, 0)
    down = (level.children[:, child, None] * width + across) * width
    found = gather(
        updates.reshape(-1, updates.shape[-1]), table(down)[..., None] + table(across)[:, None]
    )
    present = jnp.asarray(places >= 0)
    return jnp.where((present[:, :, None] & present[:, None])[..., None], found, 0)


def _eliminated(numbers: _Arithmetic, panel: Array) -> Array:
    """The pivots' columns of L·D."""
    count = panel.shape[2]

    def clear(pivot: Array, panel: Array) -> Array:
        column, later = entry(panel, pivot, 2), jnp.arange(count) > pivot
        head = entry(column, pivot, 1)
        term = numbers.update_term(column[:, :, None], head[:, None, None], column[:, None, :count])
        return jnp.where(later[None, None, :, None], numbers.difference(panel, term), panel)

    return lax.fori_loop(0, count - 1, clear, panel, unroll=True)


def solve(blocks: Blocks, factor: Factor, right: Array) -> Array:
    """Of the reduced system."""
    right, halfway, handed = jnp.pad(right, (0, 1)), [], None
    for level, columns, pivots in zip(blocks.levels, *factor, strict=True):
        count = level.pivots.shape[1]
        own = jnp.pad(gather(right, level.pivots), ((0, 0), (0, level.border.shape[1])))
        if handed is not None and handed.size:
            places = level.children[..., None] * handed.shape[1] + level.inherited
            places = np.where(level.inherited < 0, handed.size, places)
            both = gather(jnp.pad(handed.ravel(), (0, 1)), places)
            own += both[:, 0] + both[:, 1]
        for at in range(count):
            own -= columns[:, :, at] * own[:, at, None]
        halfway.append(own[:, :count] / pivots)
        handed = own[:, count:]

    # The pivots of the levels above, of which the first are those found last.
    answer, homes = jnp.zeros(1, right.dtype), np.append(blocks.homes, -1)
    total = sum(level.pivots.size for level in blocks.levels) + 1
    for level, columns, own in list(zip(blocks.levels, factor[0], halfway, strict=True))[::-1]:
        above = gather(answer, homes[level.border] % total - (total - answer.size))
        count = own.shape[1]
        found = own - jnp.sum(columns[:, count:] * above[:, :, None], axis=1)
        for at in reversed(range(count)):
            found -= columns[:, at] * found[:, at, None]
        answer = jnp.concatenate([found.ravel(), answer])
    return gather(answer, blocks.homes)
