"""A variable's scale: how far it can move before the functions change.

Its distance from zero is only an upper limit. A frequency of 7 GHz may belong to a line that is
1 MHz wide, and a scale that is too large inflates the sizes of f and the rows, until steps leap
over the solution and real errors pass the KKT test. So each variable also has a *reach*, which is
cut wherever a move of one scale would change a function by far more than that function's own terms.
Like the scaling of Moré (1978), it then follows the derivatives, whatever the origin and the units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import blank_like, finite_or, probes, when
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Scales
from objpen_jax._src.problem.scaling import (
    PROBE_POWER,
    Change,
    Measurement,
    measure,
    widest_scale,
)
from objpen_jax._src.xla.kernels import any_of

# A scale may be this many times the move that changes a function by its own terms. Those are only
# estimated, and a scale that is too small costs steps.
_LEEWAY = 10
# A start below this is more likely a zero than a hint of the variable's unit.
_SMALLEST_GUESS = 1e-4
# A scale is at least this share of the move that changes the Lagrangian by f's size.
_MATTERING_SHARE = 0.3
# And at least this power of the machine epsilon of x, so that a probe moves x by several roundings.
_FINEST_POWER = 0.6
# A value may pass through zero, so each step forgets only this share of an earlier one.
_FADING = 0.5
# A variable within this share of its scale from zero may be on its way there.
_VANISHING = 0.1
# A round can cut a scale about a hundredfold, even in float32.
_MOST_ROUNDS = 12
# Scales that a further round would change by less than this factor are near enough.
_SETTLED = 2


def hinted_scale(x: Array) -> Array:
    """A small value hints at a small unit. Any other sets no limit."""
    hint = (jnp.abs(x) > 1e-3 * _SMALLEST_GUESS) & (jnp.abs(x) < 1)
    return jnp.where(hint, jnp.maximum(jnp.abs(x), _SMALLEST_GUESS), jnp.inf)


class Reach(NamedTuple):
    """What a solve remembers of sizes."""

    variables: Array
    """The most that each scale may be."""
    objective: Array
    """How large f has lately been; zero if that is unknown."""
    rows: Array

    @classmethod
    def guessed(cls, box: Box, start: Array, rows: int, warm: Array) -> "Reach":
        """In an earlier solution, a small value is no hint of a unit."""
        variables = jnp.where(warm, jnp.inf, hinted_scale(box.clip(start)))
        zero = jnp.zeros((), start.dtype)
        return cls(variables, zero, jnp.zeros(rows, start.dtype))

    def scale(self, box: Box, x: Array, machine_eps: float) -> Array:
        finest = machine_eps**_FINEST_POWER * jnp.abs(x)
        return jnp.minimum(jnp.maximum(self.variables, finest), widest_scale(box, x))

    def after(self, move: Array) -> "Reach":
        """A step shows that a variable can move that far."""
        return self._replace(variables=self.variables + jnp.abs(move))

    def lifted(self, box: Box, x: Array, matters: Callable[[], Array]) -> "Reach":
        """Or rounding would swamp a variable that hardly `matters`, such as a state at rest."""
        limited = any_of(self.variables < widest_scale(box, x))
        least = when(limited, lambda: _MATTERING_SHARE * matters(), jnp.zeros_like(x))
        return self._replace(variables=jnp.fmax(self.variables, least))


class _Round(NamedTuple):
    number: Array
    settled: Array
    scale: Array
    """To try next."""
    measurement: Measurement


def survey(
    derivatives: Linearisation, reach: Reach, tolerance: Array, finite: Array
) -> tuple[Scales, Reach]:
    """The scales at a point. Derivatives that are not `finite` refute none."""
    problem, x = derivatives.problem, derivatives.x
    reach = Reach(
        reach.variables,
        _remembered(reach.objective, derivatives.value, derivatives.objective_terms, problem),
        _remembered(reach.rows, derivatives.rows, derivatives.row_terms, problem),
    )
    # f may be near zero by chance, so its slope alone refutes only a distance from the origin.
    sloping = _LEEWAY * reach.objective / jnp.abs(derivatives.gradient)
    sloping = jnp.where(finite & (sloping > 0), jnp.maximum(sloping, 1), jnp.inf)
    reach = reach._replace(variables=jnp.minimum(reach.variables, sloping))
    widest = reach.scale(problem.box, x, problem.machine_eps)

    def run(last: _Round) -> _Round:
        found, again = measure(derivatives, last.scale), last.number > 0
        own = _own_terms(reach.objective, found.objective), _own_terms(reach.rows, found.rows)
        bent = _is_bent(found.objective, own[0]), _is_bent(found.rows, own[1])
        tiny = _tiny_terms(derivatives, found, tolerance) if problem.has_rows else own[1]

        def shorter() -> Array:
            weights = _inverse(own[0]), _inverse(jnp.where(tiny > 0, tiny, own[1]))
            by_slope = _LEEWAY / derivatives.column_sizes(_inverse(tiny))
            by_curvature = _limit_by_curvature(derivatives, last.scale, *weights)
            limit = reach._replace(variables=jnp.minimum(by_slope, by_curvature))
            return jnp.fmin(limit.scale(problem.box, x, problem.machine_eps), widest)

        # One variable's excess is charged to those that it is coupled to. Later rounds undo that.
        refuted = finite & (bent[0] | any_of(bent[1] | (tiny > 0)))
        scale = when(again | refuted, shorter, last.scale)
        changes = (_SETTLED * scale < last.scale) | (scale > _SETTLED * last.scale)
        return _Round(last.number + 1, ~any_of(changes), scale, found)

    rows, one = derivatives.rows, derivatives.value
    blank = blank_like(Measurement(Scales(x, one, rows), Change(one, one), Change(rows, rows)))
    last = lax.while_loop(
        lambda last: ~last.settled & (last.number < _MOST_ROUNDS),
        run,
        _Round(jnp.int32(0), jnp.asarray(False), widest, blank),
    )
    scale = last.measurement.scales.variables
    reach = reach._replace(variables=jnp.where(scale < widest, scale, reach.variables))
    return last.measurement.scales, reach


def mattering(
    derivatives: Linearisation, scales: Scales, multipliers: Array, curvature_sizes: Array
) -> Array:
    """The move of each variable that changes the Lagrangian by f's size.

    `curvature_sizes` are those of its Hessian's rows, in scaled variables.
    """
    terms = jnp.abs(derivatives.gradient) + derivatives.column_sizes(multipliers)
    bending = scales.variables * jnp.sqrt(scales.objective / curvature_sizes)
    return jnp.fmin(scales.objective / terms, bending)


def _remembered(earlier: Array, value: Array, terms: Array, problem: Problem) -> Array:
    """A function that tends to zero has no size of its own, so none fades below 1."""
    size = finite_or(jnp.abs(value), 0)
    size = jnp.where(size > 4 * problem.machine_eps * terms, size, 0)
    return jnp.maximum(size, jnp.maximum(_FADING * earlier, jnp.minimum(earlier, 1)))


def _own_terms(value: Array, change: Change) -> Array:
    """The larger of a function's value and what it gains before curvature turns its slope."""
    return jnp.fmax(value, change.slope * jnp.minimum(change.slope / change.curvature, 1))


def _is_bent(change: Change, own: Array) -> Array:
    return (own > 0) & ~(change.curvature <= (_SETTLED * _LEEWAY) ** 2 * own)


def _inverse(sizes: Array) -> Array:
    return finite_or(1 / sizes, 0)


def _tiny_terms(derivatives: Linearisation, found: Measurement, tolerance: Array) -> Array:
    """Those of each row that is near zero for its scale, but not for its terms; or else zero.

    Terms may rightly vanish, as at a state that must be zero. So they count only if some are left
    once the small variables have gone.
    """
    problem, x, size = derivatives.problem, derivatives.x, jnp.abs(derivatives.rows)
    scales, (slope, curvature) = found.scales, found.rows
    unresolved = size <= _SETTLED * tolerance * scales.rows
    unresolved &= size > jnp.sqrt(tolerance) * derivatives.row_terms

    def terms() -> Array:
        # Not quite zero, which may be a bound at which a function is undefined.
        gone = jnp.where(jnp.abs(x) < _VANISHING * scales.variables, problem.machine_eps**2 * x, x)
        left = finite_or(jnp.abs(problem.rows(problem.box.clip(gone))), 0)
        # A straight equality with a constant within rounding holds a state that has come to rest.
        least = jnp.where(problem.is_equality & (curvature < _LEEWAY * slope), slope, size)
        lasting = unresolved & (left > problem.machine_eps * least)
        return jnp.where(lasting, jnp.maximum(left, size), 0)

    return when(any_of(unresolved), terms, jnp.zeros_like(size))


def _limit_by_curvature(
    derivatives: Linearisation, scale: Array, weight: Array, weights: Array
) -> Array:
    """For each variable, from the gradients of the weighted functions at two nearby points."""
    problem, x = derivatives.problem, derivatives.x

    def limit(share: Array) -> Array:
        length = jnp.maximum(share * scale, 8 * problem.machine_eps * jnp.abs(x))
        there = Linearisation(problem, problem.box.beside(x, length * probes(1, x)[0]))
        change = weight * jnp.abs(there.gradient - derivatives.gradient)
        if not problem.form.has_constant_jacobian:
            change += jnp.abs(there.backward(weights) - derivatives.backward(weights))
        found = _LEEWAY * finite_or(jnp.sqrt(jnp.abs(there.x - x)) * lax.rsqrt(change), jnp.inf)
        # A probe that overflows or leaves a function's domain was itself too long.
        return jnp.where(jnp.isfinite(change), found, _LEEWAY * length)

    shares = problem.machine_eps ** jnp.array([2 * PROBE_POWER, PROBE_POWER], x.dtype)
    near, far = lax.map(limit, shares)
    # The near one cannot leap over a narrow peak. The far one sees past an inflection, but what it
    # finds depends on the scale, so it is followed only halfway.
    return jnp.fmin(near, jnp.sqrt(far * scale))
