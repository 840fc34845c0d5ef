"""`jnp.interp` as a line and a hinge at each knot, whose weight is the change in slope there."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.jaxprs import calls_jax, equations, name_of

# Entries times knots. Each hinge is a variable and two rows.
MOST_HINGES = 20_000


def is_table(equation: Any) -> bool:
    """Whether it is a call of `interp` that can be written so. A periodic one cannot."""
    if (
        equation.primitive.name != "jit"
        or not calls_jax(equation)
        or name_of(equation) != "_interp"
    ):
        return False
    points, knots, values = (atom.aval for atom in equation.invars[:3])
    kind, inside = equation.outvars[0].aval, equations(equation.params["jaxpr"].jaxpr)
    is_periodic = any(each.primitive.name == "rem" and _is_real(each) for each in inside)
    is_plain = knots.ndim == values.ndim == 1 and kind.shape == points.shape and not is_periodic
    return is_plain and kind.dtype.kind == "f" and 0 < kind.size * knots.size <= MOST_HINGES


def as_hinges(equation: Any, operands: list[Any]) -> Array:
    """A jump, as at a repeated knot, is left out. No success stands where that would matter."""
    points, knots, values = (
        jnp.asarray(each, equation.outvars[0].aval.dtype) for each in operands[:3]
    )
    widths = jnp.diff(knots)
    slopes = jnp.where(widths > 0, jnp.diff(values) / jnp.where(widths > 0, widths, 1), 0)
    # Unless it extrapolates, JAX compares the points with that end of the table.
    tests = {each.primitive.name for each in equation.params["jaxpr"].eqns if _is_real(each)}
    first, last = (
        jnp.zeros(1, values.dtype) if test in tests or not slopes.size else end
        for test, end in (("lt", slopes[:1]), ("gt", slopes[-1:]))
    )
    bends = jnp.diff(jnp.concatenate([first, slopes, last]))
    knots, bends = (jnp.expand_dims(each, range(points.ndim)) for each in (knots, bends))
    beyond = points[..., None] - knots
    return values[0] + first[0] * beyond[..., 0] + jnp.sum(bends * jnp.maximum(beyond, 0), -1)


def _is_real(equation: Any) -> bool:
    return bool(equation.invars) and equation.invars[0].aval.dtype.kind == "f"
