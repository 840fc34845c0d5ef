"""Moving x without a step: away from NaN, off a blind start, out of a stale warm start."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import probes, select
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer.certificate import Check
from objpen_jax._src.outer.progress import NEARLY_THERE, blank_watch
from objpen_jax._src.outer.state import MARGIN, State
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Scales, Settings
from objpen_jax._src.problem.scaling import plain_scale, variable_scale
from objpen_jax._src.xla.kernels import largest

# The first move aside, as a fraction of each variable's scale.
_NUDGE = 1e-3
# A cold solve takes about this many steps, so a warm one that is still far off has gained nothing.
_MOST_WARM_STEPS = 10
# So has one that is cut short this often in a row.
_MOST_WARM_SHORT_STEPS = 3


def is_blind_start(inner: InnerSolver, state: State, derivatives: Linearisation) -> Array:
    """Whether the start may be a saddle that the inner solver would not notice."""
    first = (state.record.steps == 0) & (state.watch.retreats == 0) & ~state.warm
    return first & (largest(derivatives.gradient) == 0) if inner.sees_curvature else first


def _moved_to(problem: Problem, state: State, x: Array) -> State:
    # A distance that rounds to zero would make the barrier infinite.
    distance = problem.box.distance(x)
    distance = jnp.where(distance > 0, distance, state.iterate.distance)
    return state._replace(iterate=state.iterate._replace(x=x, distance=distance))


def cool_if_stale(
    problem: Problem, inner: InnerSolver, settings: Settings, check: Check, state: State
) -> State:
    """Give up a warm start that does worse than a cold one would, and begin afresh from there."""
    slow = (state.record.steps >= _MOST_WARM_STEPS) & (check.error > NEARLY_THERE)
    # It never stalls without a cold attempt.
    idle = (state.watch.idle_steps > inner.patience // 2) & (state.watch.sharpening == 0)
    stale = state.warm & (slow | idle | (state.caution.short_steps >= _MOST_WARM_SHORT_STEPS))
    box, x = problem.box, state.iterate.x
    # The start was a solution, where a tiny entry is more likely a zero than a hint of its unit.
    vanished = state.least_scale <= jnp.sqrt(settings.tolerance)
    least = jnp.where(vanished, plain_scale(box), state.least_scale)
    x = box.interior(x, MARGIN * variable_scale(box, x, least))
    cooled = _moved_to(problem, state, x)._replace(
        memory=inner.first_memory(x),
        least_scale=least,
        opening=jnp.asarray(True),
        warm=jnp.asarray(False),
        watch=blank_watch(x.dtype),
    )
    return select(stale, cooled, state)


def retreat(problem: Problem, state: State, scales: Scales) -> State:
    """Leave a point that gave NaN: back toward the last good one, or aside from the start."""
    x, retreats = state.iterate.x, state.watch.retreats
    length = _NUDGE / 2 * jnp.where(retreats % 2 == 0, -1, 1) * (1 << retreats).astype(x.dtype)
    aside = state.last_finite + length * scales.variables * probes(1, x)[0]
    aside = problem.box.interior(aside, MARGIN * scales.variables)
    back = problem.box.clip((x + state.last_finite) / 2)
    return _moved_to(problem, state, jnp.where(state.record.steps == 0, aside, back))
