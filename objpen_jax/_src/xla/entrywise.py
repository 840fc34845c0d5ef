"""The matrix of a linear map, without the arithmetic on its zeros where that is simple.

The derivative of a function that is written entry by entry is a program on scalars, each of
which depends on few variables. `vmap` would run all of it for every column. Here each scalar
is a *form*, which maps just the columns that it depends on to their coefficients.

Without it a batch of HS113 takes 1.05 (1.16) times as long. And an infinite slope in a fixed
variable, such as a root's at zero, would be multiplied by zeros and spoil the other columns.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from objpen_jax._src.base import jaxprs, memory
from objpen_jax._src.base.arrays import LinearMap
from objpen_jax._src.xla import seeds

Form = dict[int, Any]
Bind = Callable[[Any, Sequence[Any]], list[Any]]

# Every coefficient is traced and compiled on its own, so there must not be many.
_MOST_ENTRIES = 500
_MOST_OPERATIONS = 500
_SUMS = ("add", "add_any")
_ARITHMETIC = ("convert_element_type", "div", "mul", "neg", "select_n", "sub")
_REGROUPING = ("broadcast_in_dim", "concatenate", "reshape", "split", "squeeze", "stack", "unstack")
# Each column has its own copy of a function's largest array, so only this much is taken at once.
_MOST_BYTES = 2**28


class _UnsuitedError(Exception):
    """The map is not a short program on scalars."""


def matrix_of(
    apply: LinearMap, like: Array, vectorises: bool = True, symmetric: bool = False
) -> Array:
    """The matrix of `apply`, which takes vectors such as `like`."""
    if not vectorises:
        return jax.lax.map(apply, seeds.identity(like.size, like.dtype)).T
    traced = jax.make_jaxpr(apply)(like)
    height, zero = traced.out_avals[0].size, np.zeros((), traced.out_avals[0].dtype)
    if 0 < height * like.size <= _MOST_ENTRIES:
        identity = [{column: np.ones((), like.dtype)} for column in range(like.size)]
        if _is_suited(traced, identity):
            rows = _forms(_run(traced, [identity], jaxprs.bind)[0], height)
            entries = [[row.get(column, zero) for column in range(like.size)] for row in rows]
            return jnp.stack([jnp.stack(row) for row in entries])
    width = max(1, _MOST_BYTES // max(memory.largest_array(traced.jaxpr), 1))
    if width < like.size:
        columns = seeds.identity(like.size, like.dtype)
        return jax.lax.map(jaxpr_as_fun(traced), columns, batch_size=width)[0].T
    # Leaving the columns as rows saves a copy.
    by_columns = jax.vmap(jaxpr_as_fun(traced), out_axes=0 if symmetric else 1)
    return by_columns(seeds.identity(like.size, like.dtype))[0]


def _is_suited(traced: Any, identity: list[Form]) -> bool:
    """A dry run, which traces nothing."""
    operations = itertools.count(1)

    def pretend(equation: Any, _: Sequence[Any]) -> list[Any]:
        if next(operations) > _MOST_OPERATIONS:
            raise _UnsuitedError
        return [None] * len(equation.outvars)

    try:
        _run(traced, [identity], pretend)
    except _UnsuitedError:
        return False
    return True


def _run(traced: Any, inputs: Sequence[Any], bind: Bind) -> list[Any]:
    """A value that depends on the map's input is a list of forms. Any other is an array."""

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        if not any(isinstance(operand, list) for operand in operands):
            return bind(equation, operands)
        if equation.primitive.name == "jit":
            return _run(equation.params["jaxpr"], operands, bind)
        entries = iter(_entries(equation, operands, bind))
        return [list(itertools.islice(entries, atom.aval.size)) for atom in equation.outvars]

    return jaxprs.interpret(traced.jaxpr, [*traced.consts, *inputs], apply)


def _forms(value: Any, size: int) -> list[Form]:
    """A linear map can add, join or return a constant only if that is zero."""
    return value if isinstance(value, list) else [{}] * size


def _entries(equation: Any, operands: Sequence[Any], bind: Bind) -> list[Form]:
    """The forms of an equation's outputs, end to end."""
    name, parameters = equation.primitive.name, equation.params
    rank = max(atom.aval.ndim for atom in (*equation.invars, *equation.outvars))
    size = sum(atom.aval.size for atom in equation.outvars)
    if rank > 1 or size > _MOST_ENTRIES:
        raise _UnsuitedError
    if name in _ARITHMETIC and rank == 0:
        return [_by_column(equation, operands, bind)]
    parts = list(map(_forms, operands, (atom.aval.size for atom in equation.invars)))
    if name in _SUMS and len(parts[0]) == len(parts[1]):
        return [_sum(equation, first, second, bind) for first, second in zip(*parts, strict=True)]
    if name in _REGROUPING and sum(map(len, parts)) == size:
        return list(itertools.chain(*parts))
    if name == "slice" and rank == 1 and parameters["strides"] in (None, (1,)):
        return parts[0][parameters["start_indices"][0] : parameters["limit_indices"][0]]
    if name == "pad" and rank == 1:
        before, after, between = parameters["padding_config"][0]
        if min(before, after) >= 0 and not between:
            return parts[1] * before + parts[0] + parts[1] * after
    raise _UnsuitedError


def _sum(equation: Any, first: Form, second: Form, bind: Bind) -> Form:
    shared = (column for column in first if column in second)
    sums = {column: bind(equation, [first[column], second[column]])[0] for column in shared}
    return first | second | sums


def _by_column(equation: Any, operands: Sequence[Any], bind: Bind) -> Form:
    def coefficients(column: int) -> list[Any]:
        return [
            value[0].get(column, np.zeros((), atom.aval.dtype))
            if isinstance(value, list)
            else value
            for value, atom in zip(operands, equation.invars, strict=True)
        ]

    columns = {column for value in operands if isinstance(value, list) for column in value[0]}
    return {column: bind(equation, coefficients(column))[0] for column in sorted(columns)}
