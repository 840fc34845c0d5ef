"""The same solve, with the loop in Python so that a caller can act between steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax import Array

from objpen_jax._src.base.arrays import without_weak_types
from objpen_jax._src.capture import cache
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.solve import driver
from objpen_jax._src.solve.certificate import Candidate
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.protocol import Method
from objpen_jax._src.solve.status import RUNNING
from objpen_jax._src.xla import single_kernel


class Task(NamedTuple):
    functions: Any
    """Anything hashable whose `bind(parameters, limits)` gives the problem."""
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
    volatile = getattr(task.functions, "volatile", False)
    start, iterate = (
        cache.jitted(part, *task[:3], volatile=volatile) for part in (_start, _iterate)
    )
    parameters, limits, x, options = jax.device_put(task[3:])
    state = start(parameters, limits, x, options)
    if state.record.status != RUNNING:
        yield jax.device_get(
            Snapshot(
                state.record.best,
                state.record.steps,
                state.record.trials,
                driver.finish(task.method, task.options, state, None),
            )
        )
    while state.record.status == RUNNING:
        state, snapshot = iterate(parameters, limits, options, state)
        yield jax.device_get(snapshot)


def _start(*task: Any) -> Any:
    functions, method, inner, parameters, limits, start, options = task
    state = method.init(functions.bind(parameters, limits), inner, start, options)
    return without_weak_types(state)


def _iterate(functions: Any, method: Method, inner: InnerSolver, *arrays: Any) -> Any:
    def iterate(arrays: tuple[Any, ...]) -> tuple[Any, Snapshot]:
        parameters, limits, options, state = arrays
        following, point = method.iterate(functions.bind(parameters, limits), inner, options, state)
        following = without_weak_types(following)
        return following, Snapshot(
            point,
            state.record.steps,
            following.record.trials,
            driver.finish(method, options, following, None),
        )

    return single_kernel.call(jax.jit(iterate), arrays)
