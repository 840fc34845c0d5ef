"""The rules for primitives that work along an axis."""

from typing import Any

import numpy as np

from objpen_jax._src.evaluator.entrywise import Function, Rule

_COMBINERS: dict[str, np.ufunc] = {
    "add": np.add,
    "and": np.bitwise_and,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "or": np.bitwise_or,
}


def _identity(combine: np.ufunc, dtype: np.dtype) -> Any:
    """What no entries combine to. NumPy names none for a maximum or a minimum."""
    if combine.identity is not None:
        return np.array(combine.identity).astype(dtype)[()]
    ends: Any = {"f": (-np.inf, np.inf), "b": (False, True)}.get(dtype.kind)
    ends = ends or (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return ends[combine is np.minimum]


def _along_axes(combine: np.ufunc) -> Rule:
    def rule(equation: Any) -> Function:
        axes, dtype = tuple(equation.params["axes"]), equation.outvars[0].aval.dtype
        first = _identity(combine, dtype)
        return lambda array: combine.reduce(array, axes, array.dtype, initial=first)

    return rule


def combiner_of(equation: Any) -> np.ufunc | None:
    """Of a general `reduce` of one array, if it does nothing but one simple operation."""
    body = equation.params["jaxpr"].jaxpr
    if len(body.eqns) != 1 or len(body.outvars) != 1:
        return None
    (only,) = body.eqns
    is_plain = list(only.invars) == list(body.invars) and list(only.outvars) == list(body.outvars)
    return _COMBINERS.get(only.primitive.name) if is_plain else None


def _reduce(equation: Any) -> Function:
    combine, axes = combiner_of(equation), tuple(equation.params["dimensions"])
    assert combine is not None
    return lambda array, first: [combine.reduce(array, axes, array.dtype, initial=first)]


def _place_of(find: Function) -> Rule:
    def rule(equation: Any) -> Function:
        (axis,), dtype = equation.params["axes"], equation.outvars[0].aval.dtype
        return lambda array: find(array, axis).astype(dtype)

    return rule


def _running_sum(equation: Any) -> Function:
    axis = equation.params["axis"]
    if equation.params["reverse"]:
        return lambda array: np.flip(np.flip(array, axis).cumsum(axis, array.dtype), axis)
    return lambda array: array.cumsum(axis, array.dtype)


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _along_axes(_COMBINERS[name]) for name in ("and", "max", "min", "or")},
    "argmax": _place_of(np.argmax),
    "argmin": _place_of(np.argmin),
    "cumsum": _running_sum,
    "reduce": _reduce,
    "reduce_prod": _along_axes(np.multiply),
    "reduce_sum": _along_axes(np.add),
}
