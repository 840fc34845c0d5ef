"""Judging the point of one turn: the KKT test, saddles, and whether x is as sharp as it gets."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import when
from objpen_jax._src.inner import damping
from objpen_jax._src.inner.proposal import Proposal
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.linalg.system import Escape
from objpen_jax._src.outer import certificate, progress, restoration, status
from objpen_jax._src.outer.certificate import Candidate, Check
from objpen_jax._src.outer.progress import NOTICEABLE
from objpen_jax._src.outer.state import Here, State
from objpen_jax._src.problem.problem import Settings
from objpen_jax._src.problem.scaling import variable_scale
from objpen_jax._src.xla.kernels import dot, union

# A point that has passed the KKT test this often without settling is as good as it gets.
PATIENCE = 4
# By then the points tried aside from a start have reached a quarter of each variable's scale.
_MOST_RETREATS = 8


class Verdict(NamedTuple):
    point: Candidate
    check: Check
    escape: Escape
    """Zero unless the point is near a saddle."""
    moving: Array


def judge_point(
    here: Here, inner: InnerSolver, settings: Settings, proposal: Proposal, state: State
) -> tuple[State, Verdict]:
    """The step predicts the multipliers, so this comes between proposing it and taking it."""
    (derivatives, scales, culprits, usable), tolerance = here, settings.tolerance
    penalty, system, attempt = proposal[:3]
    point, check = certificate.check_kkt(
        derivatives,
        scales,
        state.iterate.distance,
        *proposal.predicted,
        lambda: system.curvature_sizes() * penalty.scales.objective,
        settings,
        # Only the whole KKT error can tell slow progress from a stall.
        thorough=state.watch.idle_steps > 0,
    )
    passing = usable & (check.error <= 1)
    infeasible = usable & state.level.restoring & (check.feasibility > 1)
    stationary = when(infeasible, lambda: restoration.is_stationary(proposal), jnp.asarray(False))
    stuck = passing | stationary | (attempt.indefinite & (proposal.size < NOTICEABLE))
    escape = damping.find_escape(system, attempt, scales.variables > 0, stuck)
    saddle = escape.curvature < -jnp.sqrt(tolerance) / 100

    # A certified point is kept while later steps sharpen it, unless they lead away and down.
    # Where the solutions form a level set, they wander along it by rounding alone.
    negligible = tolerance * scales.objective
    watch = progress.update_watch(state.watch, check, usable, point.value, negligible)
    doubtful = saddle | certificate.may_hide_violation(derivatives, scales, tolerance)
    certified = passing & (~doubtful | (watch.passes > PATIENCE))
    away = progress.distance(point.x - state.record.best.x, scales) > NOTICEABLE
    away &= point.value < state.record.best.value - negligible
    kept = certified | ((watch.sharpening > 0) & ~away)
    sharp, shifting = when(kept, lambda: _sharpness(proposal, state, tolerance), (kept, kept))
    turns = jnp.where(kept, jnp.maximum(watch.sharpening + ~shifting, 1), 0)
    feasible = usable & certificate.is_nearly_feasible(derivatives, scales, tolerance)
    evidence = status.Evidence(
        nonfinite=watch.retreats > _MOST_RETREATS,
        certified=kept,
        settled=(certified & sharp & ~shifting) | (turns > PATIENCE),
        least_violation=stationary & ~saddle,
        diverged=feasible & certificate.has_escaped(derivatives, scales),
        stalled=watch.idle_steps > inner.patience,
        out_of_steps=state.record.steps >= settings.max_steps,
    )
    record = state.record._replace(status=status.decide(evidence), scales=scales)
    record = progress.note_point(record, derivatives, point, culprits, tolerance, certified, kept)
    reach = jnp.where(saddle, state.caution.escape_length, 0)
    escape = Escape(reach * escape.vector, reach**2 * escape.curvature)
    verdict = Verdict(point, check, escape, usable & (record.status == status.RUNNING))
    return state._replace(watch=watch._replace(sharpening=turns), record=record), verdict


def _sharpness(proposal: Proposal, state: State, tolerance: Array) -> tuple[Array, Array]:
    """Whether the next step is negligible; and whether it would still change what is active.

    The KKT test bounds the error in f. That says little of x along a nearly level edge, or of a
    variable that is tiny but not at its bound.
    """
    penalty, step, iterate = proposal.penalty, proposal.step, proposal.penalty.iterate
    problem, derivatives, (scale, unit, _) = penalty.problem, penalty.derivatives, penalty.scales
    negligible = certificate.negligible_step(tolerance, problem.rounding)
    moved, forced = jnp.abs(step.distance) / iterate.distance, jnp.abs(step.forces)
    inactive = 2 * moved * iterate.forces < forced
    undecided = (moved > NOTICEABLE) & (forced > NOTICEABLE * iterate.forces)
    undecided &= forced * scale[None] > unit * NOTICEABLE / 10
    # A warm start's first step has wider scales than these, which must not loosen the test.
    own = variable_scale(problem.box, iterate.x, state.least_scale)
    sharp = progress.distance(step.x, penalty.scales._replace(variables=own)) <= negligible
    sharp &= ~union(inactive & (moved > 10 * negligible))
    noise = 10 * problem.rounding * (jnp.abs(derivatives.value) + unit)
    sliding = (proposal.size > NOTICEABLE) & (dot(derivatives.gradient, step.x) < -noise)
    return sharp, sliding | union(undecided)
