"""Many solves in one call, spread over every device."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from objpen_jax._src.capture.arguments import as_tuple, take_apart
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.run import batch_inputs, chunks
from objpen_jax._src.run import placement as placements
from objpen_jax._src.run import program as programs
from objpen_jax._src.run.auxiliary import split_aux
from objpen_jax._src.run.result import Result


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
            one by one, so that none waits for another, and other devices as many as fit.
        progress: Whether to draw a progress bar on standard error.
        has_aux: As in `minimize`.
        **options: The other keywords of `minimize`. They are shared by all members,
            except `warm_start`, which is the `Result` of a batch of the same size. `time_limit` is
            for the whole batch.

    Returns:
        A `Result` with a leading axis of members.

    Examples:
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
    starts, (value, aux_at) = batch_inputs.read_starts(starts), split_aux(f, has_aux, "f")
    leaves, rebuild = take_apart(as_tuple(args))
    axes = batch_inputs.leaf_axes(args, args_axes, len(leaves))
    leaves = list(map(batch_inputs.members_first, leaves, axes))
    mapped = [axis is not None for axis in axes]
    batched = [leaf for leaf, flag in zip(leaves, mapped, strict=True) if flag]
    size = batch_inputs.batch_size(starts, batched)

    layout = Layout.of(jax.tree.map(batch_inputs.one_member, starts))
    members = [
        batch_inputs.one_member(leaf) if flag else None
        for leaf, flag in zip(leaves, mapped, strict=True)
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
    flags = tuple(member is not None for member in own)
    arrays = placement.gather(arrays._replace(parameters=parameters))
    result = chunks.solve(program, arrays, flags, size, placement, chunk_size, bool(progress))
    if not has_aux:
        return result

    def aux(x: Any, own: list[Any]) -> Any:
        given = iter(own)
        pairs = zip(leaves, mapped, strict=True)
        return aux_at(x, rebuild(next(given) if flag else leaf for leaf, flag in pairs))

    return dataclasses.replace(result, aux=jax.vmap(aux)(result.x, batched))
