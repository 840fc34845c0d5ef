"""The KKT test."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, when
from objpen_jax._src.problem.scaling import trusted_scale
from objpen_jax._src.solve import secants
from objpen_jax._src.solve.candidate import Candidate, Check
from objpen_jax._src.solve.protocol import Step
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import dot, inf_norm, last_index, total


class _Multipliers(NamedTuple):
    """Any of the right signs may prove a point."""

    rows: Array
    bounds: Array
    row_gradient: Array
    """The rows' part of the gradient of the Lagrangian."""


class KKTTest:
    """At the point that a `step` starts from, with the multipliers that it predicts."""

    def __init__(self, step: Step, relaxation: Array | None) -> None:
        self.step, self.evaluation, self.distance = step, step.evaluation, step.estimates.distance
        self.derivatives, self.scales = self.evaluation.derivatives, self.evaluation.scales
        self.problem, self.allowed = self.derivatives.problem, self.evaluation.tolerances
        self.box, self.trusted = self.problem.box, trusted_scale(self.problem.box, self.scales)
        self.relaxation = 0 if relaxation is None else relaxation
        self.relaxed = jnp.asarray(self.relaxation > 0)
        self.feasibility = inf_norm(self.evaluation.violations / self.allowed.violation)

    def run(self, thorough: Array, noisy: Array | bool) -> tuple[Candidate, Check]:
        """Unless `thorough`, a point whose rows already fail by far is not tested further.

        If the gradient seems `noisy`, it may be coarser where the step would gain nothing.
        """
        given = self.predicted()
        rough = Check(0 * self.feasibility, self.feasibility, self.row_complementarity(given))
        wanted = thorough | ~(rough.error > SHARED.nearly_passing)
        found, check = when(wanted, lambda: self.in_full(given, noisy), (given, rough))
        residual = jnp.abs(self.residual(found, self.evaluation.gradient))
        stationarity = inf_norm(residual)
        point = Candidate(
            x=self.derivatives.x,
            value=self.evaluation.value,
            multipliers=found.rows,
            bound_multipliers=found.bounds,
            stationarity=stationarity,
            feasibility=inf_norm(self.evaluation.violations),
            complementarity=self.largest_product(found),
            # The compiler may round the two copies of a residual differently.
            steepest=last_index(residual > (1 - SHARED.significant) * stationarity),
        )
        return point, check

    def in_full(self, given: _Multipliers, noisy: Array | bool) -> tuple[_Multipliers, Check]:
        found = given._replace(row_gradient=self.derivatives.certain_backward(given.rows))
        # A relaxed solution touches no bound.
        tol = jnp.where(self.relaxed, 0, self.allowed.tol)
        touching = self.box.present & (self.distance <= jnp.sqrt(tol) * self.scales.variables[None])
        found = self.rescaled(found, touching) if self.problem.has_rows else found
        found = self.balanced(found, touching, tol)
        check = Check(
            self.stationarity(found, noisy), self.feasibility, self.complementarity(found)
        )
        if self.problem.written is not None:
            check = Check(*map(jnp.maximum, check, self.as_written(found)))
        if self.problem.has_rows or len(self.box.limits):
            excused = jnp.where(self.is_borne_out(found, check), check.complementarity, jnp.inf)
            check = check._replace(complementarity=excused)
        return found, check

    # The multipliers.

    def predicted(self) -> _Multipliers:
        _, rows, bounds, _ = self.step.estimates
        needed = self.relaxed | self.needs_multipliers()
        rows = jnp.where(needed & (self.problem.is_equality | (rows > 0)), rows, 0)
        bounds = jnp.where(needed & (bounds > 0), bounds, 0)
        return _Multipliers(rows, bounds, self.derivatives.backward(rows))

    def needs_multipliers(self) -> Array:
        """Where ∇f vanishes zeros do, however degenerate the rows are."""
        slope = inf_norm(self.derivatives.gradient * self.trusted)
        return slope > self.allowed.tol * self.allowed.unit / SHARED.decisive

    def rescaled(self, found: _Multipliers, touching: Array) -> _Multipliers:
        """Without a constraint qualification the multipliers keep growing, and lag by a factor."""
        free = jnp.where(self.box.total(touching), 0, self.scales.variables) / self.scales.objective
        wanted = free * (self.box.transposed(found.bounds) - self.derivatives.gradient)
        offered = free * found.row_gradient
        factor = dot(wanted, offered) / dot(offered, offered)
        fits = inf_norm(wanted - factor * offered) < inf_norm(wanted - offered) / SHARED.decisive
        factor = jnp.where(fits & (factor > 0), factor, 1)
        return _Multipliers(factor * found.rows, found.bounds, factor * found.row_gradient)

    def balanced(self, found: _Multipliers, touching: Array, tol: Array) -> _Multipliers:
        """A bound that x rests on takes whatever presses on it."""
        pressure = self.box.inward * (self.derivatives.gradient + found.row_gradient)[None]
        rests = touching & (pressure * self.distance <= tol * self.allowed.unit)
        holds = self.box.fixed[None] | rests
        return found._replace(bounds=jnp.where(holds, jnp.maximum(pressure, 0), found.bounds))

    # Stationarity.

    def residual(self, found: _Multipliers, gradient: Array) -> Array:
        return gradient + found.row_gradient - self.box.transposed(found.bounds)

    def stationarity(self, found: _Multipliers, noisy: Array | bool) -> Array:
        tol, residual = self.allowed.tol, self.residual(found, self.derivatives.gradient)
        gain = self.newton_gain(residual)
        coarse = jnp.minimum(SHARED.noisy_gradient * tol, jnp.sqrt(tol))
        tol = jnp.where(noisy & (gain <= self.allowed.invisible), coarse, tol)
        allowed = self.allowed_residual(found, tol)
        return jnp.maximum(inf_norm(residual / allowed), jnp.sqrt(gain / self.allowed.gain))

    def newton_gain(self, residual: Array) -> Array:
        """In a narrow valley a small gradient hides a large fall, which the step shows."""
        return jnp.abs(finite_or(dot(residual, self.step.estimates.move), 0))

    def allowed_residual(self, found: _Multipliers, tol: Array) -> Array:
        """Each variable is judged against its own terms, so a steep one cannot hide a flat one."""
        derivatives, fixed = self.derivatives, self.box.fixed
        own, length = jnp.abs(derivatives.gradient), jnp.where(fixed, 1, self.scales.variables)
        terms = own + derivatives.column_sizes(found.rows)
        terms = jnp.minimum(terms, SHARED.most_cancellation * inf_norm(own * length) / length)
        # The rounding of x moves the gradient too, and that of any variable may be passed on.
        coarse = jnp.abs(derivatives.x) / length
        coarse = jnp.maximum(coarse, inf_norm(jnp.where(fixed, 0, coarse)) - 1)
        rounding = SHARED.rounding_errors * self.problem.machine_eps * coarse
        curvature = self.step.credible_curvature(found.rows)
        return tol * (terms + self.allowed.unit / self.trusted) + rounding * curvature / length

    # Complementarity. A product of a multiplier and its slack is the error that it leaves in f.

    def row_products(self, found: _Multipliers) -> Array:
        aims = jnp.where(self.problem.is_equality, 0, self.relaxation)
        return found.rows * self.derivatives.rows + aims

    def bound_products(self, found: _Multipliers, distance: Array) -> Array:
        return jnp.where(self.box.present, found.bounds * distance - self.relaxation, 0)

    def row_complementarity(self, found: _Multipliers) -> Array:
        allowed, sizes = self.allowed, jnp.abs(found.rows)
        most = jnp.minimum(self.scales.objective, jnp.abs(self.derivatives.value))
        share = jnp.maximum(allowed.unit, jnp.minimum(sizes * self.scales.rows, most))
        cancelled = SHARED.most_cancellation * allowed.noise.objective
        rounded = allowed.invisible + jnp.minimum(sizes * allowed.noise.rows, cancelled)
        return inf_norm(self.row_products(found) / (allowed.tol * share + rounded))

    def complementarity(self, found: _Multipliers) -> Array:
        allowed, products = self.allowed, self.bound_products(found, self.distance)
        each = allowed.tol * (allowed.unit + self.relaxation) + allowed.invisible
        largest = jnp.maximum(self.row_complementarity(found), inf_norm(products) / each)
        return jnp.maximum(largest, self.duality_gap(found, products))

    def duality_gap(self, found: _Multipliers, bound_products: Array) -> Array:
        """Small products may add up."""
        allowed = self.allowed
        of_rows = jnp.abs(self.row_products(found)) - jnp.abs(found.rows) * allowed.noise.rows
        most = allowed.gap + SHARED.relative_gap * allowed.tol * self.relaxation
        return total(jnp.abs(bound_products), of_rows) / most

    def largest_product(self, found: _Multipliers) -> Array:
        of_rows = jnp.where(self.problem.is_equality, 0, self.row_products(found))
        return inf_norm(of_rows, self.bound_products(found, self.box.distance(self.derivatives.x)))

    # What the derivatives alone cannot show.

    def as_written(self, found: _Multipliers) -> Check:
        """The user's own rows must hold, and their own Lagrangian be the one that has passed."""
        derivatives = self.derivatives
        value, rows = self.problem.as_written(derivatives.x)
        own = slice(rows.size)
        error = jnp.abs(value - derivatives.value)
        error += total(jnp.abs(found.rows[own] * (rows - derivatives.rows[own])))
        if self.problem.doubt is not None:
            error += self.problem.doubt(derivatives.x, found.rows, self.allowed.tol)
        error /= self.allowed.gap + self.evaluation.blur(found.rows)
        # A relaxed solution is meant to lie inside its kinks.
        error = jnp.where(self.relaxed | self.evaluation.without_f, 0, error)
        feasibility = inf_norm(self.problem.violations(rows) / self.allowed.violation[own])
        return Check(jnp.zeros_like(error), feasibility, error)

    def is_borne_out(self, found: _Multipliers, check: Check) -> Array:
        """A pass that owes more than a trifle to rounding is checked against the functions."""
        most, violations = self.allowed.most_violation, self.evaluation.violations
        violations, gap = jnp.where(violations > most, violations, 0), self.largest_product(found)
        gap = jnp.where(gap > most * self.allowed.unit, gap, 0)
        return when(
            (check.error <= 1) & (inf_norm(violations) + gap > 0),
            lambda: secants.bear_out(self.derivatives, violations, self.allowed.violation, gap),
            jnp.asarray(True),
        )
