"""Taking all the norms, sums and tests of a stage in one pass over the arrays.

An iteration has some sixty reductions, and XLA makes kernels of its own for each. Here those that
have one shape and do not depend on each other become a single `lax.reduce` of several arrays, so
the solver can still write each where it is needed. Without this the car's first call takes
3.9 (1.1) times as long.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from objpen_jax._src.base import rewriting
from objpen_jax._src.xla.kernels import WINDOW


def merged(jaxpr: Any) -> Any:
    """A jaxpr with its reductions merged, in its loops and calls too."""
    live = rewriting.without_dead_code(rewriting.without_empty_work(jaxpr)).eqns
    equations = [rewriting.with_bodies(equation, merged) for equation in live]
    kinds = _kinds(equations)
    if any(kinds):
        equations = [
            _joint([equations[number] for number in group])
            if kinds[group[0]]
            else equations[group[0]]
            for group in rewriting.in_groups(equations, kinds)
        ]
    return rewriting.with_equations(jaxpr, equations)


def _kinds(equations: list[Any]) -> list[Hashable]:
    """XLA refuses floats of two precisions in one reduction. Other types join the first."""
    operands = {
        number: equation.invars[0].aval
        for number, equation in enumerate(equations)
        if equation.primitive.name == "reduce"
        and len(equation.outvars) == 1
        # XLA fuses a short one into its reader.
        and equation.invars[0].aval.size > WINDOW
    }
    floats = [each.dtype for each in operands.values() if jnp.issubdtype(each.dtype, jnp.inexact)]
    kinds: list[Hashable] = [None] * len(equations)
    for number, operand in operands.items():
        precision = [operand.dtype] if operand.dtype in floats else floats[:1]
        kinds[number] = operand.shape, *equations[number].params["dimensions"], *precision
    return kinds


def _joint(group: list[Any]) -> Any:
    inputs = [atom for equation in group for atom in equation.invars]
    return rewriting.as_equation(as_one(group), inputs, [equation.outvars[0] for equation in group])


def as_one(group: list[Any]) -> Callable[..., list[Array]]:
    """A function of all the operands of a `group` of general reductions."""
    axes, combiners = group[0].params["dimensions"], list(map(_combiner, group))
    return lambda *inputs: together(inputs[::2], inputs[1::2], combiners, axes)


def _combiner(equation: Any) -> Callable[[Array, Array], Array]:
    return lambda first, second: jaxpr_as_fun(equation.params["jaxpr"])(first, second)[0]


def together(
    arrays: Sequence[Array], starts: Sequence[Any], combiners: Sequence[Any], axes: Sequence[int]
) -> list[Array]:
    """XLA drops what is unused, and splits an array that is left alone into windows.

    So there is one array more, whose result is true and which every other result needs.
    """

    def combine(first: list[Array], second: list[Array]) -> list[Array]:
        own = [each(first[at], second[at]) for at, each in enumerate(combiners)]
        return [*own, lax.bitwise_and(first[-1], second[-1])]

    more = lax.full(arrays[0].shape, True)
    *results, true = lax.reduce([*arrays, more], [*starts, np.True_], combine, axes)
    return [lax.select(true, each, lax.full_like(each, 0)) for each in results]
