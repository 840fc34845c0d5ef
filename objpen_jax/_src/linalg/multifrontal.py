"""Running `Fronts`: a sparse LDLᵀ whose work is done by the dense matrix routines.

Of a front with the block L·D·Lᵀ and the strips B below it, L⁻¹ and -B·L⁻ᵀ·D⁻¹ are kept. So a
solve is nothing but products. The inverse of the whole block would lose the gentle curvature
beside a stiff row; that of L does not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import entry, gather, table
from objpen_jax._src.linalg.fronts import HEIGHT, Fronts
from objpen_jax._src.linalg.tasks import Tasks

# A CPU takes a level's tasks in batches of about this many numbers, which its cache holds.
_BATCH_NUMBERS = 4096
# OpenBLAS shares a larger triangular solve among threads, and waking them costs more than it does.
_SOLVED_NUMBERS = 512
_IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class _Work(NamedTuple):
    strips: Array
    """The blocks, cut into strips, and then the others. The factor replaces the matrix."""
    diagonals: Array
    updates: Array


def _batch(counts: np.ndarray, numbers: int, in_turn: bool) -> int:
    """How many tasks run at once, given how many each level has. An accelerator takes them all."""
    most = _BATCH_NUMBERS // numbers if in_turn else np.inf
    return max(int(min(counts.max(), most)), 1)


def factorise(
    fronts: Fronts, places: np.ndarray, entries: Array, signed: bool, in_turn: bool
) -> tuple[Array, Array]:
    """The strips, and D in the order of the rows.

    Unless it is `signed`, a matrix that is not positive definite gives NaN in D.
    """
    width, dtype = fronts.width, entries.dtype
    batches = list(map(_batch, fronts.counts, (width**2, HEIGHT * width, HEIGHT**2), [in_turn] * 3))
    blocks, strips, squares = batches
    firsts = np.pad(np.cumsum(fronts.counts, axis=1), ((0, 0), (1, 0)))

    # A level's last batch runs on into the next level, and those results are dropped.
    def spared(array: np.ndarray) -> Array:
        return table(np.concatenate([array, np.zeros((max(batches), *array.shape[1:]), int)]))

    # Levels take turns at two stretches of memory. The number before them stays zero.
    stretch = fronts.room + squares * HEIGHT**2
    stretches = 1 + np.arange(fronts.depth) % 2 * stretch
    of_blocks, of_strips = jax.tree.map(spared, fronts.reads(stretches))
    owners, pairs, padding = map(
        spared, (fronts.owners, fronts.pairs, fronts.pivots == fronts.size)
    )
    tall, below = width // HEIGHT, fronts.pivots.size // HEIGHT
    identity = jnp.broadcast_to(jnp.eye(width, dtype=dtype), (blocks, width, width))

    def from_children(work: _Work, down: Array, across: Array) -> Array:
        first, second = (
            work.updates.at[down[:, child, :, None] + across[:, child, None, :]].get(
                mode="clip", wrap_negative_indices=False
            )
            for child in range(2)
        )
        return first + second

    def invert(work: _Work, first: Array, live: Array, _: Array) -> _Work:
        old = _copied(work.strips, first * tall, blocks * tall).reshape(identity.shape)
        block = old + from_children(work, *(_slice(each, first, blocks) for each in of_blocks))
        lower, diagonal = _dense(block + _slice(padding, first, blocks)[:, None] * identity, signed)
        new = jnp.where(live, _inverse(lower), old).reshape(-1, HEIGHT, width)
        return work._replace(
            strips=_store(work.strips, first * tall, new),
            diagonals=_store(work.diagonals, first, diagonal),
        )

    def scale(work: _Work, first: Array, live: Array, _: Array) -> _Work:
        old, front = _copied(work.strips, below + first, strips), _slice(owners, first, strips)
        down, across = _slice(of_strips.down, first, strips), gather(of_blocks.across, front)
        inverse = gather(work.strips, front[:, None] * tall + jnp.arange(tall)[None])
        new = _product(old + from_children(work, down, across), inverse.reshape(-1, width, width))
        new = jnp.where(live, new * (-1 / gather(work.diagonals, front))[:, None], old)
        return work._replace(strips=_store(work.strips, below + first, new))

    def update(work: _Work, first: Array, _: Array, level: Array) -> _Work:
        left, right = _slice(pairs, first, squares).T
        weighted = (
            gather(work.strips, below + left)
            * gather(work.diagonals, gather(owners, left))[:, None]
        )
        new = from_children(work, gather(of_strips.down, left), gather(of_strips.across, right))
        new = lax.optimization_barrier(new) - _product(weighted, gather(work.strips, below + right))
        start = (
            entry(table(stretches), level) + (first - entry(table(firsts[2]), level)) * HEIGHT**2
        )
        return work._replace(updates=_store(work.updates, start, new.ravel()))

    def run_level(work: _Work, level: Array) -> tuple[_Work, None]:
        for stage in zip((invert, scale, update), firsts, batches, strict=True):
            work = _in_batches(*stage, level, work)
        return work, None

    given = jnp.zeros(fronts.entries + max(blocks * tall, strips) * HEIGHT * width, dtype)
    given = given.at[table(places)].set(entries, unique_indices=True, **_IN_BOUNDS)
    work = _Work(
        strips=given.reshape(-1, HEIGHT, width),
        diagonals=jnp.ones((len(fronts.pivots) + blocks, width), dtype),
        updates=jnp.zeros(1 + 2 * stretch, dtype),
    )
    work = lax.scan(run_level, work, table(np.arange(fronts.depth)))[0]
    return work.strips, gather(work.diagonals.ravel(), fronts.homes)


def _in_batches(
    stage: Callable[..., _Work], firsts: np.ndarray, batch: int, level: Array, work: _Work
) -> _Work:
    first, end = entry(table(firsts), level), entry(table(firsts), level + 1)

    def run(carry: tuple[Array, _Work]) -> tuple[Array, _Work]:
        first, work = carry
        live = jnp.arange(batch)[:, None, None] < end - first
        return first + batch, stage(work, first, live, level)

    if batch >= np.diff(firsts).max():
        return run((first, work))[1]
    return lax.while_loop(lambda carry: carry[0] < end, run, (first, work))[1]


def _slice(array: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False)


def _copied(array: Array, first: Array, count: int) -> Array:
    """If XLA read an array in the kernel that writes it, it might copy the whole."""
    return lax.optimization_barrier(_slice(array, first, count))


def _store(array: Array, first: Array, new: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, new, first, 0, allow_negative_indices=False)


def _product(left: Array, right: Array) -> Array:
    """left·rightᵀ. The barriers keep XLA from joining its neighbours to it, which is slower."""
    left, right = lax.optimization_barrier((left, right))
    return lax.optimization_barrier(jnp.einsum("bik,bjk->bij", left, right, precision="highest"))


def _inverse(lower: Array) -> Array:
    """Of a stack of triangular matrices, a few rows at a time."""
    count, width, _ = lower.shape
    rows = jnp.eye(width, dtype=lower.dtype).reshape(-1, _SOLVED_NUMBERS // width, width)
    lower = jnp.broadcast_to(lower[:, None], (count, len(rows), width, width))
    rows = jnp.broadcast_to(rows[None], (count, *rows.shape))
    return lax.linalg.triangular_solve(lower, rows, lower=True).reshape(count, width, width)


def _dense(blocks: Array, signed: bool) -> tuple[Array, Array]:
    """L and the diagonal of D, from the lower triangles of a stack of matrices L·D·Lᵀ."""
    if not signed:
        lower = lax.linalg.cholesky(blocks, symmetrize_input=False)
        return lower, jnp.sign(jnp.diagonal(lower, axis1=1, axis2=2))
    index = jnp.arange(blocks.shape[1])[None]

    def clear_column(column: Array, blocks: Array) -> Array:
        own = entry(blocks, column, axis=2)
        below = jnp.where(index > column, own, 0)
        return blocks - (below / entry(own, column, axis=1)[:, None])[:, :, None] * below[:, None]

    blocks = lax.fori_loop(0, index.size - 1, clear_column, blocks)
    diagonal = jnp.diagonal(blocks, axis1=1, axis2=2)
    return blocks / diagonal[:, None], diagonal


def solve(fronts: Fronts, strips: Array, pivots: Array, right: Array, in_turn: bool) -> Array:
    """For the fronts' rows. It works on a vector of two halves: L⁻¹ leads from a pivot's place in
    the first to its place in the second, and the strips below lead from there to the first again.
    """
    size, half = fronts.size, fronts.size + 1
    blocks = np.repeat(np.arange(len(fronts.pivots)), fronts.width // HEIGHT)
    rows = np.vstack([fronts.pivots.reshape(-1, HEIGHT) + half, fronts.borders])
    columns = np.vstack([fronts.pivots[blocks], fronts.pivots[fronts.owners] + half])
    levels = np.r_[2 * fronts.levels[blocks], 2 * fronts.levels[fronts.owners] + 1]
    tasks = Tasks.sorted(levels, np.arange(levels.size), *rows.T, *columns.T)
    batch = _batch(np.bincount(levels), HEIGHT * fronts.width, in_turn)
    chunks, _ = tasks.in_chunks(batch, np.r_[0, [size] * (HEIGHT + fronts.width)], 0)
    tables = table(chunks[:, 0]), *(table(part.mT) for part in np.split(chunks[:, 1:], [HEIGHT], 1))

    def down(values: Array, chunk: Any) -> tuple[Array, None]:
        numbers, rows, columns = chunk
        own, weights = gather(strips, numbers), gather(values, columns)
        terms = jnp.einsum("bij,bj->bi", own, weights, precision="highest")
        return values.at[rows].add(terms, **_IN_BOUNDS), None

    def up(values: Array, chunk: Any) -> tuple[Array, None]:
        numbers, rows, columns = chunk
        own, weights = gather(strips, numbers), gather(values, rows)
        # Written out, since as a product XLA would first transpose the strips.
        terms = sum(own[:, row] * weights[:, row, None] for row in range(HEIGHT))
        return values.at[columns].add(terms, **_IN_BOUNDS), None

    halfway = lax.scan(down, jnp.pad(right, (0, half + 1)), tables)[0][half:-1] / pivots
    return lax.scan(up, jnp.pad(halfway, (half, 1)), tables, reverse=True)[0][:size]
