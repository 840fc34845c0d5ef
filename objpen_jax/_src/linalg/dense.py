"""The system with H and J as matrices, by Cholesky's method once the multipliers are eliminated."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.linalg.system import Factor, Pair, System, rounding_floor
from objpen_jax._src.xla import cholesky
from objpen_jax._src.xla.kernels import gram, times, transposed_times


@jax.tree_util.register_dataclass
@dataclass
class DenseSystem(System):
    hessian: Array
    jacobian: Array

    def curvature(self, step: Array) -> Array:
        return transposed_times(self.hessian, step)

    def forward(self, step: Array) -> Array:
        return times(self.jacobian, step)

    def backward(self, multipliers: Array) -> Array:
        return transposed_times(self.jacobian, multipliers)

    def curvature_sizes(self) -> Array:
        return jnp.sum(jnp.abs(self.hessian), axis=0)

    def own_curvature(self) -> Array:
        return _diagonal(self.hessian)

    def factor(self, diagonal: Array, delta_c: Array) -> Factor:
        matrix = self.hessian + gram(self.jacobian, 1 / delta_c)
        own = _diagonal(matrix)
        return Factor(diagonal, delta_c, cholesky.factorise(matrix, diagonal + rounding_floor(own)))

    def approximate(self, factor: Factor, right: Pair) -> Pair:
        step = cholesky.solve(factor.parts, right[0] + self.backward(right[1] / factor.delta_c))
        return step, (self.forward(step) - right[1]) / factor.delta_c


def _diagonal(matrix: Array) -> Array:
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))
