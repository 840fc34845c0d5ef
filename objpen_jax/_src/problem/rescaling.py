"""Correcting the scales of variables near zero, which the start lets us only guess.

A scale that is too small lets rounding swamp its variable. One that is too large inflates the sizes
of f and the rows, until real errors pass for their rounding and any point for a solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import when
from objpen_jax._src.linalg.system import System
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Scales
from objpen_jax._src.problem.scaling import plain_scale
from objpen_jax._src.xla.kernels import any_of, inf_norm

# A scale is at least this share of the move that changes the Lagrangian by f's size.
_MATTERING_SHARE = 0.3
# A function's size may exceed its value, and 1, by this power of the precision. That leaves the
# value half of its digits.
_EXCESS_POWER = 0.5
# Tolerances that are too wide by less than this factor are still near enough.
_OVERSTATEMENT = 3


class ScaleLimits(NamedTuple):
    """Between these lies the scale that each variable is to have near zero."""

    lower: Array
    upper: Array
    """It prevails."""

    def after(self, move: Array) -> Array:
        """The scale. A step shows that a variable can move that far."""
        return jnp.minimum(jnp.fmax(self.lower, jnp.abs(move)), self.upper)

    def refute(self, x: Array, scales: Scales) -> Array:
        """Whether one of the present `scales` is far too large."""
        return any_of(_OVERSTATEMENT * jnp.maximum(self.upper, jnp.abs(x)) < scales.variables)


def scale_limits(
    least: Array,
    derivatives: Linearisation,
    scales: Scales,
    multipliers: Array,
    system: System | None,
) -> ScaleLimits:
    """What the Lagrangian says of the `least` scales. A `system` gives its curvature."""
    problem = derivatives.problem
    plain, size = plain_scale(problem.box), jnp.abs(derivatives.x)
    excess = _excess(problem, scales.objective, derivatives.value)

    def limits() -> ScaleLimits:
        terms = jnp.abs(derivatives.gradient) + derivatives.column_sizes(multipliers)
        lower, curvature = jnp.fmax(least, size), jnp.zeros_like(least)
        if system is not None:
            # This lifts, for one, a state that a controller has brought to rest.
            bending = scales.variables / jnp.sqrt(system.curvature_sizes())
            matters = jnp.minimum(scales.objective / terms, bending)
            lower = jnp.fmax(lower, _MATTERING_SHARE * matters)
            curvature = jnp.abs(system.own_curvature())
        upper = jnp.fmin(
            _limit_by_objective(size, scales, terms / scales.objective, curvature, excess),
            _limit_by_rows(least, derivatives, scales),
        )
        return ScaleLimits(lower, jnp.fmin(jnp.maximum(upper, size), plain))

    # Most solves reach the plain scales within a few steps, and have no excess.
    inflated = (excess > 1) | any_of(_excess(problem, scales.rows, derivatives.rows) > 1)
    return when(any_of(least < plain) | inflated, limits, ScaleLimits(least, plain))


def _excess(problem: Problem, size: Array, value: Array) -> Array:
    """The factor by which a function's size is above what its `value` can bear."""
    return problem.machine_eps**_EXCESS_POWER * size / jnp.maximum(jnp.abs(value), 1)


def _limit_by_objective(
    size: Array, scales: Scales, slope: Array, curvature: Array, excess: Array
) -> Array:
    """The scales that take the `excess` out of f's size, by the Lagrangian's terms.

    Terms that are large at the variables' own `size` are real, and no other is made smaller.
    """
    real = inf_norm(slope * size, curvature * jnp.fmin(size / scales.variables, 1) ** 2)
    share = jnp.maximum(1 / excess, real)
    limit = jnp.minimum(share / slope, scales.variables * jnp.sqrt(share / curvature))
    return jnp.where(excess > 1, limit, jnp.inf)


def _limit_by_rows(least: Array, derivatives: Linearisation, scales: Scales) -> Array:
    """The moves that change the rows with an excess by as much as their real terms."""
    problem, x = derivatives.problem, derivatives.x
    real = jnp.maximum(derivatives.row_sizes(jnp.abs(x)), jnp.maximum(jnp.abs(derivatives.rows), 1))
    inflated = _excess(problem, scales.rows, real) > 1
    limit = 1 / derivatives.column_sizes(jnp.where(inflated, 1 / real, 0))
    # Nor may a scale rise to where it would cause an excess, or it would go up and down in turn.
    safe = problem.machine_eps**-_EXCESS_POWER / 2 / derivatives.column_sizes(1 / real)
    return jnp.fmin(limit, jnp.maximum(least, safe))
