"""The KKT test."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import when
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Scales, Settings
from objpen_jax._src.problem.scaling import trusted_scale
from objpen_jax._src.xla.kernels import dot, largest, union

# Multipliers may cancel each other, but beyond this multiple of ∇f that excuses no residual.
_MOST_CANCELLATION = 1e3
# A function is taken to be right to this many roundings of its terms.
_ROUNDING_ERRORS = 4
# A point that misses the test by less than this factor is still at the same solution.
NEARLY_THERE = 1e4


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

    @property
    def error(self) -> Array:
        return jnp.maximum(jnp.maximum(self.stationarity, self.feasibility), self.complementarity)


def _is_double(rounding: float) -> bool:
    return rounding < 1e-10


def default_tolerance(rounding: float) -> float:
    return 1e-8 if _is_double(rounding) else 1e-4


def negligible_step(tolerance: Array, rounding: float) -> Array:
    """As a share of a variable's scale. float32 resolves x more finely than it can certify it."""
    return 100 * tolerance if _is_double(rounding) else tolerance / 30


def objective_unit(scales: Scales) -> Array:
    """Tolerances are absolute, as users expect, but shrink with a small objective."""
    return jnp.minimum(scales.objective, 1)


def allowed_violation(scales: Scales, tolerance: Array, rounding: float) -> Array:
    """Small for the row's size, and small outright however large the row is."""
    wanted = tolerance * jnp.minimum(scales.rows, 5)
    noise = _ROUNDING_ERRORS * rounding * scales.rows
    return jnp.clip(wanted, noise, _most_violation(tolerance, rounding))


def _most_violation(tolerance: Array, rounding: float) -> Array:
    return jnp.maximum(tolerance, 1e-6 if _is_double(rounding) else 1e-3)


def rounding_margin(problem: Problem, scales: Scales, tolerance: Array) -> Array:
    """How far inside each inequality must be, or rounding could hide too large a violation."""
    hidden = 2 * problem.rounding * scales.rows - _most_violation(tolerance, problem.rounding)
    return jnp.where(problem.is_equality, 0, jnp.maximum(hidden, 0))


def may_hide_violation(derivatives: Linearisation, scales: Scales, tolerance: Array) -> Array:
    margin = rounding_margin(derivatives.problem, scales, tolerance)
    return union((margin > 0) & (derivatives.rows > -margin))


class _Proof(NamedTuple):
    """Multipliers of the rows and of the bounds. Any of the right signs may prove a point."""

    multipliers: Array
    forces: Array
    pull: Array
    """The rows' part of the gradient of the Lagrangian."""

    def residual(self, derivatives: Linearisation) -> Array:
        return derivatives.gradient + self.pull - derivatives.problem.box.push(self.forces)


def _improved(
    proof: _Proof, derivatives: Linearisation, distance: Array, scales: Scales, tolerance: Array
) -> _Proof:
    box, gradient = derivatives.problem.box, derivatives.gradient
    negligible = tolerance * objective_unit(scales)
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


def _allowed_residual(
    derivatives: Linearisation, proof: _Proof, scales: Scales, curvature: Array, tolerance: Array
) -> Array:
    """Each variable is judged against its own terms, so a steep one cannot hide a flat one."""
    box, noise = derivatives.problem.box, _ROUNDING_ERRORS * derivatives.problem.rounding
    own, length = jnp.abs(derivatives.gradient), jnp.where(box.fixed, 1, scales.variables)
    terms = own + derivatives.column_sizes(proof.multipliers)
    terms = jnp.minimum(terms, _MOST_CANCELLATION * largest(own * length) / length)
    allowed = tolerance * (terms + objective_unit(scales) / trusted_scale(box, scales))
    return allowed + noise * curvature / length * (jnp.abs(derivatives.x) / length)


def _allowed_product(
    derivatives: Linearisation, proof: _Proof, scales: Scales, tolerance: Array
) -> Array:
    """A row's product with its multiplier is the error that it leaves in f."""
    unit, noise = objective_unit(scales), _ROUNDING_ERRORS * derivatives.problem.rounding
    share = jnp.abs(proof.multipliers) * scales.rows
    size = jnp.maximum(unit, jnp.minimum(scales.objective, jnp.abs(derivatives.value)))
    allowed = tolerance * jnp.clip(share, unit, size)
    return allowed + noise * jnp.minimum(share, _MOST_CANCELLATION * scales.objective)


def check_kkt(
    derivatives: Linearisation,
    scales: Scales,
    distance: Array,
    multipliers: Array,
    forces: Array,
    curvature: Callable[[], Array],
    settings: Settings,
    thorough: Array,
) -> tuple[Candidate, Check]:
    """Test the KKT conditions at a point, which is at `distance` from the bounds.

    `curvature` gives the size of each row of the Lagrangian's Hessian, in scaled variables.
    Unless `thorough`, a point whose rows already fail by far is not tested further.
    """
    problem, rows, tolerance = derivatives.problem, derivatives.rows, settings.tolerance
    box, unit = problem.box, objective_unit(scales)
    relaxation = 0 * unit if settings.relaxation is None else settings.relaxation
    relaxed = relaxation > 0
    allowed = allowed_violation(scales, tolerance, problem.rounding)
    feasibility = largest(problem.violations(rows) / allowed)
    # Where ∇f vanishes zero multipliers do, however degenerate the rows are.
    slope = largest(derivatives.gradient * trusted_scale(box, scales))
    needed = relaxed | (slope > tolerance * unit / 100)
    multipliers = jnp.where(needed & (problem.is_equality | (multipliers > 0)), multipliers, 0)
    forces = jnp.where(needed & (forces > 0), forces, 0)

    def check_rows(proof: _Proof) -> Check:
        products = proof.multipliers * rows + jnp.where(problem.is_equality, 0, relaxation)
        allowed = _allowed_product(derivatives, proof, scales, tolerance)
        return Check(jnp.zeros_like(unit), feasibility, largest(products / allowed))

    def check_all() -> tuple[_Proof, Check]:
        proof = given._replace(pull=derivatives.certain_backward(multipliers))
        proof = _improved(proof, derivatives, distance, scales, jnp.where(relaxed, 0, tolerance))
        check = check_rows(proof)
        allowed = _allowed_residual(derivatives, proof, scales, curvature(), tolerance)
        walls = largest(jnp.where(box.present, proof.forces * distance - relaxation, 0))
        walls /= tolerance * (unit + relaxation)
        return proof, check._replace(
            stationarity=largest(proof.residual(derivatives) / allowed),
            complementarity=jnp.maximum(check.complementarity, walls),
        )

    given = _Proof(multipliers, forces, derivatives.backward(multipliers))
    rough = check_rows(given)
    proof, check = when(thorough | ~(rough.error > NEARLY_THERE), check_all, (given, rough))
    products = jnp.maximum(
        largest(jnp.where(problem.is_equality, 0, proof.multipliers * rows + relaxation)),
        largest(jnp.where(box.present, proof.forces * box.distance(derivatives.x) - relaxation, 0)),
    )
    residuals = largest(proof.residual(derivatives)), largest(problem.violations(rows)), products
    return Candidate(derivatives.x, derivatives.value, *proof[:2], *residuals), check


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
    return union(unlimited & rewarded & (jnp.abs(x) > far)) | (derivatives.value < low)
