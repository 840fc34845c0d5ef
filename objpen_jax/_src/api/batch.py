"""Many solves in one call, spread over every device."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.api import placement as placements
from objpen_jax._src.api import program as programs
from objpen_jax._src.api import progress as bar
from objpen_jax._src.api.auxiliary import split_aux
from objpen_jax._src.api.placement import Placement
from objpen_jax._src.api.program import Arrays, Program
from objpen_jax._src.api.result import Result
from objpen_jax._src.base.arrays import is_array
from objpen_jax._src.base.groups import Groups
from objpen_jax._src.base.jaxprs import equations
from objpen_jax._src.capture.arguments import as_tuple, take_apart
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout, read_start
from objpen_jax._src.problem.problem import TimeLimit
from objpen_jax._src.solve import clock
from objpen_jax._src.solve.status import Status

# An accelerator needs wide chunks to be busy. This bounds the entries of their matrices.
_CHUNK_ENTRIES = 2**24
_WIDEST_CHUNK = 4096
# A CPU solves the members of a chunk in turn, and only their derivatives in lockstep.
_WIDEST_CPU_CHUNK = 32
_PROGRESS_UPDATES = 50
# Reading the clock costs as much as a step with this many variables, so smaller problems read it
# only between chunks.
_CLOCK_VARIABLES = 300
# A call from plain Python goes in slices of about this many nanoseconds, so that Ctrl-C stops it.
# A member takes roughly the second for itself, and the third for each entry of its matrices.
_SLICE, _MEMBER, _ENTRY = 5e8, 1e4, 200


def minimize_batch(
    f: Callable[..., Any],
    starts: Any,
    *,
    ineq: Any = None,
    eq: Any = None,
    args: Any = (),
    args_axes: Any = None,
    chunk_size: int | None = None,
    progress: bool = False,
    has_aux: bool = False,
    **options: Any,
) -> Result:
    """Solve from many starts, or for many `args`, with the answers of `vmap(op.minimize)`.

    The members are split over all visible devices, unless the inputs are committed to a device
    or a mesh, where they then stay. Each device works through its share in chunks, so working
    memory does not grow with the batch. It can be jitted and differentiated.

    Args:
        f: The objective of one member, as in `minimize`; so are `ineq` and `eq`.
        starts: Like `x0`, with a leading axis of members. A leading axis of length one
            serves every member of `args`.
        args: Further arguments of the functions.
        args_axes: The axis of members in `args`, in the form of `vmap`'s `in_axes`: None
            to share them all, an integer, or a tuple with an entry for each argument.
        chunk_size: How many members a device runs in lockstep. By default a CPU takes them
            one by one, so that none waits for another, and other devices take up to 4,096.
        progress: Whether to draw a progress bar on standard error.
        has_aux: As in `minimize`.
        **options: The other keywords of `minimize`. They are shared by all members,
            except `warm_start`, which is the `Result` of a batch of the same size. `time_limit` is
            for the whole batch.

    Returns:
        A `Result` with a leading axis of members.

    >>> import jax.numpy as jnp, objpen_jax as op
    >>> result = op.minimize_batch(
    ...     lambda x, p: (x - p) ** 2, jnp.zeros(1), bounds=(None, 2),
    ...     args=(jnp.array([1.0, 3.0]),), args_axes=0,
    ... )
    >>> [round(float(x), 2) for x in result.x]
    [1.0, 2.0]
    """
    if chunk_size is not None and (not isinstance(chunk_size, int) or chunk_size < 1):
        raise ValueError(f"chunk_size must be a whole number, one or more, not {chunk_size!r}.")
    starts, (value, aux_at) = read_starts(starts), split_aux(f, has_aux, "f")
    leaves, rebuild = take_apart(as_tuple(args))
    axes = _leaf_axes(args, args_axes, len(leaves))
    leaves = list(map(_members_first, leaves, axes))
    mapped = [axis is not None for axis in axes]
    batched = [leaf for leaf, flag in zip(leaves, mapped, strict=True) if flag]
    size = _batch_size(starts, batched)

    layout = Layout.of(jax.tree.map(_one_member, starts))
    members = [
        _one_member(leaf) if flag else None for leaf, flag in zip(leaves, mapped, strict=True)
    ]
    placement = placements.find((starts, batched), leaves)
    with placement.tracing():
        functions, parameters, traced = read_functions(
            value, ineq, eq, layout, rebuild(iter(leaves)), members=members
        )
    own = [member for member, chosen in zip(members, traced, strict=True) if chosen]
    # The structure must hold for every member, so it sees only the types of what varies.
    typed = [
        given if member is None else member
        for given, member in zip(parameters.args, own, strict=True)
    ]
    program, arrays = programs.prepare(
        functions, parameters._replace(args=typed), starts, (size,), **options
    )
    program = dataclasses.replace(program, in_turn=chunk_size is None)
    reports = placement.devices * (_PROGRESS_UPDATES if progress else 1)
    chunk = chunk_size or _default_chunk(layout.size, sum(functions.row_counts), size, reports)
    flags = tuple(member is not None for member in own)
    arrays = placement.gather(arrays._replace(parameters=parameters))
    width = size
    if programs.is_eager(arrays) and placement.is_own_choice and not progress:
        entries = layout.size * (layout.size + sum(functions.row_counts))
        width = max(int(_SLICE / (_MEMBER + _ENTRY * entries)), chunk_size or 1) * placement.devices
        width = Groups.of(size, width).width if jax.default_backend() == "cpu" else size
    groups = Groups.of(width, chunk, placement.devices)
    solve = programs.compiled(_solve_batch, program, flags, groups, placement, bool(progress))
    result = solve(arrays) if width == size else _in_slices(solve, arrays, flags, size, width)
    if not has_aux:
        return result

    def aux(x: Any, own: list[Any]) -> Any:
        given = iter(own)
        pairs = zip(leaves, mapped, strict=True)
        return aux_at(x, rebuild(next(given) if flag else leaf for leaf, flag in pairs))

    return dataclasses.replace(result, aux=jax.vmap(aux)(result.x, batched))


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


def _one_member(leaf: Array) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape[1:], dtype, weak_type=getattr(leaf, "weak_type", False))


def read_starts(starts: Any) -> Any:
    arrays = isinstance(starts, list) and all(is_array(item) and item.ndim for item in starts)
    if arrays and len({item.shape for item in starts}) == 1:
        raise ValueError(
            "starts is a list of arrays, which could be one start each or the parts of a PyTree. "
            "Pass jnp.stack(starts) for the first, or a tuple for the second."
        )
    return read_start(starts, "starts")


def _leaf_axes(args: Any, args_axes: Any, count: int) -> list[int | None]:
    """The axis of members for each of the `count` leaves of `args`."""
    if args_axes is None:
        return [None] * count
    whole = type(args_axes) is tuple and len(args_axes) == 1
    if type(args) is not tuple and not whole:
        args_axes = (args_axes,)
    axes: list[int | None] = []
    try:
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(take_apart(part)[0])),
            tuple(args_axes) if isinstance(args_axes, list) else args_axes,
            as_tuple(args),
            is_leaf=lambda axis: axis is None,
        )
    except ValueError:
        raise ValueError(
            f"args_axes={args_axes!r} does not match args. Pass None, one integer, or a tuple "
            "with an integer or None for each argument."
        ) from None
    return axes


def _members_first(leaf: Any, axis: int | None) -> Any:
    if axis is None:
        return leaf
    if not (is_array(leaf) and isinstance(axis, int) and -leaf.ndim <= axis < leaf.ndim):
        raise ValueError(
            f"args_axes asks for axis {axis!r} of an argument of shape {np.shape(leaf)}. "
            "Pass an array with that axis, or None in args_axes to share the argument."
        )
    return (jnp if isinstance(leaf, Array) else np).moveaxis(leaf, axis, 0)


def _batch_size(starts: Any, mapped: list[Array]) -> int:
    of_starts = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    of_args = {leaf.shape[:1] for leaf in mapped}
    sizes = of_args if of_args and of_starts == {(1,)} else of_starts | of_args
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            f"starts and the mapped args need one leading axis of members, but have {of_starts} "
            f"and {of_args or 'none'}. For one start and many args, pass x0[None]."
        )
    return sizes.pop()[0]


def _default_chunk(variables: int, rows: int, size: Any, reports: int) -> int:
    widest = _WIDEST_CPU_CHUNK if jax.default_backend() == "cpu" else _WIDEST_CHUNK
    if jax.default_backend() == "cpu" and not jax.export.is_symbolic_dim(size):
        widest = min(widest, math.ceil(size / reports))
    return max(1, min(widest, _CHUNK_ENTRIES // (variables * (variables + rows))))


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
            (done, own), options = numbered, shared.options
            if progress:
                _report(done, chunks, groups.size, placement)
            if (limit := options.time_limit) is not None and limit.began is not None:
                # Once time is up, a member is only evaluated at its start.
                late = clock.has_passed(limit.seconds, limit.began, done)
                options = options._replace(
                    max_steps=jnp.where(late, 0, options.max_steps),
                    time_limit=limit if _is_slow(program) else None,
                )

            def member(own: Any) -> Result:
                result = programs.solve(
                    program, _joined(shared._replace(options=options), own, mapped)
                )
                if limit is None:
                    return result
                stopped = late & (result.status == Status.MAX_STEPS)
                status = jnp.where(stopped, jnp.int32(Status.STOPPED), result.status)
                return dataclasses.replace(result, status=status)

            if groups.width > 1:
                return jax.vmap(member)(own)
            return jax.tree.map(lambda x: x[None], member(jax.tree.map(lambda x: x[0], own)))

        return lax.map(one_chunk, (1 + jnp.arange(chunks), own))

    return placement.spread(on_one_device, groups, shared, own)


def _report(done: Array, chunks: int, size: int, placement: Placement) -> None:
    """The devices have equal shares, so the first one's progress stands for all."""

    def draw(done: Array) -> None:
        fraction = int(done) / chunks
        bar.draw(fraction, f"{round(size * fraction):,}/{size:,}")

    due = (done % math.ceil(chunks / _PROGRESS_UPDATES) == 0) | (done == chunks)
    if placement.axes:
        due &= lax.axis_index(placement.axes) == 0
    lax.cond(due, lambda: jax.debug.callback(draw, done), lambda: None)
