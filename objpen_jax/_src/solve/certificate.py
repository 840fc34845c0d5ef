"""The KKT test."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, when
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Options, Scales
from objpen_jax._src.problem.scaling import magnitudes, relative_size, trusted_scale
from objpen_jax._src.solve import secants
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import any_of, dot, inf_norm, last_index, total


class Candidate(NamedTuple):
    """A point with multipliers, and its KKT residuals in the user's units."""

    x: Array
    value: Array
    multipliers: Array
    bound_multipliers: Array
    stationarity: Array
    feasibility: Array
    complementarity: Array
    steepest: Array
    """The variable with the largest residual, or -1."""


class Check(NamedTuple):
    """Each KKT residual as a multiple of what is allowed, so that 1 is the pass mark."""

    stationarity: Array
    """Zero if it was not tested, because the rows fail by far."""
    feasibility: Array
    complementarity: Array

    @property
    def error(self) -> Array:
        return jnp.maximum(jnp.maximum(self.stationarity, self.feasibility), self.complementarity)


def default_tolerance(machine_eps: float) -> float:
    return SHARED.precision(machine_eps).tolerance


def negligible_step(tolerance: Array, machine_eps: float) -> Array:
    """As a share of a variable's scale."""
    return SHARED.precision(machine_eps).negligible_step * tolerance


def objective_unit(scales: Scales) -> Array:
    """Tolerances are absolute, as users expect, but shrink with a small objective."""
    return jnp.minimum(scales.objective, 1)


def rounding(derivatives: Linearisation, scales: Scales) -> Scales:
    """The error that x, f and each row may have."""
    share = SHARED.rounding_errors * derivatives.problem.machine_eps
    return Scales(*(share * size for size in magnitudes(derivatives, scales)))


def value_noise(derivatives: Linearisation, scales: Scales, multipliers: Array) -> Array:
    """What rounding may add to f at a solution: its own, and what that of the rows buys."""
    noise = rounding(derivatives, scales)
    own = SHARED.noise * derivatives.problem.machine_eps * jnp.abs(derivatives.value)
    resolution = derivatives.problem.resolution
    rows = noise.rows if resolution is None else noise.rows + resolution
    return own + noise.objective + dot(jnp.abs(multipliers), rows)


def allowed_violation(derivatives: Linearisation, scales: Scales, tolerance: Array) -> Array:
    """Small for the row's size, and small outright however large the row is.

    An inequality can be met with room to spare. An equality is no finer than its own terms.
    """
    problem = derivatives.problem
    wanted = tolerance * jnp.minimum(scales.rows, SHARED.most_row_scale)
    finest = SHARED.rounding_errors * problem.machine_eps * derivatives.row_terms
    most = _most_violation(tolerance, problem.machine_eps)
    most = jnp.maximum(most, jnp.where(problem.is_equality, finest, 0))
    return jnp.clip(wanted, rounding(derivatives, scales).rows, most)


def _most_violation(tolerance: Array, machine_eps: float) -> Array:
    return jnp.maximum(tolerance, SHARED.precision(machine_eps).most_violation)


def rounding_margin(derivatives: Linearisation, scales: Scales, tolerance: Array) -> Array:
    """How far inside each inequality must be, or rounding could hide too large a violation."""
    problem, most = derivatives.problem, _most_violation(tolerance, derivatives.problem.machine_eps)
    hidden = rounding(derivatives, scales).rows / 2 - most
    return jnp.where(problem.is_equality, 0, jnp.maximum(hidden, 0))


def may_hide_violation(derivatives: Linearisation, scales: Scales, tolerance: Array) -> Array:
    """Or has one that only rounding excuses, and that a further step may yet remove."""
    problem, rows = derivatives.problem, derivatives.rows
    margin = rounding_margin(derivatives, scales, tolerance)
    large = problem.violations(rows) > _most_violation(tolerance, problem.machine_eps)
    return any_of(large | ((margin > 0) & (rows > -margin)))


class _MultiplierEstimate(NamedTuple):
    """Multipliers of the rows and of the bounds. Any of the right signs may prove a point."""

    multipliers: Array
    bound_multipliers: Array
    row_gradient: Array
    """The rows' part of the gradient of the Lagrangian."""

    def residual(self, derivatives: Linearisation) -> Array:
        return (
            derivatives.gradient
            + self.row_gradient
            - derivatives.problem.box.transposed(self.bound_multipliers)
        )


def _improved(
    estimate: _MultiplierEstimate,
    derivatives: Linearisation,
    distance: Array,
    scales: Scales,
    tolerance: Array,
) -> _MultiplierEstimate:
    box, gradient = derivatives.problem.box, derivatives.gradient
    negligible = tolerance * objective_unit(scales)
    # Without a constraint qualification the multipliers keep growing, and lag by a factor.
    touching = box.present & (distance <= jnp.sqrt(tolerance) * scales.variables[None])
    free = jnp.where(box.total(touching), 0, scales.variables) / scales.objective
    wanted = free * (box.transposed(estimate.bound_multipliers) - gradient)
    offered = free * estimate.row_gradient
    factor = dot(wanted, offered) / dot(offered, offered)
    fits = inf_norm(wanted - factor * offered) < inf_norm(wanted - offered) / SHARED.decisive
    factor = jnp.where(fits & (factor > 0), factor, 1)
    row_gradient = factor * estimate.row_gradient

    balancing = box.inward * (gradient + row_gradient)[None]
    holds = box.fixed[None] | (touching & (balancing * distance <= negligible))
    bound_multipliers = jnp.where(holds, jnp.maximum(balancing, 0), estimate.bound_multipliers)
    return _MultiplierEstimate(factor * estimate.multipliers, bound_multipliers, row_gradient)


def _allowed_residual(
    derivatives: Linearisation,
    estimate: _MultiplierEstimate,
    scales: Scales,
    curvature: Array,
    tolerance: Array,
) -> Array:
    """Each variable is judged against its own terms, so a steep one cannot hide a flat one."""
    box, noise = derivatives.problem.box, SHARED.rounding_errors * derivatives.problem.machine_eps
    own, length = jnp.abs(derivatives.gradient), jnp.where(box.fixed, 1, scales.variables)
    terms = own + derivatives.column_sizes(estimate.multipliers)
    terms = jnp.minimum(terms, SHARED.most_cancellation * inf_norm(own * length) / length)
    allowed = tolerance * (terms + objective_unit(scales) / trusted_scale(box, scales))
    # The rounding of x moves the gradient too, and that of any variable may be passed on.
    coarse = jnp.abs(derivatives.x) / length
    coarse = jnp.maximum(coarse, inf_norm(jnp.where(box.fixed, 0, coarse)) - 1)
    return allowed + noise * curvature / length * coarse


def _credible_share(weight: Array, old: Array, tested: Array, scales: Scales) -> Array:
    """A Hessian that was formed with far larger multipliers must not excuse a residual."""
    formed = jnp.maximum(weight * scales.objective, inf_norm(old * scales.rows))
    credible = jnp.maximum(scales.objective, inf_norm(tested * scales.rows))
    return jnp.minimum(SHARED.decisive * credible / formed, 1)


def _allowed_product(
    derivatives: Linearisation, estimate: _MultiplierEstimate, scales: Scales, tolerance: Array
) -> Array:
    """A row's product with its multiplier is the error that it leaves in f."""
    unit, noise = objective_unit(scales), rounding(derivatives, scales)
    share = jnp.abs(estimate.multipliers) * scales.rows
    size = jnp.maximum(unit, jnp.minimum(scales.objective, jnp.abs(derivatives.value)))
    allowed = tolerance * jnp.clip(share, unit, size) + invisible_product(derivatives, scales)
    rounded = jnp.abs(estimate.multipliers) * noise.rows
    return allowed + jnp.minimum(rounded, SHARED.most_cancellation * noise.objective)


def invisible_product(derivatives: Linearisation, scales: Scales) -> Array:
    """A product of a slack and its multiplier that is lost in the rounding of f."""
    size = jnp.minimum(magnitudes(derivatives, scales).objective, jnp.abs(derivatives.value))
    return SHARED.rounding_errors * derivatives.problem.machine_eps * size


def allowed_gap(derivatives: Linearisation, scales: Scales, tolerance: Array) -> Array:
    """Relative to f, with a floor for an optimum of zero."""
    floor = SHARED.precision(derivatives.problem.machine_eps).gap_floor * objective_unit(scales)
    return tolerance * (SHARED.relative_gap * jnp.abs(derivatives.value) + floor)


def allowed_gain(derivatives: Linearisation, scales: Scales, tolerance: Array) -> Array:
    """Relative to f. The floors are for an optimum of zero, and for the rounding of x."""
    machine_eps = derivatives.problem.machine_eps
    floor = jnp.maximum(tolerance**2, machine_eps) * objective_unit(scales)
    roundings = jnp.maximum(SHARED.rounding_errors, relative_size(derivatives.x, scales))
    floor += (roundings * machine_eps) ** 2 * scales.objective
    return SHARED.relative_gap * tolerance * jnp.abs(derivatives.value) + floor


def _check_written(
    derivatives: Linearisation, multipliers: Array, scales: Scales, tolerance: Array
) -> Check:
    """The user's own rows must hold, and their own Lagrangian be the one that passed the test."""
    problem = derivatives.problem
    value, rows = problem.as_written(derivatives.x)
    own = slice(rows.size)
    allowed = allowed_violation(derivatives, scales, tolerance)[own]
    error = jnp.abs(value - derivatives.value)
    error += total(jnp.abs(multipliers[own] * (rows - derivatives.rows[own])))
    gap = allowed_gap(derivatives, scales, tolerance) + value_noise(
        derivatives, scales, multipliers
    )
    return Check(0 * gap, inf_norm(problem.violations(rows) / allowed), error / gap)


def check_kkt(
    derivatives: Linearisation,
    scales: Scales,
    distance: Array,
    multipliers: Array,
    bound_multipliers: Array,
    step: Array,
    curvature: Callable[[], Array],
    options: Options,
    thorough: Array,
    hessian_weights: tuple[Array, Array] | None = None,
    noisy: Array | bool = False,
) -> tuple[Candidate, Check]:
    """Test the KKT conditions at a point, which is at `distance` from the bounds.

    `step` is the next that the method would take. `curvature` gives the size of each row of the
    Lagrangian's Hessian, in scaled variables, and `hessian_weights` those of f and the rows in it.
    Unless `thorough`, a point whose rows already fail by far is not tested further. If the gradient
    seems `noisy`, it may be coarser where the step would gain nothing.
    """
    problem, rows, tolerance = derivatives.problem, derivatives.rows, options.tolerance
    box, unit = problem.box, objective_unit(scales)
    relaxation = 0 * unit if options.relaxation is None else options.relaxation
    relaxed = relaxation > 0
    allowed_rows = allowed_violation(derivatives, scales, tolerance)
    feasibility = inf_norm(problem.violations(rows) / allowed_rows)
    # Where ∇f vanishes zero multipliers do, however degenerate the rows are.
    slope = inf_norm(derivatives.gradient * trusted_scale(box, scales))
    needed = relaxed | (slope > tolerance * unit / SHARED.decisive)
    multipliers = jnp.where(needed & (problem.is_equality | (multipliers > 0)), multipliers, 0)
    bound_multipliers = jnp.where(needed & (bound_multipliers > 0), bound_multipliers, 0)

    def row_products(estimate: _MultiplierEstimate) -> Array:
        return estimate.multipliers * rows + jnp.where(problem.is_equality, 0, relaxation)

    def check_rows(estimate: _MultiplierEstimate) -> Check:
        products = row_products(estimate)
        allowed = _allowed_product(derivatives, estimate, scales, tolerance)
        return Check(jnp.zeros_like(unit), feasibility, inf_norm(products / allowed))

    def check_all() -> tuple[_MultiplierEstimate, Check]:
        estimate = given._replace(row_gradient=derivatives.certain_backward(multipliers))
        estimate = _improved(
            estimate, derivatives, distance, scales, jnp.where(relaxed, 0, tolerance)
        )
        check = check_rows(estimate)
        # Second derivatives that do not add up are noise, as at a guarded 0/0, and excuse nothing.
        sizes = jnp.where(derivatives.matches_pattern(), curvature(), 0)
        if hessian_weights is not None:
            sizes *= _credible_share(*hessian_weights, estimate.multipliers, scales)
        products = jnp.where(box.present, estimate.bound_multipliers * distance - relaxation, 0)
        of_bounds = inf_norm(products) / (
            tolerance * (unit + relaxation) + invisible_product(derivatives, scales)
        )
        # Small products may add up, so their sum, which is the duality gap, is bounded too.

        noise = jnp.abs(estimate.multipliers) * rounding(derivatives, scales).rows
        gap = total(jnp.abs(products), jnp.abs(row_products(estimate)) - noise)
        gap /= (
            allowed_gap(derivatives, scales, tolerance)
            + SHARED.relative_gap * tolerance * relaxation
        )
        # In a narrow valley a small gradient hides a large fall, which Newton's step shows.
        residual = estimate.residual(derivatives)
        gain = jnp.abs(finite_or(dot(residual, step), 0))
        coarse = jnp.minimum(SHARED.most_cancellation * tolerance, jnp.sqrt(tolerance))
        share = jnp.where(
            noisy & (gain <= invisible_product(derivatives, scales)), coarse, tolerance
        )
        allowed = _allowed_residual(derivatives, estimate, scales, sizes, share)
        gain /= allowed_gain(derivatives, scales, tolerance)
        stationarity = jnp.maximum(inf_norm(residual / allowed), jnp.sqrt(gain))
        if problem.written is not None:
            own = _check_written(derivatives, estimate.multipliers, scales, tolerance)
            check = check._replace(feasibility=jnp.maximum(feasibility, own.feasibility))
            # A relaxed solution is meant to lie inside its kinks.
            gap = jnp.maximum(gap, jnp.where(relaxed, 0, own.complementarity))
        check = check._replace(
            stationarity=stationarity,
            complementarity=jnp.maximum(jnp.maximum(check.complementarity, of_bounds), gap),
        )
        return estimate, without_false_excuses(estimate, check)

    def largest_product(estimate: _MultiplierEstimate) -> Array:
        of_bounds = estimate.bound_multipliers * box.distance(derivatives.x) - relaxation
        of_rows = jnp.where(problem.is_equality, 0, row_products(estimate))
        return inf_norm(of_rows, jnp.where(box.present, of_bounds, 0))

    def without_false_excuses(estimate: _MultiplierEstimate, check: Check) -> Check:
        """A pass that owes more than a trifle to rounding must be borne out by the functions."""
        if not rows.size and not len(box.limits):
            return check
        most, violations = _most_violation(tolerance, problem.machine_eps), problem.violations(rows)
        violations, gap = jnp.where(violations > most, violations, 0), largest_product(estimate)
        gap = jnp.where(gap > most * unit, gap, 0)
        passes = when(
            (check.error <= 1) & (inf_norm(violations) + gap > 0),
            lambda: secants.bear_out(derivatives, violations, allowed_rows, gap),
            jnp.asarray(True),
        )
        return check._replace(complementarity=jnp.where(passes, check.complementarity, jnp.inf))

    given = _MultiplierEstimate(multipliers, bound_multipliers, derivatives.backward(multipliers))
    rough = check_rows(given)
    estimate, check = when(
        thorough | ~(rough.error > SHARED.nearly_passing), check_all, (given, rough)
    )
    residual = jnp.abs(estimate.residual(derivatives))
    stationarity = inf_norm(residual)
    point = Candidate(
        x=derivatives.x,
        value=derivatives.value,
        multipliers=estimate.multipliers,
        bound_multipliers=estimate.bound_multipliers,
        stationarity=stationarity,
        feasibility=inf_norm(problem.violations(rows)),
        complementarity=largest_product(estimate),
        # The compiler may round the two copies of a residual differently.
        steepest=last_index(residual > (1 - SHARED.noticeable) * stationarity),
    )
    return point, check


def is_nearly_feasible(derivatives: Linearisation, scales: Scales, tolerance: Array) -> Array:
    """Feasibility relative to the rows' sizes alone, which is all that a huge x allows."""
    allowed = jnp.maximum(tolerance * scales.rows, rounding(derivatives, scales).rows)
    return inf_norm(derivatives.problem.violations(derivatives.rows) / allowed) <= 1


def has_diverged(derivatives: Linearisation, scales: Scales) -> Array:
    """Whether x or f has gone so far that no minimum is to be expected."""
    box, x = derivatives.problem.box, derivatives.x
    precision = SHARED.precision(derivatives.problem.machine_eps)
    far, low = precision.diverged_x, precision.diverged_f
    unlimited = jnp.isinf(jnp.where(x > 0, box.upper, box.lower))
    rewarded = -x * derivatives.gradient > SHARED.least_reward * scales.objective
    return any_of(unlimited & rewarded & (jnp.abs(x) > far)) | (derivatives.value < low)
