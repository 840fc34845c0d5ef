"""The rules for primitives that work entry by entry. At the edges they follow XLA."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

Function = Callable[..., Any]
Rule = Callable[[Any], Function]

# On single numbers, Python's operators take a tenth of the time of NumPy's functions.
_OPERATORS = "abs add eq ge gt le lt mul ne neg sub xor"
_SAME_NAMES = """
    acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh exp exp2 expm1 floor log log1p log2
    sign sin sinh sqrt square tan tanh
"""
_FUNCTIONS: dict[str, Function] = {
    **{name: getattr(operator, name) for name in _OPERATORS.split()},
    **{name: getattr(np, name) for name in _SAME_NAMES.split()},
    "add_any": operator.add,
    "and": operator.and_,
    "clamp": lambda low, value, high: np.minimum(np.maximum(value, low), high),
    "copy": lambda value: value,
    "is_finite": np.isfinite,
    "logistic": lambda value: 1 / (1 + np.exp(-value)),
    "max": np.maximum,
    "min": np.minimum,
    "not": operator.invert,
    "optimization_barrier": lambda *values: values,
    "or": operator.or_,
    "pow": lambda base, exponent: np.power(base, exponent.astype(base.dtype)),
    "rsqrt": lambda value: 1 / np.sqrt(value),
    "shift_left": np.left_shift,
    "stop_gradient": lambda value: value,
}


def _divide(equation: Any) -> Function:
    def toward_zero(top: Any, bottom: Any) -> Any:
        """A division by zero sets every bit."""
        return np.where(bottom == 0, ~np.zeros_like(top), (top - np.fmod(top, bottom)) // bottom)

    return toward_zero if equation.outvars[0].aval.dtype.kind in "iu" else operator.truediv


def _remainder(equation: Any) -> Function:
    if equation.outvars[0].aval.dtype.kind == "f":
        return np.fmod
    return lambda top, bottom: np.where(bottom == 0, top, np.fmod(top, bottom))


def _integer_power(equation: Any) -> Function:
    exponent = equation.params["y"]

    def by_squaring(base: Any, exponent: int) -> Any:
        """`np.power` would call the C library for each entry."""
        if exponent < 2:
            return base if exponent else np.ones_like(base)
        half = by_squaring(base * base, exponent // 2)
        return half * base if exponent % 2 else half

    if exponent < 0:
        return lambda base: 1 / by_squaring(base, -exponent)
    return lambda base: by_squaring(base, exponent)


def _round(equation: Any) -> Function:
    def away_from_zero(value: Any) -> Any:
        whole = np.trunc(value)
        return np.where(np.abs(value - whole) >= 0.5, whole + np.sign(value), whole)

    is_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return np.rint if is_even else away_from_zero


def _shift_right(equation: Any) -> Function:
    dtype = equation.outvars[0].aval.dtype
    unsigned = np.dtype(f"uint{8 * dtype.itemsize}")
    return lambda bits, count: (bits.astype(unsigned) >> count.astype(unsigned)).astype(dtype)


def _convert(equation: Any) -> Function:
    dtype = equation.outvars[0].aval.dtype

    def saturating(value: Any) -> Any:
        """NaN becomes zero."""
        ends = np.iinfo(dtype)
        whole = np.clip(np.nan_to_num(value.astype(float)), ends.min, ends.max).astype(dtype)
        return np.where(value >= float(ends.max), np.array(ends.max, dtype), whole)

    if equation.invars[0].aval.dtype.kind == "f" and dtype.kind in "iu":
        return saturating
    return lambda value: value.astype(dtype, copy=False)


def _bitcast(equation: Any) -> Function:
    given, made = equation.invars[0].aval, equation.outvars[0].aval
    if given.shape == made.shape:
        return lambda value: value.view(made.dtype)
    return lambda value: np.ravel(value).view(made.dtype).reshape(made.shape)


def _select(equation: Any) -> Function:
    chooser = equation.invars[0].aval
    if not chooser.shape:
        return lambda which, *cases: cases[min(max(int(which), 0), len(cases) - 1)]
    if chooser.dtype == bool and len(equation.invars) == 3:
        return lambda which, otherwise, chosen: np.where(which, chosen, otherwise)
    return lambda which, *cases: np.choose(which.astype(int), cases, mode="clip")


def _always(function: Function) -> Rule:
    return lambda equation: function


RULES: dict[str, Rule] = {
    **{name: _always(function) for name, function in _FUNCTIONS.items()},
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "div": _divide,
    "integer_pow": _integer_power,
    "rem": _remainder,
    "round": _round,
    "select_n": _select,
    "shift_right_logical": _shift_right,
}
