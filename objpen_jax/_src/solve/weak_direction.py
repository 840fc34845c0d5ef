"""The direction in which a point that passes the KKT test is least firmly held.

Newton's last step points that way, and inverse iteration refines it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.linalg.system import NegativeCurvature, System
from objpen_jax._src.newton.inertia import Attempt
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.problem.scaling import relative_size
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.xla.kernels import dot, inf_norm, once, total

# Of inverse iteration. The second weakest direction may be only ten times as firm.
_ROUNDS = 4


class WeakDirection(NamedTuple):
    move: Array
    """Of one scale, in the user's units."""
    curvature: Array
    """Of the barrier problem along it; infinite if that is unknown."""
    terms: Array
    """The size of the Hessian's entries that make up that curvature."""
    is_exact: bool = False
    """Whether even a curvature that is lost among those terms can be trusted."""

    @classmethod
    def probed(
        cls, derivatives: Linearisation, scales: Scales, point: Candidate, step: Array
    ) -> "WeakDirection":
        """For a method that has no curvature: a way off a saddle, or else its last `step`."""
        negative = _negative_curvature(derivatives, scales, point)
        step = jnp.where(negative.curvature < 0, scales.variables * negative.vector, step)
        size = relative_size(step, scales)
        return cls(finite_or(step / size, 0), jnp.full_like(size, jnp.inf), jnp.zeros_like(size))

    @classmethod
    def of(cls, scales: Scales, system: System, attempt: Attempt, unit: Array) -> "WeakDirection":
        """From Newton's step. The `system` is scaled so that 1 stands for this `unit` of f."""
        factor, undamped = attempt.factor, system.undamped(attempt.factor, attempt.delta_w)

        def iterate(_: Array, vector: Array) -> Array:
            vector, _ = system.approximate(undamped, (vector, jnp.zeros_like(factor.delta_c)))
            return vector / inf_norm(vector)

        vector = attempt.answer.step / inf_norm(attempt.answer.step)
        if system.factorises:
            vector = lax.fori_loop(0, _ROUNDS, iterate, vector)
        vector = once(finite_or(vector, 0))
        held = (factor.diagonal - attempt.delta_w) * vector**2
        held = total(held, system.forward(vector) ** 2 / factor.delta_c)
        curvature = unit * (dot(vector, system.curvature(vector)) + held)
        terms = unit * system.curvature_terms(vector)
        return cls(scales.variables * vector, curvature, terms, system.has_root)


def _negative_curvature(
    derivatives: Linearisation, scales: Scales, point: Candidate
) -> NegativeCurvature:
    """From differences of the Lagrangian's gradient, with the active rows and bounds held."""
    problem, scale, least = derivatives.problem, scales.variables, derivatives.least_delta_c
    system = derivatives.differenced_system(point.multipliers, scales)

    def firmness(multipliers: Array, slack: Array, size: Array) -> Array:
        """The curvature that a barrier would have: the multiplier over the slack."""
        return jnp.abs(multipliers) * size / scales.objective / (slack / size + least)

    of_bounds = firmness(point.bound_multipliers, problem.box.distance(point.x), scale[None])
    diagonal = problem.box.total(jnp.where(problem.box.present, of_bounds, 0))
    of_rows = firmness(point.multipliers, jnp.abs(derivatives.rows), scales.rows)
    delta_c = jnp.where(problem.is_equality, 0, 1 / of_rows) + least
    factor = system.factor(diagonal, delta_c)
    return system.negative_curvature(factor, jnp.zeros_like(point.value), scale > 0)
