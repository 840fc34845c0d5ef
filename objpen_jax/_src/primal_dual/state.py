"""What a solve carries from one iteration to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual.barrier_problem import Iterate, Parameters
from objpen_jax._src.primal_dual.restoration import Restoration
from objpen_jax._src.primal_dual.step_control import StepControl
from objpen_jax._src.problem import scaling
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.solve import recovery
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.record import Record, blank_record
from objpen_jax._src.solve.settings import SHARED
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
    least_scale: Array
    last_finite: Array
    opening: Array
    """Whether μ, the slacks and the multipliers are still to be set."""
    warm: Array

    def moved_to(self, problem: Problem, x: Array) -> "State":
        distance = recovery.positive_distance(problem.box, x, self.iterate.distance)
        return self._replace(iterate=self.iterate._replace(x=x, distance=distance))


def initial_state(problem: Problem, inner: InnerSolver, x: Array, options: Options) -> State:
    """It evaluates nothing, which keeps compiling short. The first iteration fills it in."""
    box, one, no = problem.box, jnp.ones((), x.dtype), jnp.asarray(False)
    warm = no if options.warm_start is None else options.warm_start.is_usable()
    least = scaling.least_variable_scale(box, x)
    push = jnp.where(warm, SHARED.warm_bound_push * options.tolerance, SHARED.bound_push)
    inside = recovery.pushed_inside(box, x, least, push)
    distance = recovery.positive_distance(box, inside, problem.machine_eps * least[None])
    rows = jnp.ones(problem.is_equality.shape, x.dtype)
    return State(
        iterate=Iterate(
            x=inside, distance=distance, slack=rows, bound_multipliers=distance, multipliers=rows
        ),
        parameters=Parameters(
            mu=one,
            regularisation=one,
            penalty_parameter=one,
            margins=0 * rows,
            restoration=Restoration.inactive(rows),
        ),
        bracket=Bracket(lower=-jnp.inf * one, upper=jnp.inf * one, target=one, width=one),
        control=StepControl.fresh(rows),
        memory=inner.first_memory(inside),
        stall=StallCounters.zero(x.dtype),
        record=blank_record(problem, x, options),
        least_scale=least,
        last_finite=inside,
        opening=~no,
        warm=warm,
    )
