"""What XLA would leave to a library, as plain loops that a single kernel can hold.

This is done to the finished program, after JAX has taken every derivative.
"""

from collections.abc import Callable
from typing import Any

from objpen_jax._src.base.rewriting import as_equation, with_bodies, with_equations
from objpen_jax._src.xla import scatters, small_matrices, sums


def replacement(equation: Any) -> Callable[..., Any] | None:
    """A function of the equation's operands that computes its outputs, if it needs and has one."""
    found = scatters.replacement(equation) or sums.replacement(equation)
    return found or small_matrices.replacement(equation)


def as_loops(jaxpr: Any) -> Any:
    def replaced(equation: Any) -> Any:
        if loop := replacement(equation):
            equation = as_equation(loop, equation.invars, equation.outvars)
        return with_bodies(equation, as_loops)

    return with_equations(jaxpr, list(map(replaced, jaxpr.eqns)))
