"""Moving x without a step: away from NaN, or off a blind start."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import probes
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer.state import MARGIN, State
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Scales
from objpen_jax._src.xla.kernels import largest

# The first move aside, as a fraction of each variable's scale.
_NUDGE = 1e-3


def is_blind_start(inner: InnerSolver, state: State, derivatives: Linearisation) -> Array:
    """Whether the start may be a saddle that the inner solver would not notice."""
    first = (state.record.steps == 0) & (state.watch.retreats == 0) & ~state.warm
    return first & (largest(derivatives.gradient) == 0) if inner.sees_curvature else first


def moved_to(problem: Problem, state: State, x: Array) -> State:
    # A distance that rounds to zero would make the barrier infinite.
    distance = problem.box.distance(x)
    distance = jnp.where(distance > 0, distance, state.iterate.distance)
    return state._replace(iterate=state.iterate._replace(x=x, distance=distance))


def retreat(problem: Problem, state: State, scales: Scales) -> State:
    """Leave a point that gave NaN: back toward the last good one, or aside from the start."""
    x, retreats = state.iterate.x, state.watch.retreats
    length = _NUDGE / 2 * jnp.where(retreats % 2 == 0, -1, 1) * (1 << retreats).astype(x.dtype)
    aside = state.last_finite + length * scales.variables * probes(1, x)[0]
    aside = problem.box.interior(aside, MARGIN * scales.variables)
    back = problem.box.clip((x + state.last_finite) / 2)
    return moved_to(problem, state, jnp.where(state.record.steps == 0, aside, back))
