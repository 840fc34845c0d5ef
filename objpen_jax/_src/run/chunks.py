"""Working through the members of a batch: in slices, by device, and a chunk at a time."""

import dataclasses
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base import memory
from objpen_jax._src.base.groups import Groups
from objpen_jax._src.base.jaxprs import equations
from objpen_jax._src.problem.problem import TimeLimit
from objpen_jax._src.run import execution
from objpen_jax._src.run import progress as bar
from objpen_jax._src.run.explanation import explained
from objpen_jax._src.run.placement import Placement
from objpen_jax._src.run.program import Arrays, Program, with_second
from objpen_jax._src.run.result import Result
from objpen_jax._src.solve import clock
from objpen_jax._src.solve.status import Status

# A chunk may take this share of a device's memory, at these many numbers for each entry of its
# members' matrices and vectors.
_MEMORY_SHARE, _NUMBERS_PER_ENTRY, _NUMBERS_PER_UNKNOWN = 0.25, 6, 150
# At most this many products with a Hessian are expected to be taken at once.
_PRODUCTS = 50
# Time limits are checked between chunks, which then have at most this many members on a CPU.
_TIMED_CHUNK = 32
# A batch of a symbolic size is filled up to whole chunks. They have that many members on a CPU,
# and this many elsewhere.
_EXPORTED_CHUNK = 4096
_PROGRESS_UPDATES = 50
# Reading the clock costs as much as a step with this many variables, so smaller problems read it
# only between chunks.
_CLOCK_VARIABLES = 300
# A call from plain Python goes in slices of about this many nanoseconds, so that Ctrl-C stops it.
# A member takes roughly the second for itself, and the third for each entry of its matrices.
_SLICE, _MEMBER, _ENTRY = 5e8, 1e4, 200


def solve(
    program: Program,
    arrays: Arrays,
    mapped: tuple[bool, ...],
    size: int,
    placement: Placement,
    chunk_size: int | None,
    progress: bool,
) -> Result:
    """Solve `size` members. `mapped` says which leaves of `args` have an axis of them."""
    program = with_second(program, arrays.parameters)
    variables, rows = program.functions.layout.size, sum(program.functions.row_counts)
    chunk, width = chunk_size or _default_chunk(program.second or program, arrays), size
    if jax.export.is_symbolic_dim(size) and not chunk_size:
        chunk = min(chunk, _TIMED_CHUNK if jax.default_backend() == "cpu" else _EXPORTED_CHUNK)
    if progress and not chunk_size:
        chunk = min(chunk, math.ceil(size / (placement.devices * _PROGRESS_UPDATES)))
    _require_memory(program, size, placement)
    if execution.is_eager(arrays) and placement.is_own_choice and not progress:
        cost = _MEMBER + _ENTRY * variables * (variables + rows)
        width = max(int(_SLICE / cost), chunk_size or 1) * placement.devices
        width = Groups.of(size, width).width if jax.default_backend() == "cpu" else size
    groups = Groups.of(width, chunk, placement.devices)
    run = execution.compiled(_solve_batch, program, mapped, groups, placement, progress)
    result = run(arrays) if width == size else _in_slices(run, arrays, mapped, size, width)
    is_at_hand = execution.is_eager(arrays) and placement.is_own_choice
    return _explained(program, arrays, mapped, result) if is_at_hand else result


def _explained(
    program: Program, arrays: Arrays, mapped: tuple[bool, ...], result: Result
) -> Result:
    """With the origin of NaN in the first member that has one, which the message describes."""
    failed = np.flatnonzero(np.asarray(result.status) == Status.NONFINITE)
    if not failed.size:
        return result
    at, pairs = int(failed[0]), zip(arrays.parameters.args, mapped, strict=True)
    own = arrays.parameters._replace(args=[leaf[at] if flag else leaf for leaf, flag in pairs])
    culprits = explained(program, own, jax.tree.map(lambda leaf: leaf[at], result))._culprits
    return dataclasses.replace(result, _culprits=result._culprits.at[at].set(culprits))


def _require_memory(program: Program, size: int, placement: Placement) -> None:
    """For the results alone, most of which is each member's checkpoint."""
    sharing = 1 if jax.default_backend() == "cpu" else placement.devices
    memory.require(
        size * memory.size_of(program.blank_checkpoint()) // sharing,
        f"The results for {size} members of starts",
        "Solve fewer in a call, and keep only the fields that you need.",
    )


def _in_slices(
    solve: Any, arrays: Arrays, mapped: tuple[bool, ...], size: int, width: int
) -> Result:
    """`width` members at a time. The last slice is filled up with copies of the last member."""
    shared, own = _shared_and_own(arrays, mapped)
    own, limit, parts, began = jax.device_get(own), arrays.options.time_limit, [], None
    for first in range(0, size, width):
        chosen = np.arange(first, first + width)
        part = jax.tree.map(lambda leaf, chosen=chosen: np.take(leaf, chosen, 0, mode="clip"), own)
        if limit is not None and began is not None:
            left = np.float32(max(limit.seconds - (time.monotonic() - began), 0))
            shared = shared._replace(options=shared.options._replace(time_limit=TimeLimit(left)))
        running = solve(_joined(shared, part, mapped))
        # By now any compiling is over, which the limit does not count.
        began = began or time.monotonic()
        parts.append(jax.device_get(running))
    return jax.device_put(jax.tree.map(lambda *leaves: np.concatenate(leaves)[:size], *parts))


def _shared_and_own(arrays: Arrays, mapped: tuple[bool, ...]) -> tuple[Arrays, Any]:
    pairs = list(zip(arrays.parameters.args, mapped, strict=True))
    common = arrays.parameters._replace(args=[None if flag else x for x, flag in pairs])
    own = arrays.start, [x if flag else None for x, flag in pairs], arrays.earlier
    return arrays._replace(start=None, parameters=common, earlier=None), own


def _joined(shared: Arrays, own: Any, mapped: tuple[bool, ...]) -> Arrays:
    start, args, earlier = own
    triples = zip(args, shared.parameters.args, mapped, strict=True)
    parameters = shared.parameters._replace(args=[x if flag else y for x, y, flag in triples])
    return shared._replace(start=start, parameters=parameters, earlier=earlier)


def _is_slow(program: Program) -> bool:
    """Whether one member's steps take long enough to be worth a look at the clock."""
    jaxprs = program.functions.jaxprs
    loops = any(
        each.primitive.name in ("scan", "while") for jaxpr in jaxprs for each in equations(jaxpr)
    )
    return loops or program.functions.layout.size > _CLOCK_VARIABLES


def _default_chunk(program: Program, arrays: Arrays) -> int:
    layout, rows = program.functions.layout, sum(program.functions.row_counts)
    numbers = _NUMBERS_PER_UNKNOWN * (layout.size + rows)
    numbers += _NUMBERS_PER_ENTRY * program.inner.matrix_entries(layout.size, rows)
    largest = max(map(memory.largest_array, program.functions.jaxprs))
    each = numbers * layout.dtype.itemsize + largest * min(layout.size, _PRODUCTS)
    fitting = max(int(min(_MEMORY_SHARE * memory.available() / each, 2**30)), 1)
    is_timed = arrays.options.time_limit is not None and jax.default_backend() == "cpu"
    return min(fitting, _TIMED_CHUNK) if is_timed else fitting


def _solve_batch(
    program: Program,
    mapped: tuple[bool, ...],
    groups: Groups,
    placement: Placement,
    progress: bool,
    arrays: Arrays,
) -> Result:
    chunks, (shared, own) = groups.number // placement.devices, _shared_and_own(arrays, mapped)
    if (limit := shared.options.time_limit) is not None:
        limit = limit._replace(began=clock.now(arrays.start, arrays.parameters.args))
        shared = shared._replace(options=shared.options._replace(time_limit=limit))

    def on_one_device(shared: Arrays, own: Any) -> Result:
        def one_chunk(numbered: tuple[Array, Any]) -> Result:
            done, own = numbered
            if progress:
                _report(done, chunks, groups.size, placement)
            return _solve_chunk(program, mapped, groups.width, shared, own, done)

        return lax.map(one_chunk, (1 + jnp.arange(chunks), own))

    return placement.spread(on_one_device, groups, shared, own)


def _solve_chunk(
    program: Program, mapped: tuple[bool, ...], width: int, shared: Arrays, own: Any, done: Array
) -> Result:
    options, late = shared.options, None
    if (limit := options.time_limit) is not None and limit.began is not None:
        # Once time is up, a member is only evaluated at its start.
        late = clock.has_passed(limit.seconds, limit.began, done)
        options = options._replace(
            max_steps=jnp.where(late, 0, options.max_steps),
            time_limit=limit if _is_slow(program) else None,
        )

    def member(own: Any) -> Result:
        result = execution.solve(program, _joined(shared._replace(options=options), own, mapped))
        if late is None:
            return result
        stopped = late & (result.status == Status.MAX_STEPS)
        status = jnp.where(stopped, jnp.int32(Status.STOPPED), result.status)
        return dataclasses.replace(result, status=status)

    if width > 1:
        return jax.vmap(member)(own)
    return jax.tree.map(lambda x: x[None], member(jax.tree.map(lambda x: x[0], own)))


def _report(done: Array, chunks: int, size: int, placement: Placement) -> None:
    """The devices have equal shares, so the first one's progress stands for all."""

    def draw(done: Array) -> None:
        fraction = int(done) / chunks
        bar.draw(fraction, f"{round(size * fraction):,}/{size:,}")

    due = (done % math.ceil(chunks / _PROGRESS_UPDATES) == 0) | (done == chunks)
    if placement.axes:
        due &= lax.axis_index(placement.axes) == 0
    lax.cond(due, lambda: jax.debug.callback(draw, done), lambda: None)
