"""Whether a solve ends at this iterate, and with which point and status.

The KKT test bounds the error in f, which says little of x along a nearly level edge. So a solve
*polishes* a point that has passed: it goes on until its next step is negligible, or until a few
more have passed, as with IPOPT's count of acceptable points (Wächter and Biegler 2006).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import when
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.problem.reach import hinted_scale
from objpen_jax._src.solve import status
from objpen_jax._src.solve.best_point import note_point
from objpen_jax._src.solve.candidate import Candidate, Findings
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.protocol import Outlook, Step
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.stall import StallCounters
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import Evidence


class Decision(NamedTuple):
    state: State
    """With the status that stands unless a review withdraws a success."""
    evidence: Evidence
    is_sharp: Array
    """Whether the point has passed, and the step from it is negligible."""


class _Acceptance(NamedTuple):
    certified: Array
    """This point has passed."""
    kept: Array
    """This point or an earlier one has, and later steps have not refuted it."""
    polishing: Array
    """As in `StallCounters`."""
    is_sharp: Array
    is_sliding: Array


def decide(
    step: Step, findings: Findings, options: Options, patience: int, state: State
) -> Decision:
    """`patience` is the number of idle steps after which a solve has stalled."""
    evaluation, record, check = step.evaluation, state.record, findings.check
    usable, value = evaluation.usable, evaluation.derivatives.value
    stall = state.stall.after(check, usable, value, options.tolerance, evaluation.scales)
    found = _acceptance(step, findings, options, state, stall)

    stalled = stall.idle_steps > patience
    steps = record.steps - record.first_step
    out_of_steps = steps >= options.max_steps
    if options.is_hasty is not None:
        # Few smooth problems take so many steps, or have so many trials refused.
        struggles = (steps >= 2 * patience) | (record.trials - steps > SHARED.hasty_cuts * patience)
        out_of_steps |= options.is_hasty & struggles & ~found.kept
    # The rows have led as far as they can, and f is still not finite.
    lost = evaluation.undefined & (stalled | (check.error <= 1) | (record.steps > 2 * patience))
    feasible = usable & evaluation.is_nearly_feasible
    was_near = feasible | (record.rank[0] <= jnp.sqrt(options.tolerance))
    was_least = record.least_violation < jnp.inf
    evidence = Evidence(
        nonfinite=(stall.retreats > SHARED.most_retreats) | lost,
        # To run out of steps on the way down is no success, though the slope is slight.
        certified=found.kept & ~(out_of_steps & found.is_sliding),
        settled=found.is_sharp | (found.polishing > SHARED.polishing_steps),
        least_violation=findings.least_violation & was_least,
        was_infeasible=was_least & ~was_near,
        was_feasible=record.was_feasible | (usable & (check.feasibility <= 1)),
        diverged=feasible & evaluation.has_diverged,
        stalled=stalled,
        out_of_steps=out_of_steps,
    )
    record = record._replace(
        status=status.decide(evidence),
        was_feasible=evidence.was_feasible,
        scales=evaluation.scales,
        undefined=evaluation.undefined,
    )
    state = state._replace(record=record)
    record = note_point(state, evaluation, findings, found.certified, found.kept)
    state = state._replace(record=record, stall=stall._replace(polishing=found.polishing))
    return Decision(state, evidence, found.is_sharp)


def _acceptance(
    step: Step, findings: Findings, options: Options, before: State, stall: StallCounters
) -> _Acceptance:
    evaluation, best, was_kept = step.evaluation, before.record.best, stall.polishing > 0
    # One pass is too little at a saddle, or with sparse matrices that are not to be trusted.
    is_sure = (~findings.is_saddle & step.matches_pattern) | (stall.passes > SHARED.polishing_steps)
    certified = evaluation.usable & (findings.check.error <= 1) & ~evaluation.without_f & is_sure

    refuted = has_fallen(evaluation, best)
    kept = certified | (was_kept & ~refuted)
    certified &= ~(was_kept & has_risen(evaluation, best))
    ahead = when(kept, lambda: step.outlook(before.last_finite), Outlook(kept, kept, kept))
    changing = ahead.is_sliding | ahead.is_undecided
    counts = ~(changing | has_descended(evaluation, before.stall))
    polishing = jnp.maximum(jnp.where(refuted, 0, stall.polishing) + counts, 1)

    is_sharp = certified & ahead.is_negligible & ~changing
    if options.warm_start is not None:
        # Its scales trust no small value, but a small variable must still follow a small change.
        scale = jnp.minimum(evaluation.scales.variables, hinted_scale(findings.point.x))
        is_sharp &= evaluation.is_negligible(step.estimates.move, scale) | (before.record.steps > 0)
    return _Acceptance(certified, kept, jnp.where(kept, polishing, 0), is_sharp, ahead.is_sliding)


def has_fallen(evaluation: Evaluation, certified: Candidate) -> Array:
    """Whether f is now so much lower that the pass of an earlier point was premature."""
    blur = evaluation.tolerances.gap + evaluation.blur(certified.multipliers)
    value = evaluation.value
    return value < certified.value - SHARED.significant * jnp.abs(value) - blur


def has_risen(evaluation: Evaluation, certified: Candidate) -> Array:
    """Polishing may cross a jump, to a plateau that passes the test too and is higher."""
    blur = SHARED.decisive * evaluation.tolerances.gap + evaluation.blur(certified.multipliers)
    return evaluation.value > certified.value + blur


def has_descended(evaluation: Evaluation, before: StallCounters) -> Array:
    """Whether the last step was long, and lowered f. Rounding does not do that time after time.

    In a narrow valley f is far below its scale, so this is finer than its usual noise.
    """
    derivatives, unit = evaluation.derivatives, evaluation.tolerances.unit
    noise = derivatives.problem.machine_eps * (SHARED.noise * jnp.abs(derivatives.value) + unit)
    return (before.travel > SHARED.significant) & (derivatives.value < before.value - noise)
