"""What a solve carries from one iteration to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual.barrier_problem import Iterate, Parameters
from objpen_jax._src.primal_dual.restoration import Restoration
from objpen_jax._src.primal_dual.step_control import StepControl
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.problem.reach import Reach
from objpen_jax._src.solve import recovery
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.record import Record, blank_record
from objpen_jax._src.solve.stall import StallCounters


class State(NamedTuple):
    iterate: Iterate
    parameters: Parameters
    bracket: Bracket
    control: StepControl
    memory: Any
    """The inner solver's."""
    stall: StallCounters
    record: Record
    reach: Reach
    last_finite: Array
    opening: Array
    """Whether μ, the slacks and the multipliers are still to be set."""
    warm: Array

    def cold(self, inner: InnerSolver) -> "State":
        """For a fresh start, in the phase that is on."""
        x = self.iterate.x
        return self._replace(
            memory=inner.first_memory(x),
            stall=StallCounters.zero(x.dtype),
            opening=jnp.asarray(True),
            warm=jnp.asarray(False),
        )


def initial_state(problem: Problem, inner: InnerSolver, x: Array, options: Options) -> State:
    """It takes no derivative, which keeps compiling short. The first iteration fills it in."""
    start, one = recovery.start(problem, x, options), jnp.ones((), x.dtype)
    inside, distance = start.x, start.distance
    rows = jnp.ones(problem.is_equality.shape, x.dtype)
    return State(
        iterate=Iterate(
            x=inside, distance=distance, slack=rows, bound_multipliers=distance, multipliers=rows
        ),
        parameters=Parameters(
            mu=one,
            regularisation=one,
            penalty_parameter=one,
            margins=None,
            restoration=Restoration.inactive(rows),
        ),
        bracket=Bracket(lower=-jnp.inf * one, upper=jnp.inf * one, target=one),
        control=StepControl.fresh(rows, one),
        memory=inner.first_memory(inside),
        stall=StallCounters.zero(x.dtype),
        record=blank_record(problem, x, options),
        reach=start.reach,
        last_finite=inside,
        opening=jnp.asarray(True),
        warm=start.warm,
    )
