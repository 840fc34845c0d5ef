"""The `lax.while_loop` that runs a solve to its status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer import history, loop
from objpen_jax._src.outer.certificate import Candidate
from objpen_jax._src.outer.history import History
from objpen_jax._src.outer.state import State, initial_state
from objpen_jax._src.outer.status import RUNNING, Status
from objpen_jax._src.problem.problem import Problem, Settings
from objpen_jax._src.problem.scaling import Scales


class Solution(NamedTuple):
    """A `Result` in flat form."""

    point: Candidate
    scales: Scales
    """Those at `point`, if the solve succeeded."""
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
    scheme: loop.Scheme,
    inner: InnerSolver,
    x: Array,
    settings: Settings,
    keep_history: bool,
    verbose: bool,
) -> Solution:
    def body(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        state, kept = carry
        following, point = loop.turn(problem, scheme, inner, settings, state)
        if keep_history or verbose:
            over = (following.levels > state.levels) | (following.status != RUNNING)
            # Under `vmap` the body also runs for members that have finished.
            closed = over & (state.levels > 0) & (state.status == RUNNING)
            bracket, smoothing = state.stage.bracket, state.stage.level.smoothing
            row = History(
                bracket.target,
                bracket.lower,
                bracket.upper,
                smoothing,
                point.value,
                point.feasibility,
                state.progress.steps,
                point.x,
            )
            if kept is not None:
                kept = history.record(kept, state.levels, row, closed)
            if verbose:
                history.show(state.levels, row, closed)
        return following, kept

    first = initial_state(problem, inner, x, settings), history.blank(x) if keep_history else None
    return finish(*lax.while_loop(lambda carry: carry[0].status == RUNNING, body, first))


def finish(state: State, kept: History | None) -> Solution:
    # A certified point settles the bracket: its level was exact, and its value is attained.
    bracket, success, value = state.stage.bracket, state.status == Status.SUCCESS, state.best.value
    lower = jnp.where(success, jnp.minimum(bracket.target, value), bracket.lower)
    upper = jnp.where(success, value, bracket.upper)
    return Solution(
        state.best,
        state.scales,
        state.status,
        (lower, upper),
        state.levels,
        state.steps,
        kept,
        state.culprits,
    )
