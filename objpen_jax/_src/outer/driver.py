"""The `lax.while_loop` that runs a solve to its status."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer import history, loop
from objpen_jax._src.outer.certificate import Candidate
from objpen_jax._src.outer.history import History
from objpen_jax._src.outer.state import initial_state
from objpen_jax._src.outer.status import RUNNING, Status
from objpen_jax._src.problem.problem import Problem, Scales, Settings


class Method(NamedTuple):
    """An algorithm, whose state has a `record` and a `bracket`."""

    start: Callable[[Problem, InnerSolver, Array, Settings], Any]
    turn: Callable[[Problem, InnerSolver, Settings, Any], tuple[Any, Candidate]]
    smoothing: Callable[[Any], Array]
    """What the history shows as `eps`."""


DEFAULT = Method(initial_state, loop.turn, lambda state: state.level.barrier)


class Solution(NamedTuple):
    """A `Result` in flat form."""

    point: Candidate
    scales: Scales
    """Of the last turn. On a level set of solutions, its x may lie some way from `point`."""
    status: Array
    bracket: tuple[Array, Array]
    levels: Array
    steps: Array
    history: History | None
    culprits: Array


# The user's functions are already traced, so a strict setting has done its work by now.
@jax.numpy_dtype_promotion("standard")
def run(
    problem: Problem,
    method: Method,
    inner: InnerSolver,
    x: Array,
    settings: Settings,
    keep_history: bool,
    verbose: bool,
) -> Solution:
    def body(carry: tuple[Any, History | None]) -> tuple[Any, History | None]:
        state, kept = carry
        following, point = method.turn(problem, inner, settings, state)
        if keep_history or verbose:
            record, (lower, upper, target, _) = state.record, state.bracket
            over = (following.record.levels > record.levels) | (following.record.status != RUNNING)
            # Under `vmap` the body also runs for members that have finished.
            closed = over & (record.levels > 0) & (record.status == RUNNING)
            reached = point.value, point.feasibility, record.level_steps, point.x
            row = History(target, lower, upper, method.smoothing(state), *reached)
            if kept is not None:
                kept = history.record(kept, record.levels, row, closed)
            if verbose:
                history.show(record.levels, row, closed)
        return following, kept

    first = method.start(problem, inner, x, settings), history.blank(x) if keep_history else None
    return finish(*lax.while_loop(lambda carry: carry[0].record.status == RUNNING, body, first))


def finish(state: Any, kept: History | None) -> Solution:
    record, bracket = state.record, state.bracket
    # A certified point settles the bracket: its level was exact, and its value is attained.
    success, value = record.status == Status.SUCCESS, record.best.value
    lower = jnp.where(success, jnp.minimum(bracket.target, value), bracket.lower)
    ends = lower, jnp.where(success, value, bracket.upper)
    counts = record.levels, record.steps
    return Solution(record.best, record.scales, record.status, ends, *counts, kept, record.culprits)
