"""What a fit adds to the Gauss-Newton step: true curvature near the end, and a bend on the way.

Gauss-Newton curvature is definite and serves well far from a solution. It cannot tell a saddle from
a minimum, and with large residuals it converges slowly or not at all. So once a step promises
little, it is found again with the residuals' own curvature, as by Fletcher and Xu (1987).

A straight step soon leaves a valley that bends. The geodesic acceleration of Transtrum and Sethna
(2012) is the second-order term that takes the residuals back to where the linear model had them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import blank_like, finite_or, select
from objpen_jax._src.linalg.system import System
from objpen_jax._src.newton.inertia import Attempt, Equations, corrected_step, unsolved
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.problem.squares import Residuals
from objpen_jax._src.xla.kernels import dot, inf_norm, once

# A step promises little if it changes the residuals by this share of their sum of squares.
_LITTLE = 1e-2
# A step is short if it moves no variable by more than this share of its scale.
_SHORT = 0.03
# The residuals are tried at most this share of the way to a bound.
_TOWARD_BOUND = 0.9
# Each round costs an evaluation of the residuals, and more would cost as much as another step.
_MOST_ROUNDS = 6
# Each correction must be this much shorter than the one before, and the first than the step.
_CONTRACTION = 0.5
# A step has left the linear model if it misses it by this share of the change, in squares.
_LEAP = 0.25


class Arc(NamedTuple):
    bend: Array
    """The share t of the step moves x by t·step + t²·bend."""
    trusted: Array
    """The share over which the residuals then follow their linear model."""


class Fitted(NamedTuple):
    system: System
    attempt: Attempt
    arc: Arc


class _Pass(NamedTuple):
    number: Array
    wanted: Array
    left: Array
    """The residuals whose curvature is to count."""
    system: System | None
    """If it can be carried."""
    attempt: Attempt


def fitted(
    derivatives: Linearisation,
    weights: tuple[Array, Array],
    scales: Scales,
    gauss_newton: System,
    equations: Equations,
) -> Fitted:
    """`weights` are those of f and the rows in the Hessian."""
    fit, is_carried = derivatives.residuals, gauss_newton.factorises
    assert fit is not None
    values, forward, _ = fit.linear

    def solve(last: _Pass) -> _Pass:
        system = derivatives.completed(gauss_newton, *weights, scales, last.left)
        attempt = corrected_step(system, equations)
        change = forward(scales.variables * attempt.answer.step)
        near = (last.number == 0) & (dot(change, change) <= _LITTLE * dot(values, values))
        # A long step that the trust region has cut says nothing of how near the end is.
        near &= (attempt.delta_w == 0) | (inf_norm(attempt.answer.step) < _SHORT)
        # What the step takes off the residuals is only the distance from a valley's floor.
        # Counting it would give the floor the curvature of the walls.
        left = jnp.where(near, values + change, last.left)
        return _Pass(last.number + 1, near, left, system if is_carried else None, attempt)

    # It is a loop of one or two turns, so that the factorisation is compiled only once.
    blank = blank_like(gauss_newton) if is_carried else None
    first = jnp.int32(0), jnp.asarray(True), jnp.zeros_like(values), blank
    *_, left, system, attempt = lax.while_loop(
        lambda last: last.wanted, solve, _Pass(*first, unsolved(gauss_newton, equations))
    )
    system = system or derivatives.completed(gauss_newton, *weights, scales, left)
    weight = weights[0] / scales.objective
    return Fitted(
        system, attempt, _arc(derivatives, fit, weight, scales.variables, system, attempt)
    )


class _Round(NamedTuple):
    number: Array
    going: Array
    share: Array
    """Of the step, that is tried."""
    bend: Array
    """Scaled, and for that share."""
    change: Array
    """The size of the last change in it."""


def _arc(
    derivatives: Linearisation,
    fit: Residuals,
    weight: Array,
    scale: Array,
    system: System,
    attempt: Attempt,
) -> Arc:
    """By the chord method, of which the first round is the acceleration itself."""
    box, x, (values, forward, backward) = derivatives.problem.box, derivatives.x, fit.linear
    step, size = finite_or(scale * attempt.answer.step, 0), inf_norm(attempt.answer.step)
    fall = inf_norm(jnp.minimum(box.along(step), 0) / box.distance(x))
    longest, change = finite_or(jnp.minimum(_TOWARD_BOUND / fall, 1), 0), forward(step)
    margin = finite_or((1 - _TOWARD_BOUND) * jnp.minimum(x - box.lower, box.upper - x), 0)

    def correct(last: _Round) -> _Round:
        point = box.interior(x + last.share * step + scale * last.bend, margin)
        missed = fit.function(once(point)) - values - last.share * change
        right = -weight * scale * backward(missed), jnp.zeros_like(derivatives.rows)
        more, _ = system.approximate(attempt.factor, right)
        square, promised = dot(missed, missed), last.share**2 * dot(change, change)
        # A correction that does not shrink comes from far beyond second order.
        sound = inf_norm(more) < _CONTRACTION * last.change
        number, bend = last.number + 1, last.bend + jnp.where(sound, more, 0)
        corrected = _Round(
            number, sound & (square > _LITTLE * promised), last.share, bend, inf_norm(more)
        )
        # Such a step may lower f and yet leap to another branch, as through a capacitance of zero.
        leaps = ~sound & ~(square <= jnp.maximum(_LEAP * promised, _LITTLE * dot(values, values)))
        return select(leaps, first(number, last.share / 2), corrected)

    def first(number: Array, share: Array) -> _Round:
        return _Round(number, share > 0, share, jnp.zeros_like(x), share * size)

    found = lax.while_loop(
        lambda last: last.going & (last.number < _MOST_ROUNDS),
        correct,
        first(jnp.int32(0), longest),
    )
    trusted = jnp.where(found.share < longest, found.share, 1)
    return Arc(finite_or(scale * found.bend / found.share**2, 0), trusted)
