"""A point as the KKT test leaves it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.linalg.system import NegativeCurvature


class Candidate(NamedTuple):
    """A point with multipliers, and its KKT residuals in the user's units."""

    x: Array
    value: Array
    multipliers: Array
    bound_multipliers: Array
    stationarity: Array
    feasibility: Array
    complementarity: Array
    steepest: Array
    """The variable with the largest residual, or -1."""


class Check(NamedTuple):
    """Each KKT residual as a multiple of what is allowed, so that 1 is the pass mark."""

    stationarity: Array
    """Zero if it was not tested, because the rows fail by far."""
    feasibility: Array
    complementarity: Array

    @property
    def error(self) -> Array:
        return jnp.maximum(jnp.maximum(self.stationarity, self.feasibility), self.complementarity)


class Findings(NamedTuple):
    """What a step has shown of the iterate that it starts from."""

    point: Candidate
    check: Check
    least_violation: Array
    """The point is infeasible, and its violation is stationary."""
    negative: NegativeCurvature
    """Zero, unless the step has stuck and there is such a direction."""
    is_saddle: Array
