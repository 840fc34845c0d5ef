"""The KKT test, and the one function that decides a status."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import at_least, at_most, dot, largest, within
from objpen_jax._src.inner.penalty import Duals, Penalty
from objpen_jax._src.outer.status import RUNNING, Status
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.problem.scaling import Scales

# Multipliers may cancel each other, but beyond this multiple of ∇f that excuses no residual.
_MOST_CANCELLATION = 1e3
_ROUNDING_ERRORS = 4
# A point whose rows miss the test by this factor is not worth the rest of it.
_HOPELESS = 1e4
_PATIENCE = 4
_MOST_RETREATS = 8


class Candidate(NamedTuple):
    """A point with multipliers, and its KKT residuals in the user's units."""

    x: Array
    value: Array
    multipliers: Array
    bound_multipliers: Array
    stationarity: Array
    feasibility: Array
    complementarity: Array


class Check(NamedTuple):
    """Each KKT residual as a multiple of what is allowed, so that 1 is the pass mark."""

    stationarity: Array
    """Zero if it was not tested, because the rows fail by far."""
    feasibility: Array
    complementarity: Array
    rows_ahead: Array
    """The worse of the last two after the linearised step, which is the smoothing's doing."""

    @property
    def error(self) -> Array:
        return jnp.maximum(jnp.maximum(self.stationarity, self.feasibility), self.complementarity)


def _is_double(rounding: float) -> bool:
    return rounding < 1e-10


def default_tolerance(rounding: float) -> float:
    return 1e-8 if _is_double(rounding) else 1e-4


def objective_unit(scales: Scales) -> Array:
    """Tolerances are absolute, as users expect, but shrink with a small objective."""
    return jnp.minimum(scales.objective, 1)


def allowed_violation(scales: Scales, tolerance: Array, rounding: float) -> Array:
    """Small for the row's size, and small outright however large the row is."""
    wanted, noise = tolerance * at_most(scales.rows, 5), _ROUNDING_ERRORS * rounding * scales.rows
    return within(wanted, noise, _most_violation(tolerance, rounding))


def _most_violation(tolerance: Array, rounding: float) -> Array:
    return jnp.maximum(tolerance, 1e-6 if _is_double(rounding) else 1e-3)


def rounding_margin(problem: Problem, scales: Scales, tolerance: Array) -> Array:
    """How far inside each inequality must be, or rounding could hide too large a violation."""
    hidden = 2 * problem.rounding * scales.rows - _most_violation(tolerance, problem.rounding)
    return jnp.where(problem.is_equality, 0, jnp.maximum(hidden, 0))


def may_hide_violation(derivatives: Linearisation, scales: Scales, tolerance: Array) -> Array:
    margin = rounding_margin(derivatives.problem, scales, tolerance)
    return jnp.any((margin > 0) & (derivatives.rows > -margin))


class _Proof(NamedTuple):
    """Multipliers of the rows and of the bounds. Any of the right signs may prove a point."""

    multipliers: Array
    forces: Array
    pull: Array
    """The rows' part of the gradient of the Lagrangian."""

    def residual(self, derivatives: Linearisation) -> Array:
        return derivatives.gradient + self.pull - derivatives.problem.box.push(self.forces)


def _predicted(penalty: Penalty, duals: Duals, scales: Scales, tolerance: Array) -> _Proof:
    problem, derivatives = penalty.problem, penalty.derivatives
    # Where ∇f vanishes zero multipliers do, however degenerate the rows are.
    slope = largest(derivatives.gradient * _reach(problem.box, scales))
    needed = (duals.weight > 0) & (slope > tolerance * objective_unit(scales) / 100)
    inverse_weight = jnp.where(needed, 1 / duals.weight, 0)
    multipliers = penalty.multipliers(duals.slopes) * inverse_weight
    multipliers = jnp.where(problem.is_equality, multipliers, jnp.maximum(multipliers, 0))
    forces = jnp.maximum(penalty.net_forces(duals.forces) * inverse_weight, 0)
    return _Proof(multipliers, forces, derivatives.backward(multipliers))


def _improved(proof: _Proof, penalty: Penalty, scales: Scales, tolerance: Array) -> _Proof:
    box, gradient = penalty.problem.box, penalty.derivatives.gradient
    distance, negligible = penalty.iterate.distance, tolerance * objective_unit(scales)
    # Without a constraint qualification the multipliers keep growing, and lag by a factor.
    touching = box.present & (distance <= jnp.sqrt(tolerance) * scales.variables[None])
    free = jnp.where(box.total(touching), 0, scales.variables) / scales.objective
    wanted, offered = free * (box.push(proof.forces) - gradient), free * proof.pull
    factor = dot(wanted, offered) / dot(offered, offered)
    fits = largest(wanted - factor * offered) < largest(wanted - offered) / 100
    factor = jnp.where(fits & (factor > 0), factor, 1)
    pull = factor * proof.pull

    balancing = box.inward * (gradient + pull)[None]
    holds = box.fixed[None] | (touching & (balancing * distance <= negligible))
    forces = jnp.where(holds, jnp.maximum(balancing, 0), proof.forces)
    return _Proof(factor * proof.multipliers, forces, pull)


def _reach(box: Box, scales: Scales) -> Array:
    """A move in each variable that must not pay. It trusts no small guess of a scale."""
    return at_least(scales.variables, at_most(box.width, 1))


def _allowed_residual(
    derivatives: Linearisation, proof: _Proof, scales: Scales, curvature: Array, tolerance: Array
) -> Array:
    """Each variable is judged against its own terms, so a steep one cannot hide a flat one."""
    box, noise = derivatives.problem.box, _ROUNDING_ERRORS * derivatives.problem.rounding
    own, length = jnp.abs(derivatives.gradient), jnp.where(box.fixed, 1, scales.variables)
    terms = own + derivatives.column_sizes(proof.multipliers)
    terms = at_most(terms, _MOST_CANCELLATION * largest(own * length) / length)
    allowed = tolerance * (terms + objective_unit(scales) / _reach(box, scales))
    return allowed + noise * curvature / length * (jnp.abs(derivatives.x) / length)


def _allowed_product(
    derivatives: Linearisation, proof: _Proof, scales: Scales, tolerance: Array
) -> Array:
    """A row's product with its multiplier is the error that it leaves in f."""
    unit, noise = objective_unit(scales), _ROUNDING_ERRORS * derivatives.problem.rounding
    share = jnp.abs(proof.multipliers) * scales.rows
    size = jnp.maximum(unit, jnp.minimum(scales.objective, jnp.abs(derivatives.value)))
    allowed = tolerance * within(share, unit, size)
    return allowed + noise * at_most(share, _MOST_CANCELLATION * scales.objective)


def check_kkt(
    penalty: Penalty,
    duals: Duals,
    scales: Scales,
    curvature: Callable[[], Array],
    tolerance: Array,
    thorough: Array,
) -> tuple[Candidate, Check]:
    """Test the KKT conditions at the iterate, with the multipliers that `duals` imply.

    `curvature` gives the size of each row of the Lagrangian's Hessian, in scaled variables.
    Unless `thorough`, a point whose rows already fail by far is not tested further.
    """
    problem, derivatives = penalty.problem, penalty.derivatives
    box, rows = problem.box, derivatives.rows
    allowed = allowed_violation(scales, tolerance, problem.rounding)
    feasibility, feasibility_ahead = (
        largest(problem.violations(values) / allowed) for values in (rows, rows + duals.row_change)
    )

    def check_rows(proof: _Proof) -> Check:
        weights = proof.multipliers / _allowed_product(derivatives, proof, scales, tolerance)
        ahead = jnp.maximum(feasibility_ahead, largest(weights * (rows + duals.row_change)))
        return Check(jnp.zeros_like(ahead), feasibility, largest(weights * rows), ahead)

    def check_all() -> tuple[_Proof, Check]:
        proof = _improved(predicted, penalty, scales, tolerance)
        check = check_rows(proof)
        allowed = _allowed_residual(derivatives, proof, scales, curvature(), tolerance)
        walls = largest(jnp.where(box.present, proof.forces * penalty.iterate.distance, 0))
        walls /= tolerance * objective_unit(scales)
        return proof, check._replace(
            stationarity=largest(proof.residual(derivatives) / allowed),
            complementarity=jnp.maximum(check.complementarity, walls),
        )

    predicted = _predicted(penalty, duals, scales, tolerance)
    rough = check_rows(predicted)
    hopeless = ~thorough & (rough.error > _HOPELESS)
    proof, check = lax.cond(hopeless, lambda: (predicted, rough), check_all)
    multipliers, forces, _ = proof
    products = jnp.maximum(
        largest(jnp.where(problem.is_equality, 0, multipliers * rows)),
        largest(jnp.where(box.present, forces * box.distance(derivatives.x), 0)),
    )
    residuals = largest(proof.residual(derivatives)), largest(problem.violations(rows)), products
    return Candidate(derivatives.x, derivatives.value, multipliers, forces, *residuals), check


def violation_is_stationary(penalty: Penalty, duals: Duals, scales: Scales) -> Array:
    """Whether no move lowers the weighted sum of violations, to first order."""
    problem, derivatives = penalty.problem, penalty.derivatives
    multipliers = penalty.multipliers(jnp.clip(duals.slopes, 0, 1))
    forces = jnp.maximum(penalty.net_forces(duals.forces), 0)
    residual = jnp.abs(derivatives.backward(multipliers) - problem.box.push(forces))
    total = dot(penalty.level.row_weights, problem.violations(derivatives.rows))
    # By duality, this is how far the linearised violation could still fall.
    gap = total - dot(multipliers, derivatives.rows) + dot(forces, penalty.iterate.distance)
    terms = derivatives.column_sizes(multipliers) * scales.variables
    accuracy = problem.rounding**0.4
    flat = jnp.all(residual * scales.variables <= accuracy * (total + terms / 100))
    return flat & (gap <= accuracy * total)


def is_nearly_feasible(derivatives: Linearisation, scales: Scales, tolerance: Array) -> Array:
    """Feasibility relative to the rows' sizes alone, which is all that a huge x allows."""
    return largest(derivatives.problem.violations(derivatives.rows) / scales.rows) <= tolerance


def has_escaped(derivatives: Linearisation, scales: Scales) -> Array:
    """Whether x or f has gone so far that no minimum is to be expected."""
    box, x = derivatives.problem.box, derivatives.x
    far, low = (1e20, -1e50) if _is_double(derivatives.problem.rounding) else (1e12, -1e25)
    unlimited = jnp.isinf(jnp.where(x > 0, box.upper, box.lower))
    # A variable that f does not reward may drift without meaning anything.
    rewarded = -x * derivatives.gradient > scales.objective / 1e4
    return jnp.any(unlimited & rewarded & (jnp.abs(x) > far)) | (derivatives.value < low)


class Evidence(NamedTuple):
    """Everything that bears on the status, at the current point."""

    valid_input: Array
    retreats: Array
    """Points in a row at which a value or a gradient was not finite."""
    passing: Array
    """The point passes the KKT test."""
    passes: Array
    """How many points near it have."""
    settled: Array
    """The next step would be short, there is no negative curvature, and no row is in doubt."""
    least_violation: Array
    """The violation is above the tolerance, stationary, and has no negative curvature."""
    diverged: Array
    stalled: Array
    out_of_steps: Array


def decide_status(evidence: Evidence) -> Array:
    """The status of a solve, or `RUNNING`.

    A point that passes the KKT test but has not settled gets a few more steps: they leave
    a saddle or a plateau, and otherwise show that it is a flat minimum.
    """
    certified = evidence.passing & (evidence.settled | (evidence.passes > _PATIENCE))
    verdicts = [
        (~evidence.valid_input, Status.INVALID_INPUT),
        (evidence.retreats > _MOST_RETREATS, Status.NONFINITE),
        (certified, Status.SUCCESS),
        (evidence.least_violation, Status.INFEASIBLE),
        (evidence.diverged, Status.UNBOUNDED),
        (evidence.stalled, Status.STALLED),
        (evidence.out_of_steps, Status.MAX_STEPS),
    ]
    status = jnp.int32(RUNNING)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, jnp.int32(verdict), status)
    return status
