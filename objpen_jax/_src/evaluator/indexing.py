"""The rules for primitives that take indices.

A gather and a scatter both pair each entry of a *block*, which is the output or the updates, with
a place in the operand. The block has the axes of the indices, and those of a *window* at each.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from objpen_jax._src.evaluator.entrywise import Function, Rule


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """Moved inside the array, if it lies partly outside."""
    triples = zip(starts, shape, sizes, strict=True)
    return tuple(slice(at := min(max(int(start), 0), n - k), at + k) for start, n, k in triples)


def _dynamic_slice(equation: Any) -> Function:
    sizes = equation.params["slice_sizes"]
    return lambda array, *starts: array[_window(array.shape, starts, sizes)]


def _dynamic_update(_: Any) -> Function:
    def update(array: Any, part: Any, *starts: Any) -> Any:
        array = np.array(array)
        array[_window(array.shape, starts, part.shape)] = part
        return array

    return update


def _places(equation: Any, block: tuple[int, ...]) -> Callable[[Any], tuple[Any, Any]]:
    """A function of the indices, which gives two arrays that broadcast to the `block`.

    The first has the places in the flat operand, with each window moved inside it. The second says
    whether a window lay inside anyway.
    """
    shape = equation.invars[0].aval.shape
    window_axes, dropped, indexed, batch, batch_of_indices = equation.params["dimension_numbers"]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    index_axes = [axis for axis in range(len(block)) if axis not in window_axes]
    kept = [axis for axis in range(len(shape)) if axis not in (*dropped, *batch)]
    # For each axis of the operand that the block runs along, that axis of the block.
    along = dict(zip(kept, window_axes, strict=True))
    last = [shape[axis] - (block[along[axis]] if axis in along else 1) for axis in indexed]
    along |= {own: index_axes[theirs] for own, theirs in zip(batch, batch_of_indices, strict=True)}
    positions = np.indices(block, sparse=True)
    offsets = [strides[own] * positions[theirs] for own, theirs in along.items()]
    aligned = [1 if axis in window_axes else size for axis, size in enumerate(block)]

    def places(indices: Any) -> tuple[Any, Any]:
        flat, inside = np.intp(0), np.True_
        for column, axis in enumerate(indexed):
            given = indices[..., column].reshape(aligned).astype(np.intp)
            start = np.minimum(np.maximum(given, 0), last[column])
            flat, inside = flat + strides[axis] * start, inside & (start == given)
        return sum(offsets, flat), inside

    return places


def _gather(equation: Any) -> Function:
    made, numbers = equation.outvars[0].aval, equation.params["dimension_numbers"]
    fills = equation.params["mode"] == GatherScatterMode.FILL_OR_DROP
    # Most gathers take whole rows, which needs no array of places.
    rows = tuple(range(made.ndim - len(numbers.offset_dims), made.ndim)), (0,), (0,), (), ()
    whole = tuple(equation.params["slice_sizes"][1:]) == equation.invars[0].aval.shape[1:]
    if tuple(numbers) == rows and whole and not fills:
        return lambda array, indices: array.take(indices[..., 0], 0, mode="clip")
    places = _places(equation, made.shape)

    def gather(array: Any, indices: Any) -> Any:
        flat, inside = places(indices)
        found = np.ravel(array).take(np.broadcast_to(flat, made.shape))
        if not fills:
            return found
        return np.where(inside, found, np.array(equation.params["fill_value"], made.dtype))

    return gather


def _scatter(combine_at: Function) -> Rule:
    def rule(equation: Any) -> Function:
        block = equation.invars[2].aval.shape
        places, clips = _places(equation, block), equation.params["mode"] == GatherScatterMode.CLIP

        def scatter(array: Any, indices: Any, updates: Any) -> Any:
            (flat, inside), changed = places(indices), array.flatten()
            if flat.shape != block:
                flat = np.broadcast_to(flat, block)
            if not (clips or inside.all()):
                chosen = np.broadcast_to(inside, block)
                flat, updates = flat[chosen], updates[chosen]
            if flat.size and changed.size:
                combine_at(changed, flat.ravel(), updates.ravel())
            return changed.reshape(array.shape)

        return scatter

    return rule


def _iota(equation: Any) -> Function:
    made, axis = equation.outvars[0].aval, equation.params["dimension"]
    line = np.indices(made.shape, sparse=True)[axis].astype(made.dtype)
    return lambda: np.broadcast_to(line, made.shape)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "iota": _iota,
    "scatter": _scatter(np.put),
    "scatter-add": _scatter(np.add.at),
}
