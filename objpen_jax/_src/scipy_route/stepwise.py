"""The same solve, with the loop in Python so that a caller can act between steps."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax import Array

from objpen_jax._src.base.arrays import without_weak_types
from objpen_jax._src.capture import cache
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.run.lazy import LazyJit
from objpen_jax._src.solve import driver, iteration
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.protocol import Method
from objpen_jax._src.solve.status import RUNNING
from objpen_jax._src.transforms.model import Bound, Model
from objpen_jax._src.xla import single_kernel


class Task(NamedTuple):
    model: Model
    method: Method
    inner: InnerSolver
    parameters: Any
    limits: Array
    start: Any
    options: Options


class Snapshot(NamedTuple):
    point: Candidate
    """The point that was last examined."""
    steps: Array
    """The steps that led to it."""
    trials: Array
    solution: Solution
    """The answer, if the solve ended here."""


def snapshots(task: Task) -> Iterator[Snapshot]:
    """One snapshot for each point at which derivatives are taken, as NumPy values."""
    static, (parameters, limits, x, options) = task[:3], task[3:]

    def make() -> tuple[LazyJit, LazyJit]:
        model, method, inner = static
        in_numpy = functools.partial(_iterate, model, method, inner.for_numpy())
        as_kernel = functools.partial(
            single_kernel.call, jax.jit(functools.partial(_iterate, *static))
        )
        return LazyJit(functools.partial(_start, *static)), LazyJit(in_numpy, as_kernel)

    start, iterate = cache.kept((snapshots, static), make, volatile=task.model.written.volatile)
    state, snapshot = start(parameters, limits, x, options)
    if state.record.status != RUNNING:
        yield jax.device_get(snapshot)
    while state.record.status == RUNNING:
        state, snapshot = iterate((parameters, limits, options, state))
        yield jax.device_get(snapshot)


def _start(model: Model, method: Method, inner: InnerSolver, *arrays: Any) -> Any:
    parameters, limits, x, options = arrays
    task = Bound(model, parameters, limits)
    state = without_weak_types(iteration.begin(task, method, inner, task.opening(x, options)))
    solution = driver.finish(task, method, options, state, None)
    return state, Snapshot(solution.point, solution.steps, state.record.trials, solution)


def _iterate(model: Model, method: Method, inner: InnerSolver, arrays: Any) -> Any:
    parameters, limits, options, state = arrays
    task = Bound(model, parameters, limits)
    following, point = iteration.advance(task, method, inner, options, state)
    return without_weak_types(following), Snapshot(
        task.shown(point),
        state.record.steps - state.record.first_step,
        following.record.trials,
        driver.finish(task, method, options, following, None),
    )
