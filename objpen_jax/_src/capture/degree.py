"""The degree of a function that is a polynomial in x between its kinks, as its jaxpr shows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from objpen_jax._src.base.jaxprs import interpret, scan_counts
from objpen_jax._src.evaluator import movements

# Each entry of the output is a sum of entries of the operands, of which any others are indices.
SUMS = frozenset(
    [
        *movements.RULES,
        *("add", "add_any", "convert_element_type", "copy", "cumsum", "dynamic_slice"),
        *("dynamic_update_slice", "gather", "reduce_sum", "scan", "scatter", "scatter-add"),
    ]
)
# Each is linear in all its operands together, on every piece.
_LINEAR = SUMS | {
    *("abs", "and", "clamp", "max", "min", "neg", "not", "or"),
    *("reduce_max", "reduce_min", "select_n", "sub"),
}
_CHOICES = "eq", "ge", "gt", "le", "lt", "ne"
_CALLS = "checkpoint", "custom_jvp_call", "jit", "remat2"


def degree(jaxpr: Any, moving: Sequence[bool]) -> float:
    """Infinite if none is shown. `moving` says of each input whether it is of x."""
    return max(_degrees(jaxpr, list(map(float, moving))), default=0)


def _degrees(jaxpr: Any, inputs: Sequence[float]) -> list[float]:
    """Of the outputs. Any inputs that are missing at the start are constants."""
    constants = [0.0] * (len(jaxpr.constvars) + len(jaxpr.invars) - len(inputs))
    return _read(jaxpr.outvars, interpret(jaxpr, [*constants, *inputs], _apply))


def _read(atoms: Sequence[Any], values: Sequence[Any]) -> list[float]:
    pairs = zip(atoms, values, strict=True)
    return [0 if isinstance(atom, Literal) else value for atom, value in pairs]


def _apply(equation: Any, operands: list[Any]) -> list[float]:
    name, given = equation.primitive.name, _read(equation.invars, operands)
    if name in _CALLS:
        return _degrees(next(iter(jaxprs_in_params(equation.params))), given)
    if name == "scan":
        return _of_scan(equation, given)
    return [_of_operation(equation, given) if any(given) else 0] * len(equation.outvars)


def _of_operation(equation: Any, given: list[float]) -> float:
    name, last = equation.primitive.name, equation.invars[-1]
    if name in _CHOICES:
        return 0
    if name in ("mul", "dot_general"):
        return sum(given)
    if name in _LINEAR or (name == "div" and not given[1]):
        return max(given)
    exponent = last.val if name == "pow" and isinstance(last, Literal) else equation.params.get("y")
    return 2 * given[0] if name == "square" or np.all(exponent == 2) else math.inf


def _of_scan(equation: Any, given: list[float]) -> list[float]:
    """A degree that still grows, once every carried value has felt every other, is endless."""
    body, (shared, carried) = equation.params["jaxpr"].jaxpr, scan_counts(equation)
    for _ in range(carried + 1):
        outputs, carry = _degrees(body, given), given[shared : shared + carried]
        given[shared : shared + carried] = raised = list(map(max, carry, outputs))
        if raised == carry:
            return [*carry, *outputs[carried:]]
    return [math.inf] * len(outputs)
