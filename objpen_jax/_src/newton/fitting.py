"""What a fit adds to the Gauss-Newton step: true curvature near the end, and a bend on the way.

Gauss-Newton curvature is definite and serves well far from a solution. It cannot tell a saddle from
a minimum, and with large residuals it converges slowly or not at all. So once a step promises
little, it is found again with the residuals' own curvature, as by Fletcher and Xu (1987).

A straight step soon leaves a valley that bends. The geodesic acceleration of Transtrum and Sethna
(2012) is the second-order term that takes the residuals back to where the linear model had them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, when
from objpen_jax._src.linalg.system import System
from objpen_jax._src.newton.inertia import Attempt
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
_MOST_ROUNDS = 4


class Arc(NamedTuple):
    bend: Array
    """The share t of the step moves x by t·step + t²·bend."""
    trusted: Array
    """The share over which the residuals then follow their linear model."""


class Fitted(NamedTuple):
    system: System
    attempt: Attempt
    arc: Arc | None
    """None unless f is a sum of squares."""


def fitted(
    derivatives: Linearisation,
    weights: tuple[Array, Array],
    scales: Scales,
    system: System,
    solve: Callable[[System], Attempt],
) -> Fitted:
    """`solve(system)`, improved if this is a fit. `weights` are those of f and the rows in it."""
    first, fit = solve(system), derivatives.residuals
    if fit is None:
        return Fitted(system, first, None)
    values, forward, _ = fit.linear
    change = forward(scales.variables * first.answer.step)
    near = dot(change, change) <= _LITTLE * dot(values, values)
    # A long step that the trust region has cut says nothing of how near the end is.
    near &= (first.delta_w == 0) | (inf_norm(first.answer.step) < _SHORT)
    # What the step takes off the residuals is only the distance from a valley's floor. Counting it
    # would lend the floor the curvature of the walls.
    system = derivatives.system(*weights, scales, jnp.where(near, values + change, 0))
    attempt = when(near, lambda: solve(system), first)
    weight = weights[0] / scales.objective
    return Fitted(
        system, attempt, _arc(derivatives, fit, weight, scales.variables, system, attempt)
    )


class _Round(NamedTuple):
    number: Array
    going: Array
    bend: Array
    """Scaled, and for the share of the step that is tried."""
    change: Array
    """The size of the last change in it."""
    missed: Array
    """The sum of squares by which the last trial missed the linear model."""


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
    step = finite_or(scale * attempt.answer.step, 0)
    fall = inf_norm(jnp.minimum(box.along(step), 0) / box.distance(x))
    share = finite_or(jnp.minimum(_TOWARD_BOUND / fall, 1), 0)
    change = share * forward(step)
    margin = finite_or((1 - _TOWARD_BOUND) * jnp.minimum(x - box.lower, box.upper - x), 0)

    def correct(last: _Round) -> _Round:
        point = box.interior(x + share * step + scale * last.bend, margin)
        missed = fit.function(once(point)) - values - change
        right = -weight * scale * backward(missed), jnp.zeros_like(derivatives.rows)
        more, _ = system.approximate(attempt.factor, right)
        # One that is longer than the last comes from far beyond second order.
        sound = inf_norm(more) < last.change
        matters = dot(missed, missed) > _LITTLE * dot(change, change)
        bend = last.bend + jnp.where(sound, more, 0)
        return _Round(last.number + 1, sound & matters, bend, inf_norm(more), dot(missed, missed))

    first = _Round(
        jnp.int32(0), share > 0, jnp.zeros_like(x), share * inf_norm(attempt.answer.step), 0 * share
    )
    found = lax.while_loop(lambda last: last.going & (last.number < _MOST_ROUNDS), correct, first)
    # A step may lower f and yet have leapt to another branch, as through a capacitance of zero.
    leaps = found.missed > jnp.maximum(dot(change, change) / 4, _LITTLE * dot(values, values))
    trusted = jnp.where(leaps, share / 2, 1)
    return Arc(finite_or(scale * found.bend / share**2, 0), trusted)
