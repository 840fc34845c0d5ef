"""The values, derivatives and scales at an iterate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem import scaling
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Scales
from objpen_jax._src.xla.kernels import inf_norm


class Evaluation(NamedTuple):
    derivatives: Linearisation
    scales: Scales
    culprits: Array
    """The bits of `status.describe` for what is not finite."""
    usable: Array
    """Whether a step can be made from here."""


def evaluate(problem: Problem, inner: InnerSolver, x: Array, state: Any) -> Evaluation:
    """`state` is a method's. A cold start that may be an unseen saddle is not usable."""
    # In a solution, a small value is no hint of a unit. The first step shows which are.
    fresh = state.warm & state.opening
    least_scale = jnp.where(fresh, scaling.plain_scale(problem.box), state.least_scale)
    cold_start = (state.record.steps == 0) & (state.stall.retreats == 0) & ~state.warm
    derivatives = inner.linearise(problem._replace(majorant=state.stall.majorant), x)
    scales, culprits = scaling.measure(derivatives, least_scale)
    if inner.sees_curvature:
        cold_start &= inf_norm(derivatives.gradient) == 0
    return Evaluation(derivatives, scales, culprits, usable=(culprits == 0) & ~cold_start)
