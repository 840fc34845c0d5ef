"""The user's constraints at a solution, with a derivative wherever the solve has one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from objpen_jax._src.capture import calculus
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.derivative.parameters import parameter_derivative
from objpen_jax._src.derivative.sensitivity import frozen_unless, moving_leaves
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import Stencil
from objpen_jax._src.problem.scaling import widest_scale


def constraint_values(
    functions: Functions, parameters: Parameters, limits: Array, x: Array, success: Array
) -> Array:
    """After a failure the derivative is x's, which is NaN or zero, and the data add nothing."""
    parameters = jax.tree.map(lambda leaf: frozen_unless(success, leaf), parameters)
    if all(calculus.is_ordinary(part.jaxpr) for part in functions.parts[1:] if part.jaxpr):
        return functions.rows(parameters, x)

    # JAX may have only one mode for these functions, and not the one that the caller uses.
    @jax.custom_jvp
    def rows(parameters: Parameters, limits: Array, x: Array) -> Array:
        return functions.rows(parameters, x)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        (parameters, limits, x), values = primals, rows(*primals)
        box, changes = Box(lax.stop_gradient(limits)), moving_leaves(tangents[0])
        stencil = Stencil(box, widest_scale(box, lax.stop_gradient(x)), functions.machine_eps, True)
        none = jnp.zeros_like(values)
        change = parameter_derivative(functions, parameters, changes, x, none, stencil).rows
        if not isinstance(tangents[2], SymbolicZero):
            change += functions.bind(parameters, limits).rows.linearise(x).forward(tangents[2])
        return values, change

    rows.defjvp(rule, symbolic_zeros=True)
    return rows(parameters, limits, x)
