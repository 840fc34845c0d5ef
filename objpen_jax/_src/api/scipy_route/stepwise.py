"""The same solve, with the loop in Python so that a caller can act between steps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax import Array

from objpen_jax._src.capture import cache
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer import driver, loop
from objpen_jax._src.outer.certificate import Candidate
from objpen_jax._src.outer.driver import Solution
from objpen_jax._src.outer.state import State, initial_state
from objpen_jax._src.outer.status import RUNNING
from objpen_jax._src.problem.problem import Settings


class Task(NamedTuple):
    functions: Any
    """Anything hashable whose `bind(parameters, limits)` gives the problem."""
    inner: InnerSolver
    parameters: Any
    limits: Array
    start: Any
    settings: Settings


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
    start, turn = (cache.jitted(part, *task[:2], volatile=volatile) for part in (_start, _turn))
    inputs = jax.device_put(task[2:])
    state = start(*inputs)
    if state.record.status != RUNNING:
        yield jax.device_get(
            Snapshot(
                state.record.best,
                state.record.steps,
                state.record.trials,
                driver.finish(state, None),
            )
        )
    while state.record.status == RUNNING:
        state, snapshot = turn(*inputs, state)
        yield jax.device_get(snapshot)


def _strong(state: State) -> State:
    """A weakly typed leaf would make the second turn compile again."""
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)


def _start(*task: Any) -> State:
    functions, inner, parameters, limits, start, settings = task
    return _strong(initial_state(functions.bind(parameters, limits), inner, start, settings))


def _turn(*task_and_state: Any) -> tuple[State, Snapshot]:
    functions, inner, parameters, limits, _, settings, state = task_and_state
    problem = functions.bind(parameters, limits)
    following, point = loop.turn(problem, inner, settings, state)
    following = _strong(following)
    return following, Snapshot(
        point, state.record.steps, following.record.trials, driver.finish(following, None)
    )
