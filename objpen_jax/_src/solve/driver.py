"""The `lax.while_loop` that runs a solve to its status."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Options, Scales
from objpen_jax._src.solve import checkpoint, clock, history, iteration, resume
from objpen_jax._src.solve.certificate import Candidate
from objpen_jax._src.solve.checkpoint import Marks
from objpen_jax._src.solve.history import History
from objpen_jax._src.solve.protocol import Method, Task
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import RUNNING, Status


class Lifted(NamedTuple):
    """The solution of a problem that stands in for the user's."""

    point: Candidate
    scales: Scales
    tuning: Any


class Solution(NamedTuple):
    """A `Result` in flat form, in the user's variables."""

    point: Candidate
    scales: Scales
    """Of the last iteration. On a level set of solutions, its x may lie some way from `point`."""
    status: Array
    bracket: tuple[Array, Array]
    levels: Array
    steps: Array
    history: History | None
    culprits: Array
    lifted: Lifted | None
    checkpoint: tuple[Array, Array] | None = None
    extra: Any = None
    """Whatever else the caller is to get. It has no derivative."""


class Reports(NamedTuple):
    """What a solve tells besides its answer. What is off is not compiled in."""

    history: bool = False
    verbose: bool = False
    callback: Callable[[Array, History, Array], Array] | None = None
    """Given a level's number, its row, and whether it has just ended; returns whether to stop."""
    checkpoint: tuple[int, int] | None = None
    """The sizes of its vectors."""


class _Carry(NamedTuple):
    state: State
    history: History | None
    stop: Any
    """None if nothing can ask for it."""
    pause: Any
    began: Any
    """Whether the clock has started, and its reading then."""


# The user's functions are already traced, so a strict setting has done its work by now. Their
# custom derivative rules are not, and so still need the precision.
@solver_arithmetic()
def run(
    task: Task,
    method: Method,
    inner: InnerSolver,
    x: Array,
    options: Options,
    reports: Reports,
    marks: Marks | None = None,
) -> Solution:
    """A solve that is stopped, or paused for its caller, ends as `STOPPED`."""
    limit, pause = options.time_limit, options.pause

    def body(carry: _Carry) -> _Carry:
        state, record = carry.state, carry.state.record
        following, point = iteration.advance(task, method, inner, options, state)
        point = task.shown(point)
        over = (following.record.levels > record.levels) | (following.record.status != RUNNING)
        # Under `vmap` the body also runs for members that have finished.
        closed = over & (record.levels > 0) & _goes_on(carry)
        row = History(
            M=state.bracket.target,
            a=state.bracket.lower,
            b=state.bracket.upper,
            eps=method.parameter(state),
            f=point.value,
            violation=point.feasibility,
            steps=record.level_steps,
            x=point.x,
        )
        kept, stop, paused, began = carry.history, carry.stop, None, carry.began
        if kept is not None:
            kept = history.record(kept, record.levels, row, closed)
        if reports.verbose:
            history.show(method.parameter_name, record.levels, row, closed)
        if reports.callback is not None:
            stop |= reports.callback(record.levels, row, closed)
        if limit is not None:
            # Before the loop, XLA could move a reading out of a loop around the whole solve.
            now = clock.now(following.record.steps, point.value)
            began = jnp.where(began[0], began[1], now)
            stop |= clock.is_over(limit.seconds, began, now)
            began = jnp.asarray(True), began
        if pause is not None:
            paused = carry.pause[0] - 1, jnp.where(closed, record.levels, 0), row
            stop |= (paused[0] <= 0) | (closed & pause.at_levels)
        return _Carry(following, kept, stop, paused, began)

    state, options, marks = resume.first_state(task, method, inner, x, options, marks)
    kept, paused = history.blank(x) if reports.history else None, None
    if pause is not None:
        blank_row = jax.tree.map(lambda column: jnp.zeros_like(column[0]), history.blank(x))
        kept, paused = pause.history, (pause.iterations, jnp.int32(0), blank_row)
    stoppable = any(each is not None for each in (limit, pause, reports.callback))
    began = limit and (
        jnp.asarray(limit.began is not None),
        jnp.uint32(0) if limit.began is None else limit.began,
    )
    first = _Carry(state, kept, jnp.asarray(False) if stoppable else None, paused, began)
    last = lax.while_loop(_goes_on, body, first)

    solution = finish(task, method, options, last.state, last.history)
    status = jnp.where(solution.status == RUNNING, jnp.int32(Status.STOPPED), solution.status)
    saved = None
    if reports.checkpoint is not None and marks is not None:
        unfinished = (status == Status.MAX_STEPS) | (status == Status.STOPPED)
        saved = checkpoint.save(last.state, marks, reports.checkpoint, unfinished)
    return solution._replace(status=status, checkpoint=saved, extra=last.pause and last.pause[1:])


def _goes_on(carry: _Carry) -> Array:
    # The second test always holds. XLA takes a condition on one number for that of a counted loop,
    # and copies the whole body again and again in search of the count.
    running = (carry.state.record.status == RUNNING) & (carry.state.record.steps >= 0)
    return running if carry.stop is None else running & ~carry.stop


def finish(
    task: Task, method: Method, options: Options, state: State, kept: History | None
) -> Solution:
    record, point = state.record, task.shown(state.record.best)
    variables, size, rows = record.scales
    roughness = 0 if options.roughness is None else options.roughness
    is_lifted = task.problem(state.tuning).written is not None
    return Solution(
        point=point,
        scales=Scales(variables[: point.x.size], size, rows[: point.multipliers.size]),
        status=record.status,
        bracket=method.final_bracket(options, state),
        levels=record.levels,
        steps=record.steps - record.first_step,
        history=kept,
        culprits=record.culprits | roughness,
        lifted=Lifted(record.best, record.scales, state.tuning) if is_lifted else None,
    )
