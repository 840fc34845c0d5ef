"""Walking a jaxpr, and running one of its equations."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import jaxprs_in_params


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for nested in jaxprs_in_params(equation.params):
            yield from equations(nested)


def bind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The outputs of an equation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        answer = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return answer if primitive.multiple_results else [answer]
