"""The natural sizes of the variables, the objective and the rows."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, probes
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.xla.kernels import any_of, dot, inf_norm, once

# A start below this is more likely a zero than a hint of the variable's unit.
_SMALLEST_GUESS = 1e-4
# Over a unit move, curvature changes a function by half of itself.
_CURVATURE_SHARE = 0.5
# A row that is far from zero has terms of about that size, however flat it is.
_VALUE_SHARE = 0.1
# The probe moves every variable. Up to this many, the sum of their curvatures serves for one.
_CROWD = 16


def least_variable_scale(box: Box, start: Array) -> Array:
    """The scale of a variable that passes near zero, guessed from its start and bounds."""
    size = jnp.abs(box.clip(start))
    guess = jnp.where(size > 1e-3 * _SMALLEST_GUESS, jnp.clip(size, _SMALLEST_GUESS, 1), 1)
    return jnp.minimum(guess, box.width)


def plain_scale(box: Box) -> Array:
    """The scale of a variable of which only the bounds are known."""
    return jnp.minimum(box.width, 1)


def trusted_scale(box: Box, scales: Scales) -> Array:
    """How far each variable may plausibly move. It trusts no small guess of a scale."""
    return jnp.maximum(scales.variables, plain_scale(box))


def variable_scale(box: Box, x: Array, least: Array) -> Array:
    return jnp.clip(jnp.abs(x), least, box.width)


def measure(derivatives: Linearisation, least: Array) -> tuple[Scales, Array]:
    """The scales at a point, and the bits of `status.describe` for what is not finite there.

    Gradients vanish at a minimum of f and at the centre of a ball, so curvature sets a floor.
    """
    variables = variable_scale(derivatives.problem.box, derivatives.x, least)
    objective, rows = _curvatures(derivatives, jnp.sqrt(variables * least))
    objective = jnp.maximum(
        inf_norm(derivatives.gradient * variables), _CURVATURE_SHARE * objective
    )
    rows = jnp.maximum(_VALUE_SHARE * jnp.abs(derivatives.rows), _CURVATURE_SHARE * rows)
    slopes = derivatives.row_sizes(variables)
    rows = jnp.maximum(slopes, rows)
    least_size = jnp.finfo(rows.dtype).tiny ** 0.4
    scales = Scales(
        variables,
        jnp.where(objective > least_size, objective, 1),
        jnp.where(rows > least_size, rows, 1),
    )
    return scales, _culprits(derivatives, slopes)


def _culprits(derivatives: Linearisation, slopes: Array) -> Array:
    is_equality = derivatives.problem.is_equality
    row_bits = jnp.where(
        jnp.isfinite(derivatives.rows),
        jnp.where(jnp.isfinite(slopes), jnp.int32(0), jnp.where(is_equality, jnp.int32(32), 16)),
        jnp.where(is_equality, jnp.int32(8), 4),
    )
    own = jnp.where(jnp.isfinite(inf_norm(derivatives.gradient)), jnp.int32(0), 2)
    return jnp.where(jnp.isfinite(derivatives.value), own, 1) | any_of(row_bits)


def _curvatures(derivatives: Linearisation, scale: Array) -> tuple[Array, Array]:
    """Rough second derivatives of f and the rows, from one nearby point inside the bounds."""
    problem, x = derivatives.problem, derivatives.x
    length = problem.machine_eps**0.25
    crowd = max(1, x.size / _CROWD)
    room = jnp.minimum(x - problem.box.lower, problem.box.upper - x) / 2
    nearby = problem.box.clip(x + jnp.clip(length * scale * probes(1, x)[0], -room, room))
    nearby = once(nearby)

    def curvature(there: Array, here: Array, linear: Array) -> Array:
        remainder = jnp.abs(there - here - linear) - 4 * problem.machine_eps * jnp.abs(here)
        return finite_or(2 * remainder / (length**2 * crowd), 0)

    return (
        curvature(
            problem.objective.near(x, nearby),
            derivatives.value,
            dot(derivatives.gradient, nearby - x),
        ),
        curvature(problem.rows(nearby), derivatives.rows, derivatives.forward(nearby - x)),
    )
