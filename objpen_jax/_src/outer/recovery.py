"""Moving x without a step: away from NaN, off a blind start, out of a stale warm start."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import largest, probes
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer.certificate import Check
from objpen_jax._src.outer.progress import blank_watch
from objpen_jax._src.outer.state import MARGIN, State
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.problem.scaling import Scales, variable_scale

# The first move aside, as a fraction of each variable's scale.
_NUDGE = 1e-3
_MOST_WARM_STEPS = 10
# Fewer than make a solve stall, so that a warm start never fails without a cold attempt.
_MOST_WARM_IDLE_LEVELS = 8
_NEARLY_THERE = 1e4


def is_blind_start(inner: InnerSolver, state: State, derivatives: Linearisation) -> Array:
    """Whether the start may be a saddle that the inner solver would not notice."""
    first = (state.steps == 0) & (state.watch.retreats == 0) & ~state.warm
    return first & (largest(derivatives.gradient) == 0) if inner.sees_curvature else first


def is_stale(inner: InnerSolver, state: State, check: Check) -> Array:
    """Whether a warm start is doing worse than a cold one would."""
    report = state.progress.report
    # L-BFGS starts without curvature, so its first steps are poor even from a good point.
    stumbled = (report.stuck | state.progress.ended) & ~report.solved & inner.sees_curvature
    slow = (state.steps >= _MOST_WARM_STEPS) & (check.error > _NEARLY_THERE)
    idle = state.watch.idle_levels >= _MOST_WARM_IDLE_LEVELS
    return state.warm & ((stumbled & (check.error > _NEARLY_THERE)) | slow | idle)


def _moved_to(problem: Problem, state: State, x: Array) -> State:
    # A distance that rounds to zero would make the barrier infinite.
    distance = problem.box.distance(x)
    distance = jnp.where(distance > 0, distance, state.iterate.distance)
    return state._replace(iterate=state.iterate._replace(x=x, distance=distance))


def cool(problem: Problem, inner: InnerSolver, state: State, tolerance: Array) -> State:
    """Give up a warm start that does not fit, and begin afresh from where it led."""
    box, x = problem.box, state.iterate.x
    # The start was a solution, where a tiny entry is more likely a zero than a hint of its unit.
    vanished = state.least_scale <= jnp.sqrt(tolerance)
    least = jnp.where(vanished, jnp.minimum(box.width, 1), state.least_scale)
    x = box.interior(x, MARGIN * variable_scale(box, x, least))
    return _moved_to(problem, state, x)._replace(
        memory=inner.init(x),
        least_scale=least,
        opening=jnp.asarray(True),
        warm=jnp.asarray(False),
        progress=state.progress._replace(ended=jnp.asarray(True)),
        watch=blank_watch(x.dtype),
    )


def retreat(problem: Problem, state: State, scales: Scales) -> State:
    """Leave a point that gave NaN: back toward the last good one, or aside from the start."""
    x, retreats = state.iterate.x, state.watch.retreats
    length = _NUDGE / 2 * jnp.where(retreats % 2 == 0, -1, 1) * (1 << retreats).astype(x.dtype)
    aside = state.last_finite + length * scales.variables * probes(1, x)[0]
    aside = problem.box.interior(aside, MARGIN * scales.variables)
    back = problem.box.clip((x + state.last_finite) / 2)
    return _moved_to(problem, state, jnp.where(state.steps == 0, aside, back))
