"""A function's Python floats as data, so that editing one needs no new compilation.

This is for calls from plain Python. Inside `jit` the whole caller is traced again anyway.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from objpen_jax._src.base import jaxprs
from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture.cache import CAPACITY
from objpen_jax._src.capture.tracing import Traced, identify, type_of

_INDEXING = ("dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add")


def as_data(part: Traced, constants: list[Any]) -> tuple[Traced, list[Any]]:
    """With a vector of its numbers before the arrays that it closed over."""
    if part.jaxpr is None or part.volatile:
        return part, constants
    # Equal functions may be written on other lines, which the new jaxpr must keep.
    lines = tuple(jaxprs.line_of(each) for each in part.jaxpr.eqns if jaxprs.may_be_rough(each))
    found = _without_numbers(part, part.moving, part.name, lines)
    if not found.numbers:
        return part, constants
    return found, [np.array(found.numbers, jax.dtypes.canonicalize_dtype(float)), *constants]


@functools.lru_cache(3 * CAPACITY)
def _without_numbers(part: Traced, moving: tuple[bool, ...], *_: Any) -> Traced:
    numbers = tuple(_numbers(part.jaxpr))
    if not numbers or _may_index_by_floats(part.jaxpr):
        return part

    def run(vector: Array, *inputs: Array) -> list[Any]:
        return _run(part.jaxpr, inputs, vector, 0)

    types = [type_of(np.array(numbers)), *part.input_types]
    with solver_arithmetic():
        closed = jax.make_jaxpr(run)(*types)
    if closed.consts:
        return part
    types = [
        jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types
    ]
    first, count = 1 + moving.index(True), sum(moving)
    groups = types[:first], types[first : first + count], types[first + count :]
    fingerprint, volatile = identify(closed.jaxpr, *groups)
    changes: Any = {"jaxpr": closed.jaxpr, "moving": (False, *moving), "numbers": numbers}
    return dataclasses.replace(part, fingerprint=fingerprint, volatile=volatile, **changes)


def _is_data(equation: Any, place: int) -> bool:
    """An exponent, a zero or an infinity shapes the program."""
    atom, name = equation.invars[place], equation.primitive.name
    if not isinstance(atom, Literal) or np.ndim(atom.val) or not _is_float(atom):
        return False
    power = name == "pow" or (name == "jit" and "power" in equation.params["name"])
    return not (power and place == 1) and 0 < abs(float(atom.val)) < math.inf


def _is_float(atom: Any) -> bool:
    return atom.aval.dtype in (np.float32, np.float64)


def _is_opened(equation: Any) -> bool:
    name = equation.primitive.name
    return name == "scan" or (name == "jit" and not jaxprs.calls_jax(equation))


def _numbers(jaxpr: Any) -> Iterator[float]:
    """In the order in which `_run` reads them."""
    for equation in jaxpr.eqns:
        places = (at for at in range(len(equation.invars)) if _is_data(equation, at))
        yield from (float(equation.invars[at].val) for at in places)
        if _is_opened(equation):
            yield from _numbers(equation.params["jaxpr"].jaxpr)


def _run(jaxpr: Any, inputs: Sequence[Any], vector: Array, first: int) -> list[Any]:
    def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
        nonlocal first
        for place, atom in enumerate(equation.invars):
            if _is_data(equation, place):
                operands[place] = jnp.squeeze(vector[first : first + 1]).astype(atom.aval.dtype)
                first += 1
        if not _is_opened(equation):
            return jaxprs.bind_in_place(equation, operands)
        body, own = equation.params["jaxpr"], first
        first += sum(1 for _ in _numbers(body.jaxpr))
        if equation.primitive.name == "jit":
            return _run(body.jaxpr, [*body.consts, *operands], vector, own)
        turn = lambda body, inputs, _: (_run(body, inputs, vector, own), None)  # noqa: E731
        return jaxprs.rescanned(equation, operands, turn)[0]

    return jaxprs.interpret(jaxpr, inputs, apply)


def _may_index_by_floats(jaxpr: Any) -> bool:
    """As `(t / dt).astype(int)` does. The pattern of such a function depends on its numbers."""
    every = list(jaxprs.equations(jaxpr))
    return any(each.primitive.name in _INDEXING for each in every) and any(
        any(map(_is_float, each.invars)) and not all(map(_is_float, each.outvars)) for each in every
    )
