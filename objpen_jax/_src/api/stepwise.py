"""The same solve, with the loop in Python so that a caller can act between steps."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
from jax import Array

from objpen_jax._src.api.program import Arrays, Program
from objpen_jax._src.base.arrays import flatten
from objpen_jax._src.outer import driver, loop
from objpen_jax._src.outer.certificate import Candidate
from objpen_jax._src.outer.driver import Solution
from objpen_jax._src.outer.state import State, initial_state
from objpen_jax._src.outer.status import RUNNING


class Snapshot(NamedTuple):
    point: Candidate
    """The point that was last examined."""
    steps: Array
    """The steps that led to it."""
    trials: Array
    solution: Solution
    """The answer, if the solve ended here."""


def snapshots(program: Program, arrays: Arrays) -> Iterator[Snapshot]:
    """One snapshot for each point at which derivatives are taken, as NumPy values."""
    arrays = jax.device_put(arrays)
    state = _start(program, arrays)
    if state.status != RUNNING:
        yield jax.device_get(
            Snapshot(state.best, state.steps, state.trials, driver.finish(state, None))
        )
    while state.status == RUNNING:
        state, snapshot = _turn(program, arrays, state)
        yield jax.device_get(snapshot)


@functools.partial(jax.jit, static_argnums=0)
def _start(program: Program, arrays: Arrays) -> State:
    problem = program.functions.bind(arrays.parameters, arrays.limits)
    start = flatten(arrays.start, arrays.limits.dtype)
    state = initial_state(problem, program.inner, start, arrays.settings)
    # A weakly typed leaf would make the second turn compile again.
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)


@functools.partial(jax.jit, static_argnums=0)
def _turn(program: Program, arrays: Arrays, state: State) -> tuple[State, Snapshot]:
    problem = program.functions.bind(arrays.parameters, arrays.limits)
    following, point = loop.turn(problem, program.scheme, program.inner, arrays.settings, state)
    following = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), following)
    return following, Snapshot(point, state.steps, following.trials, driver.finish(following, None))
