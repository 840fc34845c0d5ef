"""The rules for primitives whose every entry is a copy of one entry of an operand."""

import math
import operator
from typing import Any

import numpy as np

from objpen_jax._src.evaluator.entrywise import Function, Rule

# Up to this many entries, a copy is quicker to make than a view.
_LARGEST_COPY = 2000


def _broadcast(equation: Any) -> Function:
    shape, given = equation.params["shape"], equation.invars[0].aval.shape
    placed = dict(zip(equation.params["broadcast_dimensions"], given, strict=True))
    aligned = tuple(placed.get(axis, 1) for axis in range(len(shape)))

    def copied(array: Any) -> Any:
        made = np.empty(shape, array.dtype)
        made[...] = array.reshape(aligned) if given else array
        return made

    if aligned == shape:
        return lambda array: array.reshape(shape)
    if math.prod(shape) <= _LARGEST_COPY:
        return copied
    return lambda array: np.broadcast_to(array.reshape(aligned), shape)


def _slice(equation: Any) -> Function:
    starts, limits = equation.params["start_indices"], equation.params["limit_indices"]
    strides = equation.params["strides"] or [1] * len(starts)
    return operator.itemgetter(tuple(map(slice, starts, limits, strides)))


def _reshape(equation: Any) -> Function:
    shape, order = equation.outvars[0].aval.shape, equation.params.get("dimensions")
    if equation.primitive.name == "reshape" and order is not None:
        return lambda array: array.transpose(order).reshape(shape)
    return lambda array: array.reshape(shape)


def padding(shape: tuple[int, ...], widths: Any) -> Function:
    """`lax.pad`, as a function of an array of this `shape` and a filler."""
    sizes, kept, targets = [], [], []
    for length, (before, after, between) in zip(shape, widths, strict=True):
        stride = between + 1
        sizes.append(before + after + max(length * stride - between, 0))
        first = max(-(before // stride), 0)
        count = max(min(length, -((before - sizes[-1]) // stride)) - first, 0)
        start = before + first * stride
        kept.append(slice(first, first + count))
        targets.append(slice(start, start + count * stride, stride))

    def pad(array: Any, filler: Any) -> Any:
        padded = np.full(sizes, filler, array.dtype)
        padded[tuple(targets)] = array[tuple(kept)]
        return padded

    return pad


def _split(equation: Any) -> Function:
    ends, leading = np.cumsum([0, *equation.params["sizes"]]), equation.params["axis"]
    parts = [(*[slice(None)] * leading, slice(*ends[at : at + 2])) for at in range(len(ends) - 1)]
    return lambda array: [array[part] for part in parts]


def _with(name: str, function: Function) -> Rule:
    """The rule that gives the parameter of this `name` to a `function`, before the operands."""

    def rule(equation: Any) -> Function:
        parameter = equation.params[name]
        return lambda *operands: function(parameter, *operands)

    return rule


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _with("dimension", lambda axis, *parts: np.concatenate(parts, axis)),
    "pad": lambda each: padding(each.invars[0].aval.shape, each.params["padding_config"]),
    "reshape": _reshape,
    "rev": _with("dimensions", lambda axes, array: np.flip(array, axes)),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _with("axis", lambda axis, *parts: np.stack(parts, axis)),
    "tile": _with("reps", lambda counts, array: np.tile(array, counts)),
    "transpose": _with("permutation", lambda order, array: array.transpose(order)),
    "unstack": _with("axis", lambda axis, array: list(np.moveaxis(array, axis, 0))),
}
