"""A node's problem without its whole numbers, solved only as far as the search needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Options, Problem, WarmStart
from objpen_jax._src.solve import driver, iteration
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.protocol import Method
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import RUNNING, Status
from objpen_jax._src.transforms.model import Bound
from objpen_jax._src.xla.kernels import dot, total


class Request(NamedTuple):
    options: Options
    start: Array
    level: Array
    """M: the node is of no use unless it can reach this."""


class Progress(NamedTuple):
    state: State
    options: Options
    """With the warm start in lifted form."""
    status: Array
    """`STOPPED` means that the node cannot reach the level."""
    bound: Array

    @property
    def is_running(self) -> Array:
        return (self.status == RUNNING) & (self.state.record.steps >= 0)


class Outcome(NamedTuple):
    solution: Solution
    bound: Array
    """No point of the node has a lower f. It counts after `SUCCESS` or `STOPPED`."""
    warm: WarmStart
    """For its children."""


class Relaxation(NamedTuple):
    task: Bound
    method: Method
    inner: InnerSolver
    request: Request

    def solve(self) -> Outcome:
        first = self.begin()
        constants = iteration.constants_of(self.task, self.inner, first.state)
        own = self._replace(task=self.task.with_constants(constants))
        return self.finish(lax.while_loop(lambda now: now.is_running, own.advance, first))

    def begin(self) -> Progress:
        opening = self.task.opening(self.request.start, self.request.options)
        state = iteration.begin(self.task, self.method, self.inner, opening)
        unknown = jnp.full_like(self.request.level, -jnp.inf)
        return Progress(state, opening.options, state.record.status, unknown)

    def advance(self, last: Progress) -> Progress:
        state, point = iteration.advance(
            self.task, self.method, self.inner, last.options, last.state
        )
        record, level = state.record, self.request.level
        # Lifted kinks are checked only when a solve has ended.
        if self.task.has_rounds:
            return last._replace(state=state, status=record.status)
        bound = _dual_bound(self.task.problem(last.state.tuning), point)
        is_useless = (record.status == RUNNING) & (bound >= level) & (bound < jnp.inf)
        status = jnp.where(is_useless, jnp.int32(Status.STOPPED), record.status)
        return Progress(state, last.options, status, bound)

    def finish(self, last: Progress) -> Outcome:
        solution = driver.finish(self.task, self.method, last.options, last.state, None)
        point, is_solved = solution.point, last.status == Status.SUCCESS
        multipliers, _ = self.task.model.lower((solution.lifted or solution).point.multipliers)
        return Outcome(
            solution._replace(status=last.status),
            jnp.where(is_solved, point.value, last.bound),
            WarmStart(is_solved, multipliers, point.bound_multipliers),
        )


def _dual_bound(problem: Problem, point: Candidate) -> Array:
    """Weak duality: a convex Lagrangian lies above its tangent, whose least in the box is known."""
    box = problem.box
    products = jnp.where(box.present, point.bound_multipliers * box.distance(point.x), 0)
    lagrangian = point.value + dot(point.multipliers, problem.rows(point.x)) - total(products)
    return lagrangian - point.stationarity * total(box.width)
