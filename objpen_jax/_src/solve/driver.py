"""The `lax.while_loop` that runs a solve to its status."""

from typing import Any, NamedTuple

import jax
from jax import Array, lax

from objpen_jax._src.base.precision import full_precision
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Options, Problem, Scales
from objpen_jax._src.solve import history
from objpen_jax._src.solve.certificate import Candidate
from objpen_jax._src.solve.history import History
from objpen_jax._src.solve.protocol import Method
from objpen_jax._src.solve.status import RUNNING


class Solution(NamedTuple):
    """A `Result` in flat form."""

    point: Candidate
    scales: Scales
    """Of the last iteration. On a level set of solutions, its x may lie some way from `point`."""
    status: Array
    bracket: tuple[Array, Array]
    levels: Array
    steps: Array
    history: History | None
    culprits: Array


# The user's functions are already traced, so a strict setting has done its work by now. Their
# custom derivative rules are not, and so still need the precision.
@jax.numpy_dtype_promotion("standard")
@full_precision()
def run(
    problem: Problem,
    method: Method,
    inner: InnerSolver,
    x: Array,
    options: Options,
    keep_history: bool,
    verbose: bool,
) -> Solution:
    def body(carry: tuple[Any, History | None]) -> tuple[Any, History | None]:
        state, kept = carry
        following, point = method.iterate(problem, inner, options, state)
        if keep_history or verbose:
            record, bracket = state.record, state.bracket
            over = (following.record.levels > record.levels) | (following.record.status != RUNNING)
            # Under `vmap` the body also runs for members that have finished.
            closed = over & (record.levels > 0) & (record.status == RUNNING)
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
            if kept is not None:
                kept = history.record(kept, record.levels, row, closed)
            if verbose:
                history.show(method.parameter_name, record.levels, row, closed)
        return following, kept

    first = method.init(problem, inner, x, options), history.blank(x) if keep_history else None
    last = lax.while_loop(lambda carry: carry[0].record.status == RUNNING, body, first)
    return finish(method, options, *last)


def finish(method: Method, options: Options, state: Any, kept: History | None) -> Solution:
    record = state.record
    return Solution(
        point=record.best,
        scales=record.scales,
        status=record.status,
        bracket=method.final_bracket(options, state),
        levels=record.levels,
        steps=record.steps,
        history=kept,
        culprits=record.culprits,
    )
