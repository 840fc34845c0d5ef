"""The values, derivatives and scales at an iterate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Options, Problem, Scales
from objpen_jax._src.problem.reach import Reach, survey
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import OBJECTIVE_VALUE, Culprits
from objpen_jax._src.solve.tolerances import Tolerances
from objpen_jax._src.xla.kernels import any_of, dot, inf_norm, last_index


class Evaluation(NamedTuple):
    derivatives: Linearisation
    """Of a problem whose f is zero, while that is set aside."""
    value: Array
    gradient: Array
    """These two are f's own even then."""
    violations: Array
    scales: Scales
    tolerances: Tolerances
    reach: Reach
    culprits: Culprits
    undefined: Array
    """Whether f has not been finite yet, so that the rows must lead to where it is."""
    without_f: Array
    """For that reason, or in the restoration phase."""
    is_nearly_feasible: Array
    """Relative to the rows' sizes alone, which is all that a huge x allows."""
    has_diverged: Array
    """Whether x or f has gone so far that no minimum is to be expected."""
    blind: Array
    """Whether the derivatives here say nothing, so that x must move aside."""
    usable: Array
    """Whether a step can be made from here."""

    def is_negligible(self, move: Array, scale: Array | None = None) -> Array:
        """For the scale of each variable, or within its rounding."""
        allowed = self.tolerances.step * (self.scales.variables if scale is None else scale)
        rounded = self.derivatives.problem.machine_eps * jnp.abs(self.derivatives.x)
        return ~any_of(~(jnp.abs(move) <= allowed + rounded))

    def blur(self, multipliers: Array) -> Array:
        """How far f may be off at a solution: by its rounding, and by what the rows' error buys."""
        noise, resolution = self.tolerances.noise, self.derivatives.problem.resolution
        on_purpose = 0 if resolution is None else dot(jnp.abs(multipliers), resolution)
        return noise.of(1, multipliers) + on_purpose


def evaluate(problem: Problem, inner: InnerSolver, options: Options, state: State) -> Evaluation:
    x, record, tol = state.iterate.x, state.record, options.tolerance
    derivatives, first = inner.linearise(problem, x), record.steps == 0
    value, gradient, culprits = derivatives.value, derivatives.gradient, _culprits(derivatives)
    violations = problem.violations(derivatives.rows)
    undefined = without_f = jnp.asarray(False)
    if problem.has_rows:
        undefined = record.undefined | (first & (inf_norm(violations) > 0))
        undefined &= culprits.bits == OBJECTIVE_VALUE
        without_f = undefined | state.restoration.active
        derivatives.set_objective_aside(without_f, undefined)
    finite = (culprits.bits == 0) | undefined
    scales, reach = survey(derivatives, state.reach, tol, finite)
    tolerances = Tolerances.at(derivatives, scales, tol)
    loose = jnp.maximum(tol * scales.rows, tolerances.noise.rows)

    # A start is often symmetric: a saddle, or the tip of a norm.
    cold_start = first & (state.stall.retreats == 0) & ~state.warm
    unseen = problem.has_norms or not inner.sees_curvature
    blind = ~finite | (cold_start & (unseen | (inf_norm(derivatives.gradient) == 0)))
    # Only now that the scales are known can a start be seen to be too near a bound.
    margin = SHARED.least_push * scales.variables[None]
    cramped = cold_start & any_of(problem.box.present & (problem.box.distance(x) < margin))
    return Evaluation(
        derivatives=derivatives,
        value=jnp.where(undefined, jnp.nan, value),
        gradient=gradient,
        violations=violations,
        scales=scales,
        tolerances=tolerances,
        reach=reach,
        culprits=culprits,
        undefined=undefined,
        without_f=without_f,
        is_nearly_feasible=inf_norm(violations / loose) <= 1,
        has_diverged=~undefined & _has_diverged(problem, x, value, gradient / scales.objective),
        blind=blind,
        usable=~(blind | cramped),
    )


def _has_diverged(problem: Problem, x: Array, value: Array, slopes: Array) -> Array:
    precision = SHARED.precision(problem.machine_eps)
    unlimited = jnp.isinf(jnp.where(x > 0, problem.box.upper, problem.box.lower))
    far = unlimited & (-x * slopes > SHARED.least_reward) & (jnp.abs(x) > precision.diverged_x)
    return any_of(far) | (value < precision.diverged_f)


def _culprits(derivatives: Linearisation) -> Culprits:
    is_equality, rows, value = derivatives.problem.is_equality, derivatives.rows, derivatives.value

    def is_finite(slopes: Array, values: Array) -> Array:
        """`capture.singularities` puts a huge number in place of an infinite slope."""
        return slopes / jnp.maximum(jnp.abs(values), 1) < jnp.finfo(slopes.dtype).max ** 0.5

    of_slopes = jnp.where(is_equality, jnp.int32(32), 16)
    row_bits = jnp.where(
        jnp.isfinite(rows),
        jnp.where(is_finite(derivatives.row_terms, rows), jnp.int32(0), of_slopes),
        jnp.where(is_equality, jnp.int32(8), 4),
    )
    # A variable in tiny units has a slope as large as they are small.
    units = jnp.where(derivatives.x == 0, 1, jnp.minimum(jnp.abs(derivatives.x), 1))
    own = jnp.where(is_finite(inf_norm(derivatives.gradient * units), value), jnp.int32(0), 2)
    bits = jnp.where(jnp.isfinite(value), own, OBJECTIVE_VALUE) | any_of(row_bits)
    # One infinite slope can spoil those of all rows, so a value that is not finite comes first.
    of_values = last_index(~jnp.isfinite(rows))
    return Culprits(bits, jnp.where(of_values < 0, last_index(row_bits > 0), of_values))
