"""Newton's method on G, with the exact Hessian as a dense matrix."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import (
    SMALL_MATRIX,
    dot,
    entry,
    finite_or,
    probes,
    product,
    times,
    transposed_times,
    when,
)
from objpen_jax._src.inner.damping import damped_step
from objpen_jax._src.inner.protocol import Direction, Escape, InnerSolver, Model
from objpen_jax._src.linalg import cholesky
from objpen_jax._src.problem.linearisation import DenseLinearisation

_INVERSE_ITERATIONS = 8


@dataclass(frozen=True)
class Newton(InnerSolver):
    """Newton's method with the exact Hessian, for up to about a thousand variables.

    The Hessian is damped until it is positive definite and the step is of sensible
    length, so indefinite and singular ones are safe. At a saddle the step follows
    negative curvature. A step takes O(n² + mn) memory and O(n³ + mn²) time.

    >>> import objpen_jax as op
    >>> result = op.minimize(lambda x: (x - 3) ** 2, 0.0, ineq=lambda x: x - 1, inner=op.Newton())
    >>> round(float(result.x), 3)
    1.0
    """

    linearisation = DenseLinearisation
    default_max_steps = 500
    factorises = True

    def direction(self, model: Model, memory: Array) -> tuple[Direction, Array]:
        lagrangian = model.derivatives.hessian(model.weight, model.multipliers, model.scale)
        hessian = model_hessian(model, lagrangian)
        diagonal = lax.slice(hessian.ravel(), (0,), (hessian.size,), (len(hessian) + 1,))
        rounding = float(jnp.finfo(hessian.dtype).eps)
        # Rounding alone must not make a singular Hessian look indefinite.
        floor = 4 * rounding * jnp.abs(diagonal) + rounding**1.5 * model.unit

        def factorise_and_solve(damping: Array) -> tuple[Array, cholesky.Factor]:
            factor = cholesky.factorise(hessian, floor + damping)
            return -cholesky.solve(factor, model.gradient), factor

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(cholesky.factorise, hessian, floor))
        attempt, memory = damped_step(model, factorise_and_solve, blank, memory)
        solve = functools.partial(cholesky.solve, attempt.factor)

        def refine(_: Array, vector: Array) -> Array:
            vector = solve(vector * attempt.damping)
            return vector * lax.rsqrt(dot(vector, vector))

        def most_negative() -> Escape:
            start = probes(1, model.gradient)[0]
            vector = finite_or(lax.fori_loop(0, _INVERSE_ITERATIONS, refine, start), 0)
            return Escape(vector, dot(vector, times(hessian, vector)))

        def find_escape(_: Array) -> Escape:
            # The factorisation has already shown whether there is negative curvature.
            return when(attempt.near_saddle(model), most_negative, Escape.none(model))

        def sizes() -> Array:
            curvature = _scaled(lagrangian, model.scale[:, None], model.scale[None])
            return jnp.sum(jnp.abs(curvature), axis=0)

        return Direction(attempt.step, sizes, solve, find_escape), memory


def model_hessian(model: Model, lagrangian: Array) -> Array:
    """The model's whole Hessian, given the Lagrangian's in the user's units."""
    jacobian, scale, index = model.derivatives.jacobian, model.scale, jnp.arange(len(lagrangian))

    def row(number: Array) -> Array:
        pull = entry(jacobian, number, axis=1) * model.row_stiffness * entry(scale, number)
        total = transposed_times(jacobian, pull) * scale
        total += _scaled(entry(lagrangian, number), entry(scale, number), scale)
        total += entry(model.rank_one, number) * model.rank_one
        return total + jnp.where(index == number, model.diagonal, 0)

    # XLA vectorises a small matrix only if it is made a row at a time.
    if max(jacobian.size, scale.size) * scale.size <= SMALL_MATRIX:
        return lax.map(row, index)
    scaled = jacobian * scale[None]
    hessian = _scaled(lagrangian, scale[:, None], scale[None])
    hessian += product(scaled.T * model.row_stiffness[None], scaled)
    return hessian + jnp.outer(model.rank_one, model.rank_one) + jnp.diag(model.diagonal)


def _scaled(curvature: Array, row_scale: Array, column_scale: Array) -> Array:
    return finite_or(curvature * (row_scale * column_scale), 0)
