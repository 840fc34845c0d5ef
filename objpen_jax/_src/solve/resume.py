"""Opening a solve from the checkpoint of one that did not finish."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.solve import checkpoint
from objpen_jax._src.solve.iteration import begin
from objpen_jax._src.solve.protocol import Method, Task
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import RUNNING
from objpen_jax._src.xla.kernels import any_of, inf_norm

# Two compilations of one function agree to this many roundings.
_ROUNDINGS = 1e3


def first_state(
    task: Task, method: Method, inner: InnerSolver, x: Array, options: Options, marks: Any
) -> tuple[State, Options, Any]:
    """The saved state, if x is that solve's start or answer and the problem is still the same.

    If the problem has changed, as a controller's does at every tick, the old state would hold false
    claims. It is then a warm start, from the last iterate. The options have that in lifted form.
    """
    opening = task.opening(x, options)
    state = begin(task, method, inner, opening)
    if options.resume is None:
        return state, opening.options, marks
    fits, saved_marks, saved = checkpoint.load(options.resume, state)
    valid, record = state.record.status == RUNNING, saved.record

    at_answer = fits & ~any_of(x != record.best.x[: x.size])
    same = fits & valid & (at_answer | (marks.start == saved_marks.start))
    same &= marks.problem == saved_marks.problem
    problem = task.problem(select(same, saved.tuning, state.tuning))
    # A number that a function closes over is in no checksum, but shows in the function's value.
    point = problem.box.clip(jnp.where(same, record.best.x, state.iterate.x))
    noise = _ROUNDINGS * problem.machine_eps
    changes = problem.objective(point) - record.best.value
    same &= jnp.abs(changes) <= noise * (jnp.abs(record.best.value) + record.scales.objective)
    changes = inf_norm(problem.violations(problem.rows(point))) - record.best.feasibility
    same &= jnp.abs(changes) <= noise * inf_norm(record.scales.rows)

    # The counts of a result are those of its own call.
    levels, status = jnp.minimum(record.levels, 1), state.record.status
    resumed = saved._replace(
        record=record._replace(first_step=record.steps, levels=levels, status=status)
    )
    opening = task.opening(jnp.where(at_answer & valid, saved.iterate.x[: x.size], x), options)
    state = select(same, resumed, begin(task, method, inner, opening))
    return state, opening.options, select(same, saved_marks, marks)
