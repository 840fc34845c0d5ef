"""Half a sum of squares, with Gauss-Newton curvature; see Nocedal and Wright, Section 10.3."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import LinearMap
from objpen_jax._src.linalg.columns import matrix_of
from objpen_jax._src.problem.function import (
    Differentiated,
    Function,
    Linear,
    Stencil,
    from_jacobian,
)


class Residuals(NamedTuple):
    """At one point."""

    function: Function
    linear: Linear
    jacobian: Array | None
    """If it is formed."""


class SumOfSquares(Function):
    """`curvature` leaves out the residuals' own, which `newton.fitting` adds where it helps."""

    is_gauss_newton = True

    def __init__(self, residuals: Differentiated, dense: bool) -> None:
        self.function, self.dense = residuals, dense
        # Differences move the point, which only the seeds are known to allow.
        self.vectorises = residuals.vectorises and residuals.calculus.second != "differences"
        self._known: list[tuple[Array, Residuals]] = []

    def __call__(self, x: Array) -> Array:
        return jnp.sum(self.function(x) ** 2) / 2

    def linearise(self, x: Array) -> Linear:
        values, forward, backward = self.residuals(x).linear
        return Linear(
            jnp.sum(values**2) / 2,
            lambda step: jnp.sum(values * forward(step)),
            lambda weight: backward(weight * values),
        )

    def curvature(self, x: Array, weights: Array, stencil: Stencil) -> LinearMap:
        _, forward, backward = self.residuals(x).linear
        return lambda step: backward(weights * forward(step))

    def near(self, x: Array, nearby: Array) -> Array:
        """From the linear model of the residuals, which spares evaluating and compiling them."""
        values, forward, _ = self.residuals(x).linear
        return jnp.sum((values + forward(nearby - x)) ** 2) / 2

    def residuals(self, x: Array) -> Residuals:
        """The gradient and the curvature share one Jacobian, so it is compiled only once."""
        for point, found in self._known:
            if point is x:
                return found
        linear, jacobian = self.function.linearise(x), None
        if self.dense:
            jacobian = matrix_of(linear.forward, x, self.function.vectorises)
            linear = from_jacobian(linear.value, jacobian)
        self._known.append((x, Residuals(self.function, linear, jacobian)))
        return self._known[-1][1]
