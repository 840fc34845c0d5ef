"""A warm start: how it opens, what keeps it going with next to no barrier, and when it ends."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select
from objpen_jax._src.inner.penalty import Iterate, Level
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer.certificate import NEARLY_THERE, Check, objective_unit
from objpen_jax._src.outer.progress import blank_watch
from objpen_jax._src.outer.recovery import moved_to
from objpen_jax._src.outer.state import MARGIN, State
from objpen_jax._src.problem.problem import Problem, Scales, Settings, WarmStart
from objpen_jax._src.problem.scaling import variable_scale

# The first μ, as a share of the tolerance: too small to move a solution.
_BARRIER = 1e-3
# A cold solve takes about this many steps, so a warm one that is still far off has gained nothing.
_MOST_STEPS = 10
# So has one that is cut short this often in a row.
_MOST_SHORT_STEPS = 3


def opening(
    earlier: WarmStart, rows: Array, scales: Scales, settings: Settings
) -> tuple[Array, Array, Array, Array]:
    """μ, the slacks, and the multipliers of the rows and of the bounds."""
    barrier = _BARRIER * settings.tolerance * objective_unit(scales)
    if settings.relaxation is not None:
        barrier = jnp.maximum(barrier, settings.relaxation)
    old, even = earlier.multipliers, jnp.sqrt(barrier * scales.objective) / scales.rows
    slack = barrier / jnp.maximum(old, even)
    # A row that was pressed harder than it has now been eased is likely to stay active.
    pressed = old * scales.rows / scales.objective > -rows / scales.rows
    slack = jnp.where(pressed, slack, jnp.maximum(slack, -rows))
    return barrier, slack, old, earlier.bound_multipliers


def with_multipliers_raised(
    problem: Problem, scales: Scales, level: Level, iterate: Iterate
) -> Iterate:
    """A constraint that has just blocked a step has little slack and yet no multiplier.

    The next step would not feel it, so the multiplier rises toward μ over the slack. It stops
    where the two would be equal, since the slack may be absurdly small.
    """
    barrier, even = level.barrier, jnp.sqrt(level.barrier * scales.objective)
    rows = jnp.minimum(barrier / iterate.slack, even / scales.rows)
    walls = jnp.minimum(barrier / iterate.distance, even / scales.variables[None])
    rows = jnp.where(problem.is_equality, -jnp.inf, rows)
    return iterate._replace(
        multipliers=jnp.maximum(iterate.multipliers, rows),
        forces=jnp.maximum(iterate.forces, jnp.where(problem.box.present, walls, 0)),
    )


def cool_if_stale(
    problem: Problem, inner: InnerSolver, settings: Settings, check: Check, state: State
) -> State:
    """Give up a warm start that does worse than a cold one would, and begin afresh from there."""
    slow = (state.record.steps >= _MOST_STEPS) & (check.error > NEARLY_THERE)
    # It never stalls without a cold attempt.
    idle = (state.watch.idle_steps > inner.patience // 2) & (state.watch.sharpening == 0)
    stale = state.warm & (slow | idle | (state.caution.short_steps >= _MOST_SHORT_STEPS))
    box, x = problem.box, state.iterate.x
    x = box.interior(x, MARGIN * variable_scale(box, x, state.least_scale))
    cooled = moved_to(problem, state, x)._replace(
        memory=inner.first_memory(x),
        opening=jnp.asarray(True),
        warm=jnp.asarray(False),
        watch=blank_watch(x.dtype),
    )
    return select(stale, cooled, state)
