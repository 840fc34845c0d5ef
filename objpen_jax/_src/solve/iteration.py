"""One iteration of a solve, whatever its method."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select, when
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Constants, Options, Problem
from objpen_jax._src.solve import restoration, review, termination
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.solve.evaluation import evaluate
from objpen_jax._src.solve.examination import examine
from objpen_jax._src.solve.protocol import Method, Opening, Task
from objpen_jax._src.solve.record import note_step
from objpen_jax._src.solve.recovery import recovered
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import State, first_state
from objpen_jax._src.solve.status import RUNNING, Status


def begin(task: Task, method: Method, inner: InnerSolver, opening: Opening) -> State:
    problem = task.problem(opening.tuning)
    return method.init(problem, inner, first_state(problem, *opening))


def constants_of(task: Task, inner: InnerSolver, state: State) -> Constants:
    """What a loop need not evaluate again. An iteration without them does it itself."""
    problem = task.problem(state.tuning)
    # Another round has other rows.
    of_rows = problem.has_rows and problem.form.has_constant_jacobian and not task.has_rounds
    wanted = of_rows, problem.form.has_constant_hessian
    if not (inner.factorises and any(wanted)):
        return Constants()
    return inner.linearise(problem, state.iterate.x).constants(*wanted)


def advance(
    task: Task, method: Method, inner: InnerSolver, options: Options, before: State
) -> tuple[State, Candidate]:
    """The next state, and the point that this iteration tested."""
    state, point = iterate(task.problem(before.tuning), method, inner, options, before)
    if task.has_rounds:
        revised = lambda: _revised(task, method, inner, options, state, point)  # noqa: E731
        state = when(_is_due(state), revised, state)
    return state, point


def iterate(
    problem: Problem, method: Method, inner: InnerSolver, options: Options, before: State
) -> tuple[State, Candidate]:
    # Find a step, for the method's next parameters.
    evaluation = evaluate(problem, inner, options, before)
    state = before
    if problem.has_rows:
        state = state._replace(restoration=restoration.opened(evaluation, state))
    state = method.update(evaluation, inner, options, state)
    step = method.step(evaluation, inner, options, state)

    # Test the point, with the multipliers that the step predicts.
    findings = examine(step, state, options)
    decision = termination.decide(step, findings, options, method.patience(inner), state)

    # Review a success. That needs this step's factor, so it cannot wait until the loop has ended.
    verdict = when(
        decision.state.record.status == Status.SUCCESS,
        lambda: review.review(step, findings.point, decision, options),
        review.Verdict.stands(evaluation),
    )
    tested = review.reviewed(decision, verdict)

    # Take the step, or start again.
    moving = evaluation.usable & (tested.record.status == RUNNING)
    state, trials, length, travel = step.take(tested, findings, moving)
    state = state._replace(
        stall=state.stall.moved(length, travel),
        record=note_step(state.record, moving, method.opens_level(before, state), trials),
        opening=jnp.asarray(False),
    )
    states = before, tested, state
    return recovered(step, method, inner, findings, verdict.restart, states), findings.point


def _is_due(state: State) -> Array:
    """Whether the transforms are to look at a solve: when it has ended, or drags on."""
    record, stall = state.record, state.stall
    slow = (stall.idle_steps == SHARED.round_patience) | (record.steps % SHARED.round_steps == 0)
    slow &= (record.steps > 0) & (stall.polishing == 0) & (stall.retreats == 0)
    return jnp.where(record.status == RUNNING, slow, record.status != Status.MAX_STEPS)


def _revised(
    task: Task, method: Method, inner: InnerSolver, options: Options, state: State, point: Candidate
) -> State:
    """A *round* is a solve with one tuning of the transforms. The next opens as a cold start."""
    old = state.record
    wanted, opening = task.revise(state, select(old.status == RUNNING, point, old.best), options)
    fresh = begin(task, method, inner, opening)
    # A round counts as a step, so that even rounds without any come to an end.
    spent = jnp.minimum(old.steps - old.first_step + 1, options.max_steps)
    record = fresh.record._replace(first_step=-spent, levels=old.levels, trials=old.trials)
    best = select(
        old.ceiling < record.ceiling, (old.start, old.ceiling), (record.start, record.ceiling)
    )
    was_feasible = old.was_feasible | record.was_feasible
    record = record._replace(start=best[0], ceiling=best[1], was_feasible=was_feasible)
    return select(wanted, fresh._replace(record=record), state)
