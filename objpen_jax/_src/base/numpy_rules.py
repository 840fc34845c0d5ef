"""JAX's simplest primitives in NumPy, for work at trace time that must compile nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _slice(array: Any, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def _broadcast(array: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    placed = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(
        array.reshape([placed.get(axis, 1) for axis in range(len(shape))]), shape
    )


def _reshape(array: Any, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def pad(array: Any, filler: Any, *, padding_config: Any) -> Any:
    for axis, (before, after, between) in enumerate(padding_config):
        rows = np.moveaxis(array, axis, 0)
        size = max(before + after + len(rows) + max(len(rows) - 1, 0) * between, 0)
        places = before + np.arange(len(rows)) * (between + 1)
        kept = (places >= 0) & (places < size)
        padded = np.full((size, *rows.shape[1:]), filler, rows.dtype)
        padded[places[kept]] = rows[kept]
        array = np.moveaxis(padded, 0, axis)
    return array


def _dot(left: Any, right: Any, *, dimension_numbers: Any, **_: Any) -> Any:
    summed, batch = dimension_numbers
    names = [list(range(left.ndim)), list(range(left.ndim, left.ndim + right.ndim))]
    for mine, theirs in [*zip(*summed, strict=True), *zip(*batch, strict=True)]:
        names[1][theirs] = mine
    own = [name for name in names[0] + names[1] if name not in (*summed[0], *batch[0])]
    return np.einsum(left, names[0], right, names[1], [*batch[0], *own], optimize=True)


def _divide(top: Any, bottom: Any) -> Any:
    # XLA divides integers toward zero, and by zero sets every bit.
    if top.dtype.kind not in "iu":
        return top / bottom
    return np.where(bottom == 0, ~np.zeros_like(top), (top - np.fmod(top, bottom)) // bottom)


def _remainder(top: Any, bottom: Any) -> Any:
    return np.where((bottom == 0) & (top.dtype.kind in "iu"), top, np.fmod(top, bottom))


def _convert(array: Any, *, new_dtype: Any, **_: Any) -> Any:
    """The caller casts each output. XLA's cast to an integer saturates, and takes NaN to zero."""
    if array.dtype.kind != "f" or np.dtype(new_dtype).kind not in "iu":
        return array
    ends = np.iinfo(new_dtype)
    whole = np.clip(np.nan_to_num(array.astype(float)), ends.min, ends.max).astype(new_dtype)
    return np.where(array >= float(ends.max), np.array(ends.max, new_dtype), whole)


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


# Each entry of the output is a copy of one entry of an operand.
MOVEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "pad": pad,
    "reshape": _reshape,
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, dimensions: np.squeeze(array, tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda array, reps: np.tile(array, reps),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
}

_UFUNCS = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "pow": np.power,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
}

RULES: dict[str, Callable[..., Any]] = {
    **MOVEMENTS,
    **{name: _plain(function) for name, function in _UFUNCS.items()},
    "convert_element_type": _convert,
    "cumsum": lambda array, axis, reverse: (
        np.flip(np.flip(array, axis).cumsum(axis), axis) if reverse else array.cumsum(axis)
    ),
    "div": _plain(_divide),
    "dot_general": _dot,
    "integer_pow": lambda array, y: array**y,
    "reduce_max": lambda array, axes, **_: array.max(tuple(axes)),
    "reduce_min": lambda array, axes, **_: array.min(tuple(axes)),
    "reduce_prod": lambda array, axes, **_: array.prod(tuple(axes)),
    "reduce_sum": lambda array, axes, **_: array.sum(tuple(axes)),
    "rem": _plain(_remainder),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}


def evaluate(equation: Any, operands: Sequence[Any]) -> list[np.ndarray]:
    """The outputs of an equation whose primitive is in `RULES`, in NumPy's own dtypes."""
    with np.errstate(all="ignore"):
        answer = RULES[equation.primitive.name](*map(np.asarray, operands), **equation.params)
    return list(map(np.asarray, answer if equation.primitive.multiple_results else [answer]))
