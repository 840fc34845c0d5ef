"""Half a sum of squares, with Gauss-Newton curvature; see Nocedal and Wright, Section 10.3."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import LinearMap
from objpen_jax._src.problem.function import Function, Linear, Stencil, from_jacobian
from objpen_jax._src.xla.entrywise import matrix_of


class SumOfSquares(Function):
    """It asks its `residuals` for first derivatives alone."""

    is_gauss_newton = True

    def __init__(self, residuals: Function, dense: bool) -> None:
        self.residuals, self.dense, self.vectorises = residuals, dense, residuals.vectorises
        self._latest: tuple[Array, Linear] | None = None

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.residuals(x) ** 2) / 2

    def linearise(self, x: Array) -> Linear:
        values, forward, backward = self._linear(x)
        return Linear(
            jnp.sum(values**2) / 2,
            lambda step: jnp.sum(values * forward(step)),
            lambda weight: backward(weight * values),
        )

    def curvature(self, x: Array, weights: Array, stencil: Stencil) -> LinearMap:
        _, forward, backward = self._linear(x)
        return lambda step: backward(weights * forward(step))

    def near(self, x: Array, nearby: Array) -> Array:
        """From the linear model of the residuals, which spares evaluating and compiling them."""
        values, forward, _ = self._linear(x)
        return jnp.sum((values + forward(nearby - x)) ** 2) / 2

    def _linear(self, x: Array) -> Linear:
        """The gradient and the curvature share one Jacobian, so it is compiled only once."""
        if self._latest is None or self._latest[0] is not x:
            linear = self.residuals.linearise(x)
            if self.dense:
                linear = from_jacobian(linear.value, matrix_of(linear.forward, x, self.vectorises))
            self._latest = x, linear
        return self._latest[1]
