"""The model's step by preconditioned conjugate gradients, in O(n + m) memory."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.arrays import LinearMap, dot, finite_or, probes, when
from objpen_jax._src.inner.damping import damped_step
from objpen_jax._src.inner.protocol import Direction, Escape, Model
from objpen_jax._src.linearisation import sampled_sizes

_MOST_ITERATIONS = 400
# Iterations this few cost little beside the rest of a step, so they go on past `_ACCURACY`.
_CHEAP_ITERATIONS = 20
_ACCURACY = 1e-2
_PROBE_ITERATIONS = 50
# Each row adds one large eigenvalue. A few are cheaper to iterate away than to precondition.
_FEW_ROWS = 16


class _Iteration(NamedTuple):
    count: Array
    solution: Array
    residual: Array
    search: Array
    square: Array
    """The residual's squared norm under the preconditioner."""
    curvature: Array
    """Along the last search direction, which is kept if this is not positive."""


def iterative_direction(
    model: Model, curvature: LinearMap, hint: Array, guess: Array | None, exact: bool
) -> tuple[Direction, Array]:
    """A direction for the model, given products with its curvature in scaled variables.

    `guess` is a direction to start along. `exact` says that the curvature is the true one,
    so that negative curvature is worth seeking.
    """
    derivatives, rounding = model.derivatives, float(jnp.finfo(model.gradient.dtype).eps)
    sizes = finite_or(sampled_sizes(curvature, model.gradient), 0)
    rows = (derivatives.column_sizes(jnp.sqrt(model.row_stiffness)) * model.scale) ** 2
    floor = rounding * rows + rounding**1.5 * model.unit
    # A variable with no curvature of its own is held by the rows alone.
    rows_count = (derivatives.rows.size > _FEW_ROWS) | (sizes + model.diagonal < rounding * rows)
    diagonal = sizes + model.diagonal + jnp.where(rows_count, rows, 0) + floor
    limit = min(20 + 5 * model.gradient.size, _MOST_ITERATIONS)

    def iterate(damping: Array, right: Array, limit: int, guess: Array | None = None) -> _Iteration:
        def apply(vector: Array) -> Array:
            return curvature(vector) + model.stiffness(vector) + (floor + damping) * vector

        return _conjugate_gradients(apply, 1 / (diagonal + damping), right, limit, guess)

    def step_for(damping: Array) -> tuple[Array, None]:
        found = iterate(damping, -model.gradient, limit, guess)
        return jnp.where(found.curvature > 0, found.solution, jnp.nan), None

    attempt, hint = damped_step(model, step_for, None, hint)

    def probe() -> Escape:
        start = jnp.where(model.scale > 0, probes(1, model.gradient)[0], 0) * jnp.sqrt(diagonal)
        found = iterate(jnp.zeros_like(hint), start, min(limit, _PROBE_ITERATIONS))
        square = dot(found.search, found.search)
        unit = finite_or(found.search * lax.rsqrt(square), 0)
        return Escape(unit, finite_or(jnp.minimum(found.curvature, 0) / square, 0))

    def find_escape(finishing: Array) -> Escape:
        # The gradient may have no part along negative curvature, so the end is always probed.
        if not exact:
            return Escape.none(model)
        return when(finishing | attempt.near_saddle(model), probe, Escape.none(model))

    def solve(right: Array) -> Array:
        return iterate(attempt.damping, right, limit).solution

    return Direction(attempt.step, sizes, solve, find_escape), hint


def _conjugate_gradients(
    apply: LinearMap, preconditioner: Array, right: Array, limit: int, guess: Array | None
) -> _Iteration:
    """Iterate until the residual is small, or a direction without positive curvature appears."""
    initial = dot(right, preconditioner * right)
    rounding = float(jnp.finfo(right.dtype).eps)

    def unfinished(last: _Iteration) -> Array:
        accuracy = jnp.where(last.count < _CHEAP_ITERATIONS, rounding**0.75, _ACCURACY)
        return (last.square > accuracy**2 * initial) & (last.count < limit) & (last.curvature > 0)

    def iterate(last: _Iteration) -> _Iteration:
        image = apply(last.search)
        curvature = dot(last.search, image)
        length = jnp.where(curvature > 0, last.square / curvature, 0)
        residual = last.residual - length * image
        square = dot(residual, preconditioner * residual)
        search = preconditioner * residual + square / last.square * last.search
        search = jnp.where(curvature > 0, search, last.search)
        solution = last.solution + length * last.search
        return _Iteration(last.count + 1, solution, residual, search, square, curvature)

    solution, residual = jnp.zeros_like(right), right
    if guess is not None:
        image = apply(guess)
        length = dot(right, guess) / dot(guess, image)
        solution, residual = finite_or(length * guess, 0), right - finite_or(length * image, 0)
    search = preconditioner * residual
    first = _Iteration(
        jnp.int32(0), solution, residual, search, dot(residual, search), jnp.ones_like(initial)
    )
    return lax.while_loop(unfinished, iterate, first)
