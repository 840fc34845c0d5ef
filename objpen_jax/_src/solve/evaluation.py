"""The values, derivatives and scales at an iterate."""

from typing import NamedTuple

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


def evaluate(
    problem: Problem, inner: InnerSolver, x: Array, least_scale: Array, cold_start: Array
) -> Evaluation:
    """A `cold_start` is not usable if it may be a saddle that the inner solver would miss."""
    derivatives = inner.linearise(problem, x)
    scales, culprits = scaling.measure(derivatives, least_scale)
    if inner.sees_curvature:
        cold_start &= inf_norm(derivatives.gradient) == 0
    return Evaluation(derivatives, scales, culprits, usable=(culprits == 0) & ~cold_start)
