"""Newton's method on G, with Hessian-vector products in place of the Hessian."""

from dataclasses import dataclass

from jax import Array

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.inner.conjugate_gradients import iterative_direction
from objpen_jax._src.inner.protocol import Direction, InnerSolver, Model
from objpen_jax._src.problem.linearisation import Linearisation


@dataclass(frozen=True)
class NewtonCG(InnerSolver):
    """Matrix-free Newton, for large problems.

    Each step comes from conjugate gradients on exact Hessian-vector products, with a
    diagonal or tridiagonal preconditioner that is found from a few more. Memory is O(n + m), in the
    solve and in its derivative.

    >>> import jax.numpy as jnp, objpen_jax as op
    >>> result = op.minimize(
    ...     lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(50), bounds=(None, 1), inner=op.NewtonCG()
    ... )
    >>> round(float(result.fun), 1)
    50.0
    """

    linearisation = Linearisation
    default_max_steps = 500

    def direction(self, model: Model, memory: Array) -> tuple[Direction, Array]:
        hessian = model.derivatives.hessian_map(model.weight, model.multipliers, model.scale)

        def curvature(step: Array) -> Array:
            return finite_or(model.scale * hessian(model.scale * step), 0)

        return iterative_direction(model, curvature, memory, guess=None, exact=True)
