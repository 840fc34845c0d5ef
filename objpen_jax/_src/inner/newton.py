"""Newton's method on G, with the exact Hessian as a dense matrix."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src import cholesky
from objpen_jax._src.arrays import dot, finite_or, gram, probes, times, when
from objpen_jax._src.inner.damping import damped_step
from objpen_jax._src.inner.protocol import Direction, Escape, InnerSolver, Model
from objpen_jax._src.linearisation import DenseLinearisation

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

    _linearisation = DenseLinearisation
    _default_max_steps = 500
    _factorises = True

    def _direction(self, model: Model, memory: Array) -> tuple[Direction, Array]:
        curvature, hessian = model_hessian(model)
        diagonal = jnp.sum(_diagonal_matrix(jnp.ones_like(model.diagonal)) * hessian, axis=0)
        rounding = float(jnp.finfo(hessian.dtype).eps)
        # Rounding alone must not make a singular Hessian look indefinite.
        floor = 4 * rounding * jnp.abs(diagonal) + rounding**1.5 * model.unit

        def factorise_and_solve(damping: Array) -> tuple[Array, Array]:
            factor = cholesky.factorise(hessian + _diagonal_matrix(floor + damping))
            return -cholesky.solve(factor, model.gradient), factor

        attempt, memory = damped_step(model, factorise_and_solve, hessian, memory)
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

        sizes = jnp.sum(jnp.abs(curvature), axis=1)
        return Direction(attempt.step, sizes, solve, find_escape), memory


def model_hessian(model: Model) -> tuple[Array, Array]:
    """The curvature of the Lagrangian, and the model's whole Hessian."""
    derivatives = model.derivatives
    scales = model.scale[:, None] * model.scale[None, :]
    curvature = finite_or(derivatives.hessian(model.weight, model.multipliers) * scales, 0)
    hessian = curvature + gram(derivatives.jacobian * model.scale[None], model.row_stiffness)
    hessian += model.rank_one[:, None] * model.rank_one[None, :]
    return curvature, hessian + _diagonal_matrix(model.diagonal)


def _diagonal_matrix(diagonal: Array) -> Array:
    return jnp.where(jnp.eye(diagonal.size, dtype=bool), diagonal[None], 0)
