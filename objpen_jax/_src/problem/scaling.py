"""The sizes of f and the rows, for given sizes of the variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, probes
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.xla.kernels import dot, inf_norm, once

# Over a unit move, curvature changes a function by half of itself.
_CURVATURE_SHARE = 0.5
# A row that is far from zero has terms of about that size, however flat it is.
_VALUE_SHARE = 0.1
# The probe moves every variable. Up to this many, the sum of their curvatures serves for one.
_CROWD = 16
# The probe's length is this power of the machine epsilon, which leaves curvature half its digits.
PROBE_POWER = 0.25


class Change(NamedTuple):
    """How much a function changes when the variables move by their scales."""

    slope: Array
    curvature: Array
    """Not finite if the function is not, at a point nearby."""

    @property
    def size(self) -> Array:
        """Gradients vanish at a minimum and at the centre of a ball, so curvature sets a floor."""
        return jnp.maximum(self.slope, _CURVATURE_SHARE * finite_or(self.curvature, 0))


class Measurement(NamedTuple):
    scales: Scales
    objective: Change
    rows: Change


def plain_scale(box: Box) -> Array:
    """The scale of a variable of which only the bounds are known."""
    return jnp.minimum(box.width, 1)


def widest_scale(box: Box, x: Array) -> Array:
    """The scale of a variable that the functions say nothing about."""
    return jnp.clip(jnp.abs(x), 1, box.width)


def trusted_scale(box: Box, scales: Scales) -> Array:
    """How far each variable may plausibly move. It trusts no small guess of a scale."""
    return jnp.maximum(scales.variables, plain_scale(box))


def stride(box: Box, scales: Scales, x: Array, before: Array) -> Array:
    """What a step is measured by. A valley is longer than it is wide, so the last move counts."""
    last = jnp.minimum(jnp.abs(x - before), widest_scale(box, x))
    return jnp.where(box.fixed, 1, jnp.maximum(trusted_scale(box, scales), last))


def relative_size(move: Array, scales: Scales) -> Array:
    """The largest move of a variable, as a share of its scale."""
    return inf_norm(move / jnp.where(scales.variables > 0, scales.variables, 1))


def measure(derivatives: Linearisation, variables: Array) -> Measurement:
    curvatures = _curvatures(derivatives, variables)
    objective = Change(inf_norm(derivatives.gradient * variables), curvatures[0])
    rows = Change(derivatives.row_sizes(variables), curvatures[1])
    sizes = objective.size, jnp.maximum(rows.size, _VALUE_SHARE * jnp.abs(derivatives.rows))
    least = jnp.finfo(variables.dtype).tiny ** 0.4
    scales = Scales(variables, *(jnp.where(size > least, size, 1) for size in sizes))
    return Measurement(scales, objective, rows)


def _curvatures(derivatives: Linearisation, scale: Array) -> tuple[Array, Array]:
    """Rough second derivatives of f and the rows, from one nearby point inside the bounds."""
    problem, x = derivatives.problem, derivatives.x
    length = problem.machine_eps**PROBE_POWER
    crowd = max(1, x.size / _CROWD)
    # A function may be singular at a bound, so the probe keeps to the room that x has. But a scale
    # that only comes from the origin must be tried in full.
    room = jnp.minimum(x - problem.box.lower, problem.box.upper - x) / 2
    room = jnp.maximum(room, length * (scale - 1))
    nearby = once(problem.box.beside(x, jnp.clip(length * scale * probes(1, x)[0], -room, room)))

    def curvature(there: Array, here: Array, linear: Array, terms: Array) -> Array:
        noise = 4 * problem.machine_eps * (jnp.abs(here) + terms)
        return 2 * jnp.maximum(jnp.abs(there - here - linear) - noise, 0) / (length**2 * crowd)

    slope = dot(derivatives.gradient, nearby - x)
    own = curvature(
        problem.objective.near(x, nearby), derivatives.value, slope, derivatives.objective_terms
    )
    if problem.form.has_constant_jacobian:
        return own, jnp.zeros_like(derivatives.rows)
    slopes = derivatives.forward(nearby - x)
    return own, curvature(problem.rows(nearby), derivatives.rows, slopes, derivatives.row_terms)
