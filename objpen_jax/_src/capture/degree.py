"""The degree of a function that is a polynomial in x between its kinks, as its jaxpr shows."""

import functools
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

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
_LINEAR = SUMS | {"and", "neg", "not", "or", "select_n", "sub"}
# Each is linear in all its operands together, on every piece.
_KINKS = "abs", "clamp", "max", "min", "reduce_max", "reduce_min"
_CHOICES = "eq", "ge", "gt", "le", "lt", "ne"
_CALLS = "checkpoint", "custom_jvp_call", "jit", "remat2"


class Degree(NamedTuple):
    whole: float
    """Infinite if none is shown."""
    rough: float = -math.inf
    """Of the terms that change from piece to piece. Derivatives of a higher order have no jump."""

    @property
    def in_pieces(self) -> "Degree":
        return Degree(self.whole, self.whole)

    def times(self, other: "Degree") -> "Degree":
        if math.inf in (self.whole, other.whole):
            return _UNKNOWN
        rough = max(self.rough + other.whole, other.rough + self.whole)
        return Degree(self.whole + other.whole, rough)


_CONSTANT, _UNKNOWN = Degree(0), Degree(math.inf, math.inf)


def highest(degrees: Iterable[Degree]) -> Degree:
    """That of a sum."""
    wholes, roughs = zip(_CONSTANT, *degrees, strict=True)
    return Degree(max(wholes), max(roughs))


def degree(jaxpr: Any, moving: Sequence[bool], lifted: Collection[int] = ()) -> Degree:
    """`moving` says of each input whether it is of x. Kinks whose `id` is `lifted` are smooth."""
    return highest(_degrees(jaxpr, list(map(Degree, moving)), lifted))


def _degrees(jaxpr: Any, inputs: Sequence[Degree], lifted: Collection[int]) -> list[Degree]:
    """Of the outputs. Any inputs that are missing at the start are constants."""
    constants = [_CONSTANT] * (len(jaxpr.constvars) + len(jaxpr.invars) - len(inputs))
    outputs = interpret(jaxpr, [*constants, *inputs], functools.partial(_apply, lifted))
    return _read(jaxpr.outvars, outputs)


def _read(atoms: Sequence[Any], values: Sequence[Any]) -> list[Degree]:
    pairs = zip(atoms, values, strict=True)
    return [_CONSTANT if isinstance(atom, Literal) else value for atom, value in pairs]


def _apply(lifted: Collection[int], equation: Any, operands: list[Any]) -> list[Degree]:
    name, given = equation.primitive.name, _read(equation.invars, operands)
    top = highest(given)
    if name in _CALLS and top != _CONSTANT:
        found = _degrees(next(iter(jaxprs_in_params(equation.params))), given, lifted)
        # A rule of the user's may give a slope that changes, though the function is linear.
        return [each.in_pieces if name == "custom_jvp_call" else each for each in found]
    if name == "scan":
        return _of_scan(equation, given, lifted)
    is_sum = not top.whole or id(equation) in lifted
    return [top if is_sum else _of_operation(equation, given)] * len(equation.outvars)


def _of_operation(equation: Any, given: list[Degree]) -> Degree:
    name, last, top = equation.primitive.name, equation.invars[-1], highest(given)
    if name in _CHOICES:
        return _CONSTANT.in_pieces
    if name in ("mul", "dot_general") or (name == "div" and not given[1].whole):
        return given[0].times(given[1])
    if name in _KINKS or name in _LINEAR:
        return top.in_pieces if name in _KINKS or _is_discrete(equation, given) else top
    exponent = last.val if name == "pow" and isinstance(last, Literal) else equation.params.get("y")
    return given[0].times(given[0]) if name == "square" or np.all(exponent == 2) else _UNKNOWN


def _is_discrete(equation: Any, given: list[Degree]) -> bool:
    """Whether x decides a whole number or a flag that it reads or gives."""
    pairs = zip(equation.invars, given, strict=True)
    atoms = *equation.outvars, *(atom for atom, own in pairs if own != _CONSTANT)
    return any(atom.aval.dtype not in (np.float32, np.float64) for atom in atoms)


def _of_scan(equation: Any, given: list[Degree], lifted: Collection[int]) -> list[Degree]:
    """A degree that still grows, once every carried value has felt every other, is endless."""
    body, (shared, carried) = equation.params["jaxpr"].jaxpr, scan_counts(equation)
    for _ in range(2 * carried + 1):
        outputs, carry = _degrees(body, given, lifted), given[shared : shared + carried]
        raised = list(map(highest, zip(carry, outputs, strict=False)))
        if raised == carry:
            return [*carry, *outputs[carried:]]
        given[shared : shared + carried] = raised
    return [_UNKNOWN] * len(outputs)
