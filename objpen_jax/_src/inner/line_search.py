"""How much of a step to take, and the iterate that results.

G judges the step with other row weights than those that made it. Rows as stiff as the step's
would let it only crawl along a curved constraint, so here each weighs what its multiplier does.
Each is shifted to where the step aims it, so that a soft row is not blamed for giving way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.inner.penalty import Iterate, Penalty
from objpen_jax._src.inner.proposal import Proposal
from objpen_jax._src.problem.scaling import trusted_scale
from objpen_jax._src.xla.kernels import dot, largest, once, total

# Armijo's share of the decrease that the slope promises. It is tiny, because very near a bound
# the barrier's slope promises far more than a logarithm can give.
_SUFFICIENT_DECREASE = 1e-8
# By then the step is below the rounding of x.
_MOST_TRIALS = 22
# A step goes at most this far toward a bound, and farther as the barrier fades.
_TO_BOUNDARY = 0.99
# No model is trusted beyond this many times a variable's size.
_RADIUS = 4.0
# A multiplier stays within this factor of μ over its slack, or its curvature would be absurd.
_OFF_CENTRE = 1e10
# A step of at least `_NEARLY_WHOLE` leaves half of a slack and of its multiplier if both tend to
# zero. Below `_SHRUNK` of each, the multiplier is cut to `_HASTE` of itself.
_NEARLY_WHOLE, _SHRUNK, _HASTE = 0.9, 0.7, 0.25


class Judge(NamedTuple):
    gap: Array
    """f - M."""
    weights: Array
    """r/σ for each row."""
    slope: Array
    """Of G/σ along the step."""
    curvature: Array
    """Along the step, if that is negative."""


class Search(NamedTuple):
    """The latest trial of a line search."""

    trials: Array
    accepted: Array
    length: Array
    """The share of the step. In the end it is zero unless accepted."""
    longest: Array
    """The share that the bounds and the slacks allow."""
    slack: Array


def search(proposal: Proposal, judge: Judge, wanted: Array) -> Search:
    """Backtrack until G falls. A trial that gives NaN is rejected like any other."""
    penalty, step = proposal.penalty, proposal.step
    problem, iterate, (_, unit, rows) = penalty.problem, penalty.iterate, penalty.scales
    longest = _reach(penalty, (iterate.distance, step.distance), (iterate.slack, step.slack))
    # A small guess of a variable's scale is not trusted to hold a step back.
    trusted = trusted_scale(problem.box, penalty.scales)
    far = largest(step.x / jnp.where(problem.box.fixed, 1, trusted))
    own = penalty.level.weight * jnp.abs(penalty.derivatives.value) + unit
    noise = problem.rounding * (own + dot(judge.weights, rows))
    # Cancellation inside f makes more noise than its size shows, and a very short step is safe.
    noise *= jnp.where(proposal.size < 10 * problem.rounding**0.5, 1e4, 10)

    def attempt(last: Search) -> Search:
        change, slack = _change(proposal, judge, last.length)
        promised = last.length * (jnp.minimum(judge.slope, 0) + last.length * judge.curvature / 2)
        accepted = change <= _SUFFICIENT_DECREASE * promised + noise
        length = last.length * jnp.where(accepted, 1, jnp.where(last.trials < 4, 0.5, 0.25))
        return Search(last.trials + 1, accepted, length, longest, slack)

    # A step that is not finite is not tried: the user's functions must never see one.
    trials = jnp.where(wanted & jnp.isfinite(far), jnp.int32(0), _MOST_TRIALS)
    length = jnp.minimum(longest, _RADIUS / far)
    first = Search(trials, jnp.asarray(False), length, longest, iterate.slack)
    found = lax.while_loop(
        lambda last: ~last.accepted & (last.trials < _MOST_TRIALS), attempt, first
    )
    return found._replace(length=jnp.where(found.accepted, found.length, 0))


def _reach(penalty: Penalty, *pairs: tuple[Array, Array]) -> Array:
    """The longest share of the changes that keeps the positive values well above zero."""
    fading = 1 - penalty.level.barrier / penalty.scales.objective
    fraction = jnp.clip(fading, _TO_BOUNDARY, 1 - penalty.problem.rounding**0.75)
    falls = [largest(jnp.where(change < 0, change / values, 0)) for values, change in pairs]
    fall = jnp.maximum(*falls)
    # However faint the barrier, a step that is blocked early is no guide to where its blocker ends.
    fraction = jnp.minimum(fraction, _TO_BOUNDARY + (1 - _TO_BOUNDARY) / jnp.maximum(fall, 1))
    return fraction / jnp.maximum(fall, fraction)


def _change(proposal: Proposal, judge: Judge, length: Array) -> tuple[Array, Array]:
    """The rise of G/σ, term by term so that none swamps another; and the trial's slack."""
    penalty, step = proposal.penalty, proposal.step
    problem, iterate, level = penalty.problem, penalty.iterate, penalty.level
    x = once(problem.box.clip(iterate.x + length * step.x))
    value, rows = problem.objective(x), problem.rows(x) + level.margins
    # A row that has more room than its slack says keeps all of it.
    slack = jnp.maximum(iterate.slack + length * step.slack, -rows)
    slack = jnp.where(problem.is_equality, 0, slack)
    rise = jnp.maximum(value - penalty.derivatives.value, -judge.gap)
    own = jnp.where(level.restoring, 0, rise * (1 + rise / judge.gap / 2))
    aim = jnp.where(level.restoring, 0, penalty.residual + proposal.row_change)
    misses = penalty.magnitude(rows + slack - aim) - penalty.magnitude(penalty.residual - aim)
    walls = total(jnp.log1p(length * step.distance / iterate.distance))
    walls += total(jnp.log1p(penalty.over_slack(slack - iterate.slack)))
    summed = own + dot(judge.weights, misses) - level.barrier * walls
    return jnp.where(jnp.isfinite(value + largest(rows)), summed, jnp.nan), slack


def advance(proposal: Proposal, found: Search, hasten: Array) -> Iterate:
    """The iterate after an accepted step. The signed multipliers take a length of their own.

    Newton's method only halves a slack whose multiplier vanishes with it. With `hasten` that
    multiplier is cut, which takes curvature out of the next step and leaves G as it is.
    """
    penalty, step = proposal.penalty, proposal.step
    problem, iterate, level = penalty.problem, penalty.iterate, penalty.level
    old = iterate.multipliers
    x = problem.box.clip(iterate.x + found.length * step.x)
    measured = problem.box.distance(x)
    resolved = measured > 1e3 * problem.rounding * jnp.abs(x)[None]
    distance = jnp.where(resolved, measured, iterate.distance + found.length * step.distance)

    signed = jnp.where(problem.is_equality, 0, step.multipliers)
    length = _reach(penalty, (iterate.forces, step.forces), (old, signed))

    hasten &= found.length > _NEARLY_WHOLE

    def moved(values: Array, change: Array, central: Array, closing: Array) -> Array:
        new = jnp.clip(values + length * change, central / _OFF_CENTRE, central * _OFF_CENTRE)
        return jnp.where(hasten & closing & (new < _SHRUNK * values), _HASTE * new, new)

    closing = distance < _SHRUNK * iterate.distance, found.slack < _SHRUNK * iterate.slack
    forces = moved(iterate.forces, step.forces, penalty.walls / distance, closing[0])
    new = moved(old, signed, level.barrier / found.slack, closing[1])
    # An equality's multiplier outruns neither x nor the forces that balance it.
    unsigned = old + jnp.minimum(length, found.length) * step.multipliers
    new = jnp.where(problem.is_equality, unsigned, new)
    capped = jnp.clip(new, *(old + _TO_BOUNDARY * (cap - old) for cap in (-level.caps, level.caps)))
    return Iterate(x, distance, found.slack, forces, jnp.where(level.restoring, capped, new))
