"""The `lax.while_loop` that runs a solve to its status."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Options, Scales
from objpen_jax._src.solve import checkpoint, clock, history, iteration, resume
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.solve.checkpoint import Marks
from objpen_jax._src.solve.history import History
from objpen_jax._src.solve.protocol import Method, Task
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import RUNNING, Culprits, Status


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
    culprits: Culprits
    lifted: Lifted | None
    checkpoint: tuple[Array, Array] | None = None
    extra: Any = None
    """Whatever else the caller is to get. It has no derivative."""


class Reports(NamedTuple):
    """What a solve tells besides its answer. What is off is not compiled in."""

    history: bool = False
    verbose: bool = False
    callback: Callable[[Array, History], Array] | None = None
    """Given `Course.level` and `Course.row`, returns whether to stop."""
    checkpoint: tuple[int, int] | None = None
    """The sizes of its vectors."""


class Course(NamedTuple):
    """A solve between two iterations."""

    state: State
    history: History | None
    level: Array
    """The number of the level that the last iteration ended, or else zero."""
    row: History
    """That level's record."""

    @classmethod
    def first(cls, state: State, x: Array, keeps_history: bool) -> "Course":
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        row = History(zero, zero, zero, zero, zero, zero, count, x)
        return cls(state, history.blank(x) if keeps_history else None, count, row)

    @property
    def is_running(self) -> Array:
        # The second test always holds. XLA takes a condition on one number for that of a counted
        # loop, and copies the whole body again and again in search of the count.
        return (self.state.record.status == RUNNING) & (self.state.record.steps >= 0)


def turn(
    task: Task, method: Method, inner: InnerSolver, options: Options, course: Course
) -> Course:
    state, record = course.state, course.state.record
    following, point = iteration.advance(task, method, inner, options, state)
    point = task.shown(point)
    over = (following.record.levels > record.levels) | (following.record.status != RUNNING)
    level = jnp.where(over, record.levels, 0)
    bracket = method.bracket(state)
    row = History(
        M=bracket.target,
        a=bracket.lower,
        b=bracket.upper,
        eps=method.parameter(state),
        f=point.value,
        violation=point.feasibility,
        steps=record.level_steps,
        x=point.x,
    )
    return Course(
        following, course.history and history.record(course.history, level, row), level, row
    )


class _Watch(NamedTuple):
    """What may stop a solve from outside."""

    stop: Array
    has_clock: Array
    """Whether the clock has started."""
    began: Array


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
    limit = options.time_limit

    def goes_on(carry: tuple[Course, _Watch]) -> Array:
        stoppable = limit is not None or reports.callback is not None
        return carry[0].is_running & ~carry[1].stop if stoppable else carry[0].is_running

    def body(carry: tuple[Course, _Watch]) -> tuple[Course, _Watch]:
        course, watch = turn(task, method, inner, options, carry[0]), carry[1]
        # Under `vmap` the body also runs for members that have finished.
        level = jnp.where(goes_on(carry), course.level, 0)
        if reports.verbose:
            history.show(method.parameter_name, level, course.row)
        if reports.callback is not None:
            watch = watch._replace(stop=reports.callback(level, course.row))
        if limit is not None:
            # Before the loop, XLA could move a reading out of a loop around the whole solve.
            now = clock.now(course.state.record.steps, course.row.f)
            began = jnp.where(watch.has_clock, watch.began, now)
            stop = watch.stop | clock.is_over(limit.seconds, began, now)
            watch = _Watch(stop, jnp.asarray(True), began)
        # These are not read again, and carrying them would keep them from being dead code.
        return course._replace(level=carry[0].level, row=carry[0].row), watch

    state, options, marks = resume.first_state(task, method, inner, x, options, marks)
    task = task.with_constants(iteration.constants_of(task, inner, state))
    began = limit and limit.began
    watch = _Watch(
        jnp.asarray(False),
        jnp.asarray(began is not None),
        jnp.uint32(0 if began is None else began),
    )
    course, _ = lax.while_loop(goes_on, body, (Course.first(state, x, reports.history), watch))
    return conclude(task, method, options, course, marks, reports.checkpoint)


def run_slice(
    task: Task,
    method: Method,
    inner: InnerSolver,
    options: Options,
    course: Course,
    iterations: Array,
    at_levels: Array,
) -> Course:
    """At most so many `iterations`; and if `at_levels`, only until a level ends."""

    def body(carry: tuple[Course, Array]) -> tuple[Course, Array]:
        course = turn(task, method, inner, options, carry[0])
        return course, jnp.where(at_levels & (course.level > 0), 0, carry[1] - 1)

    goes_on = lambda carry: carry[0].is_running & (carry[1] > 0)  # noqa: E731
    return lax.while_loop(goes_on, body, (course, iterations))[0]


def conclude(
    task: Task,
    method: Method,
    options: Options,
    course: Course,
    marks: Marks | None,
    sizes: tuple[int, int] | None,
) -> Solution:
    """With a checkpoint of these `sizes`. A solve that is still running ends as `STOPPED`."""
    solution = finish(task, method, options, course.state, course.history)
    status = jnp.where(solution.status == RUNNING, jnp.int32(Status.STOPPED), solution.status)
    saved = None
    if sizes is not None and marks is not None:
        unfinished = (status == Status.MAX_STEPS) | (status == Status.STOPPED)
        saved = checkpoint.save(course.state, marks, sizes, unfinished)
    return solution._replace(status=status, checkpoint=saved)


def finish(
    task: Task, method: Method, options: Options, state: State, kept: History | None
) -> Solution:
    record, point = state.record, task.shown(state.record.best)
    variables, size, rows = record.scales
    is_lifted = task.problem(state.tuning).written is not None
    return Solution(
        point=point,
        scales=Scales(variables[: point.x.size], size, rows[: point.multipliers.size]),
        status=record.status,
        bracket=method.final_bracket(options, state),
        levels=record.levels,
        steps=record.steps - record.first_step,
        history=kept,
        culprits=record.culprits._replace(bits=record.culprits.bits | options.notes),
        lifted=Lifted(record.best, record.scales, state.tuning) if is_lifted else None,
    )
