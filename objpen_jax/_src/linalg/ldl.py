"""Running a `Schedule`: sparse LDLᵀ without pivoting, in plain XLA."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import entry, gather, table
from objpen_jax._src.linalg import extended, multifrontal
from objpen_jax._src.linalg.schedule import Schedule
from objpen_jax._src.linalg.tasks import Tasks
from objpen_jax._src.xla import serial


class Factor(NamedTuple):
    multipliers: Array
    """The short columns of L, below the diagonal."""
    strips: Array
    """The fronts' panels."""
    pivots: Array
    """The diagonal of D."""


def is_extended(schedule: Schedule, dtype: np.dtype) -> bool:
    """Whether the elimination carries more digits than its entries have."""
    return schedule.fronts is None and dtype == np.float32


def factorise(schedule: Schedule, in_turn: bool, entries: Array) -> Factor:
    """`entries` are in the order in which the schedule was given them."""
    wide, columns = is_extended(schedule, entries.dtype), schedule.off_diagonal[1]

    def update(values: Array, task: Any, _: None) -> tuple[Array, Array]:
        target, *sources = task
        left, right, pivot = (gather(values, source) for source in sources)
        return target, extended.update_term(left, pivot, right) if wide else left / pivot * right

    values = gather(jnp.pad(entries, (0, 1)), schedule.sources)
    values = _run(
        schedule.updates, update, extended.of(values) if wide else values, None, in_turn, wide=wide
    )
    values = extended.rounded(values) if wide else values
    pivots, strips = values[: schedule.size], values[:0]
    multipliers = values[schedule.size :][: columns.size] / gather(pivots, columns)
    if schedule.fronts:
        left, places = schedule.remainder
        strips, theirs = multifrontal.factorise(
            schedule.fronts, places, gather(values, left), schedule.signed, in_turn
        )
        pivots = jnp.where(schedule.short, pivots, theirs)
    return Factor(multipliers, strips, pivots)


def solve(schedule: Schedule, in_turn: bool, factor: Factor, right: Array) -> Array:
    """`right` and the answer are in the order of elimination."""

    def down(values: Array, task: Any, multipliers: Array) -> tuple[Array, Array]:
        row, column, number = task
        return row, gather(multipliers, number) * gather(values, column)

    def up(values: Array, task: Any, multipliers: Array) -> tuple[Array, Array]:
        row, column, number = task
        return column, gather(multipliers, number) * gather(values, row)

    values = _run(schedule.substitutions, down, right, factor.multipliers, in_turn)
    if schedule.fronts:
        theirs = multifrontal.solve(schedule.fronts, factor.strips, factor.pivots, values, in_turn)
        values = jnp.where(schedule.short, values / factor.pivots, theirs)
    else:
        values /= factor.pivots
    return _run(schedule.substitutions, up, values, factor.multipliers, in_turn, reverse=True)


def _subtract(values: Array, targets: Array, amounts: Array) -> Array:
    return values.at[targets].add(-amounts, mode="promise_in_bounds", wrap_negative_indices=False)


def _run(
    tasks: Tasks,
    term: Callable[..., Any],
    values: Array,
    fixed: Any,
    in_turn: bool,
    reverse: bool = False,
    wide: bool = False,
) -> Array:
    """For each task, `term` gives a place in `values` and what to subtract there.

    With `wide`, these are `extended` numbers.
    """
    if not tasks.levels.size:
        return values
    subtract_at = extended.subtract_at if wide else _subtract
    # An idle task reads and writes one spare place.
    spare, padded = len(values), jnp.concatenate([values, jnp.zeros_like(values[:1])])
    idle = np.append(np.full(tasks.table.shape[1] - 1, spare), 0)

    def in_chunks(values: Array, fixed: Any) -> Array:
        chunks, _ = tasks.in_chunks(tasks.even_width, idle, 0)

        def run_chunk(values: Array, chunk: Array) -> tuple[Array, None]:
            return subtract_at(values, *term(values, chunk, fixed)), None

        return lax.scan(run_chunk, values, table(chunks), reverse=reverse)[0]

    def run_task(values: Array, task: Any, fixed: Any) -> Array:
        target, amount = term(values, task, fixed)
        old = entry(values, target)
        new = extended.difference(old, amount) if wide else old - amount
        return lax.dynamic_update_index_in_dim(values, new, target, 0, allow_negative_indices=False)

    if not in_turn:
        return in_chunks(padded, fixed)[:spare]
    ordered = tasks.table[:: -1 if reverse else 1]
    return serial.in_turn(ordered, idle, run_task, padded, fixed)[:spare]
