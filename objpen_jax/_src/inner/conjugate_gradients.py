"""The model's step by preconditioned conjugate gradients, in O(n + m) memory."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import LinearMap, dot, finite_or, probes, when
from objpen_jax._src.inner.damping import damped_step
from objpen_jax._src.inner.protocol import Direction, Escape, Model
from objpen_jax._src.linalg import tridiagonal
from objpen_jax._src.problem.linearisation import sampled_sizes

_MOST_ITERATIONS = 400
# Iterations this few cost little beside the rest of a step, so they go on past `_ACCURACY`.
_CHEAP_ITERATIONS = 20
_ACCURACY = 1e-2
_PROBE_ITERATIONS = 50
# Stiff rows add a cluster of large eigenvalues, which costs few iterations. Their full diagonal
# would smear the other cluster, so it counts only for variables with next to no curvature.
_ROW_SHARE = 1e-4


class _Iteration(NamedTuple):
    number: Array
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
    diagonal = sizes + model.diagonal + _ROW_SHARE * rows + floor
    limit = min(20 + 5 * model.gradient.size, _MOST_ITERATIONS)

    def local(vector: Array) -> Array:
        return curvature(vector) + model.stiffness(vector) + floor * vector

    def damped(damping: Array) -> LinearMap:
        return lambda v: local(v) + dot(model.rank_one, v) * model.rank_one + damping * v

    seek_band = exact and derivatives.is_large
    if seek_band:
        band, is_banded = tridiagonal.detect(local, model.gradient)

    def damped_band(damping: Array) -> tridiagonal.Tridiagonal:
        return band._replace(diagonal=band.diagonal + damping)

    def iterate(damping: Array, use_band: Array, right: Array, guess: Array | None) -> _Iteration:
        def by_diagonal(residual: Array) -> Array:
            return residual / (diagonal + damping)

        def by_either(residual: Array) -> Array:
            return lax.cond(use_band, damped_band(damping).solve, by_diagonal, residual)

        precondition = by_either if seek_band else by_diagonal
        return _conjugate_gradients(damped(damping), precondition, right, limit, guess)

    def step_for(damping: Array) -> tuple[Array, Array]:
        use_band = (
            when(is_banded, damped_band(damping).is_positive_definite, no) if seek_band else no
        )
        found = iterate(damping, use_band, -model.gradient, guess)
        return jnp.where(found.curvature > 0, found.solution, jnp.nan), use_band

    no = jnp.asarray(False)
    attempt, hint = damped_step(model, step_for, no, hint)

    def probe() -> Escape:
        start = jnp.where(model.scale > 0, probes(1, model.gradient)[0], 0) * jnp.sqrt(diagonal)
        found = _conjugate_gradients(
            damped(jnp.zeros_like(hint)),
            lambda residual: residual / diagonal,
            start,
            min(limit, _PROBE_ITERATIONS),
            None,
        )
        square = dot(found.search, found.search)
        unit = finite_or(found.search * lax.rsqrt(square), 0)
        return Escape(unit, finite_or(jnp.minimum(found.curvature, 0) / square, 0))

    def find_escape(finishing: Array) -> Escape:
        # The gradient may have no part along negative curvature, so the end is always probed.
        if not exact:
            return Escape.none(model)
        return when(finishing | attempt.near_saddle(model), probe, Escape.none(model))

    def solve(right: Array) -> Array:
        return iterate(attempt.damping, attempt.factor, right, None).solution

    return Direction(attempt.step, lambda: sizes, solve, find_escape), hint


def _conjugate_gradients(
    apply: LinearMap, precondition: LinearMap, right: Array, limit: int, guess: Array | None
) -> _Iteration:
    """Iterate until the residual is small, or a direction without positive curvature appears."""
    search = precondition(right)
    initial = dot(right, search)
    rounding = float(jnp.finfo(right.dtype).eps)

    def unfinished(last: _Iteration) -> Array:
        accuracy = jnp.where(last.number < _CHEAP_ITERATIONS, rounding**0.75, _ACCURACY)
        return (last.square > accuracy**2 * initial) & (last.number < limit) & (last.curvature > 0)

    def iterate(last: _Iteration) -> _Iteration:
        image = apply(last.search)
        curvature = dot(last.search, image)
        length = jnp.where(curvature > 0, last.square / curvature, 0)
        residual = last.residual - length * image
        search = precondition(residual)
        square = dot(residual, search)
        search = jnp.where(curvature > 0, search + square / last.square * last.search, last.search)
        solution = last.solution + length * last.search
        return _Iteration(last.number + 1, solution, residual, search, square, curvature)

    solution, residual = jnp.zeros_like(right), right
    if guess is not None:
        image = apply(guess)
        length = dot(right, guess) / dot(guess, image)
        solution, residual = finite_or(length * guess, 0), right - finite_or(length * image, 0)
        search = precondition(residual)
    first = _Iteration(
        jnp.int32(0), solution, residual, search, dot(residual, search), jnp.ones_like(initial)
    )
    return lax.while_loop(unfinished, iterate, first)
