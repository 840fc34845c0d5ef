"""Whether a solve ends at this iterate, and with which point and status.

Polishing is our own. The KKT test bounds the error in f, which says little of x along a nearly
level edge, so a solve goes on from a certified point until its next step is negligible.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import when
from objpen_jax._src.linalg.system import NegativeCurvature
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.problem.reach import hinted_scale
from objpen_jax._src.problem.scaling import relative_size
from objpen_jax._src.solve import certificate, review, status
from objpen_jax._src.solve.certificate import Candidate, Check
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.record import Record, note_point
from objpen_jax._src.solve.review import Restart
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.stall import StallCounters
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.weak_direction import WeakDirection
from objpen_jax._src.xla.kernels import any_of, dot, inf_norm


class Polish(NamedTuple):
    """What the next step says of a certified point."""

    sharp: Array
    """It is negligible."""
    sliding: Array
    """It is long, and leads downhill."""
    undecided: Array
    """It would still change which bounds are active."""


class Findings(NamedTuple):
    """What is known of an iterate."""

    point: Candidate
    check: Check
    saddle: Array
    saw_curvature: bool
    """Whether a saddle would have shown. If not, the review must look for one."""
    damped_slope: Array
    """The slope of f, per move of one scale, that δw keeps the step from following."""
    step: Array
    matters: Callable[[], Array]
    """`reach.mattering`."""
    least_violation: Array
    """The point is infeasible, and its violation is stationary."""
    polish: Callable[[], Polish]
    weak_direction: Callable[[], WeakDirection]
    negative: NegativeCurvature
    """Zero, unless the step has stuck and there is such a direction."""


class Decision(NamedTuple):
    stall: StallCounters
    record: Record
    restart: Restart


def is_saddle(direction: NegativeCurvature, tolerance: Array) -> Array:
    return direction.curvature < -jnp.sqrt(tolerance) / SHARED.decisive


def is_negligible(evaluation: Evaluation, step: Array, share: Array) -> Array:
    """Whether it is within this `share` of each scale, or within the rounding of x."""
    derivatives = evaluation.derivatives
    rounded = derivatives.problem.machine_eps * jnp.abs(derivatives.x)
    return ~any_of(~(jnp.abs(step) <= share * evaluation.scales.variables + rounded))


def polish(
    evaluation: Evaluation,
    step: Array,
    distance: Array,
    z: Array,
    z_change: Array,
    options: Options,
) -> Polish:
    """For a Newton step under a barrier. A tiny variable off its bound must settle relatively."""
    derivatives, scales = evaluation.derivatives, evaluation.scales
    problem, unit, z_change = derivatives.problem, scales.objective, jnp.abs(z_change)
    negligible = certificate.negligible_step(options.tolerance, problem.machine_eps)
    moved = jnp.abs(problem.box.along(step)) / distance
    inactive = 2 * moved * z < z_change
    undecided = (moved > SHARED.noticeable) & (z_change > SHARED.noticeable * z)
    undecided &= z_change * scales.variables[None] > unit * SHARED.least_bound_change
    sharp = is_negligible(evaluation, step, negligible)
    sharp &= inf_norm(jnp.where(inactive, moved / SHARED.inactive_move, 0)) <= negligible
    noise = SHARED.noise * problem.machine_eps * (jnp.abs(derivatives.value) + unit)
    noise += problem.machine_eps * derivatives.objective_terms
    sliding = relative_size(step, scales) > SHARED.noticeable
    sliding &= dot(derivatives.gradient, step) < -noise
    return Polish(sharp, sliding, any_of(undecided))


def _is_doubtful(evaluation: Evaluation, findings: Findings, tolerance: Array) -> Array:
    """Whether one pass of the KKT test is too little. A step that δw has damped shows no gain."""
    derivatives, scales = evaluation.derivatives, evaluation.scales
    hidden_gain = SHARED.noticeable * findings.damped_slope
    return (
        findings.saddle
        | ~derivatives.matches_pattern()
        | (hidden_gain > certificate.allowed_gain(derivatives, scales, tolerance))
        | certificate.may_hide_violation(derivatives, scales, tolerance)
    )


def _refutes(evaluation: Evaluation, certified: Candidate, tolerance: Array) -> Array:
    """Whether f is now so much lower that the pass of an earlier point was premature.

    Where the solutions form a level set, steps wander along it by rounding alone. In a narrow
    valley f is far below its own scale, so a fall is also judged against f itself.
    """
    derivatives, scales = evaluation.derivatives, evaluation.scales
    fall = certified.value - derivatives.value
    fall -= certificate.value_noise(derivatives, scales, certified.multipliers)
    away = relative_size(derivatives.x - certified.x, scales) > SHARED.noticeable
    gap = certificate.allowed_gap(derivatives, scales, tolerance)
    noticeable = SHARED.noticeable * jnp.abs(derivatives.value) + gap
    return (away & (fall > tolerance * scales.objective)) | (fall > noticeable)


def _has_risen(evaluation: Evaluation, certified: Candidate, tolerance: Array) -> Array:
    derivatives, scales = evaluation.derivatives, evaluation.scales
    blur = SHARED.decisive * certificate.allowed_gap(derivatives, scales, tolerance)
    blur += certificate.value_noise(derivatives, scales, certified.multipliers)
    return derivatives.value > certified.value + blur


def _has_descended(evaluation: Evaluation, before: StallCounters) -> Array:
    """Whether the last step was long, and lowered f. Rounding does not do that time after time."""
    derivatives, unit = evaluation.derivatives, certificate.objective_unit(evaluation.scales)
    noise = derivatives.problem.machine_eps * (SHARED.noise * jnp.abs(derivatives.value) + unit)
    return (before.travel > SHARED.noticeable) & (derivatives.value < before.value - noise)


def decide(
    evaluation: Evaluation, findings: Findings, options: Options, patience: int, state: State
) -> Decision:
    """`patience` is the number of idle steps after which a method's `state` has stalled."""
    stall, record = state.stall, state.record
    derivatives, scales, usable = evaluation.derivatives, evaluation.scales, evaluation.usable
    point, check, tolerance = findings.point, findings.check, options.tolerance
    # A warm start's own point is the caller's guess, and no answer. A controller that takes one
    # step a tick would otherwise never leave a plan that is feasible.
    forgotten = state.warm & (record.steps == 1) & usable
    record = record._replace(rank=(jnp.where(forgotten, jnp.inf, record.rank[0]), record.rank[1]))
    stall = stall.after(check, usable, point.value, tolerance, scales)
    doubtful = _is_doubtful(evaluation, findings, tolerance)
    passing = usable & (check.error <= 1) & ~evaluation.undefined
    certified = passing & (~doubtful | (stall.passes > SHARED.polishing_steps))

    # A certified point is kept while later steps polish it.
    refuted = _refutes(evaluation, record.best, tolerance)
    refuted |= evaluation.rescaled & (check.feasibility > 1)
    kept = certified | ((stall.polishing > 0) & ~refuted)
    # Those steps may cross a jump, to a plateau that passes the test too and is higher.
    certified &= (stall.polishing == 0) | refuted | ~_has_risen(evaluation, record.best, tolerance)
    ahead = when(kept, findings.polish, Polish(kept, kept, kept))
    changing = ahead.sliding | ahead.undecided
    counts = ~(changing | _has_descended(evaluation, state.stall))
    polished = jnp.where(refuted, 0, stall.polishing)
    polishing = jnp.where(kept, jnp.maximum(polished + counts, 1), 0)

    feasible = usable & certificate.is_nearly_feasible(derivatives, scales, tolerance)
    least_violation = findings.least_violation & ~findings.saddle
    nearly_feasible = feasible | (record.rank[0] <= jnp.sqrt(tolerance))
    sharp, stalled = certified & ahead.sharp & ~changing, stall.idle_steps > patience
    negligible = certificate.negligible_step(tolerance, derivatives.problem.machine_eps)
    if options.warm_start is not None:
        # Its scales trust no small value, but a small variable must still follow a small change.
        hinted = scales._replace(variables=jnp.minimum(scales.variables, hinted_scale(point.x)))
        follows = is_negligible(evaluation._replace(scales=hinted), findings.step, negligible)
        sharp &= follows | (record.steps > 0)
    # The rows have led as far as they can, and f is still not finite.
    lost = evaluation.undefined & (stalled | (check.error <= 1) | (record.steps > 2 * patience))
    out_of_steps = record.steps - record.first_step >= options.max_steps
    record = record._replace(was_feasible=record.was_feasible | (usable & (check.feasibility <= 1)))
    evidence = status.Evidence(
        was_feasible=record.was_feasible,
        nonfinite=(stall.retreats > SHARED.most_retreats) | lost,
        # To run out of steps on the way down is no success, though the slope is slight.
        certified=kept & ~(out_of_steps & ahead.sliding),
        settled=sharp | (polishing > SHARED.polishing_steps),
        least_violation=least_violation & (record.least_violation < jnp.inf),
        was_infeasible=(record.least_violation < jnp.inf) & ~nearly_feasible,
        diverged=feasible & certificate.has_diverged(derivatives, scales),
        stalled=stalled,
        out_of_steps=out_of_steps,
    )
    record = record._replace(
        status=status.decide(evidence), scales=scales, undefined=evaluation.undefined
    )
    record = note_point(
        record, derivatives, point, evaluation.culprits, tolerance, certified, kept, least_violation
    )

    last = relative_size(point.x - state.last_finite, scales)
    step = relative_size(findings.step, scales)
    fast = (step <= SHARED.superlinear * last) | (state.warm & (last == 0))
    fast &= (step <= negligible) & (findings.damped_slope == 0)
    no = jnp.asarray(False)
    doubts = review.Doubts(
        ~(sharp & fast), findings.saw_curvature, findings.weak_direction, findings.matters
    )
    withdrawn, sloping_at, restart = when(
        record.status == status.Status.SUCCESS,
        lambda: review.review(evaluation, point, record, doubts, options),
        review.Verdict(no, record.sloping_at, Restart(no, point.x, scales.variables)),
    )
    record = record._replace(
        sloping_at=sloping_at,
        status=status.decide(evidence._replace(certified=evidence.certified & ~withdrawn)),
        left_at=jnp.where(restart.wanted, record.best.value, record.left_at),
    )
    stall = stall._replace(
        polishing=jnp.where(withdrawn, 0, polishing),
        retrying=least_violation & (record.status == status.RUNNING),
    )
    return Decision(stall, record, restart)
