"""Values and derivatives of a problem at one point: matrix-free, dense or sparse."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import LinearMap, finite_or, gather, sampled_sizes
from objpen_jax._src.linalg.dense import DenseSystem
from objpen_jax._src.linalg.krylov import KrylovSystem
from objpen_jax._src.linalg.system import System
from objpen_jax._src.problem.function import Stencil
from objpen_jax._src.problem.problem import Problem, Scales
from objpen_jax._src.problem.structure import Structure
from objpen_jax._src.xla.entrywise import matrix_of
from objpen_jax._src.xla.kernels import once, times, transposed_times


class Linearisation:
    """Matrix-free derivatives, in O(n + m) memory."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x = problem, x
        self.value, _, backward = problem.objective.linearise(x)
        self.gradient = self._tamed(backward(jnp.ones_like(self.value)))
        self.rows, self._pushforward, self._pullback = problem.rows.linearise(x)

    def _tamed(self, slopes: Array) -> Array:
        """A fixed variable may sit where its derivative is infinite, as a root's is at zero."""
        return jnp.where(self.problem.box.fixed, finite_or(slopes, 0), slopes)

    def forward(self, step: Array) -> Array:
        """J·step."""
        return self._pushforward(step)

    def backward(self, weights: Array) -> Array:
        """Jᵀ·weights."""
        return self._tamed(self._pullback(weights))

    def certain_backward(self, weights: Array) -> Array:
        """The same, relying on no pattern."""
        return self.backward(weights)

    def row_sizes(self, scale: Array) -> Array:
        """How much each row changes over a move of `scale`."""
        return sampled_sizes(lambda probe: self.forward(scale * probe), self.x)

    def column_sizes(self, weights: Array) -> Array:
        """The size of the terms that are summed in each entry of `backward(weights)`."""
        return sampled_sizes(lambda probe: self.backward(weights * probe), self.rows)

    def hessian_map(self, weight: Array, multipliers: Array, scales: Scales) -> LinearMap:
        """Products with the Hessian of weight·f + multipliers·rows, over `scales.objective`."""
        problem, unit = self.problem, scales.objective
        stencil = Stencil(problem.box, scales.variables, problem.machine_eps)
        own = problem.objective.curvature(self.x, weight / unit, stencil)
        if not multipliers.size:
            return own
        rows = problem.rows.curvature(self.x, multipliers / unit, stencil)
        return lambda step: own(step) + rows(step)

    def system(self, weight: Array, multipliers: Array, scales: Scales) -> System:
        """That Hessian and the Jacobian, with everything divided by its scale."""
        product, scale = self.hessian_map(weight, multipliers, scales), scales.variables

        def curvature(step: Array) -> Array:
            return finite_or(scale * product(scale * step), 0)

        return KrylovSystem(*self.scaled_maps(scales), curvature, self.x)

    def scaled_maps(self, scales: Scales) -> tuple[LinearMap, LinearMap]:
        return (
            lambda step: self.forward(scales.variables * step) / scales.rows,
            lambda weights: scales.variables * self.backward(weights / scales.rows),
        )


class DenseLinearisation(Linearisation):
    """With the Jacobian formed once."""

    def __init__(self, problem: Problem, x: Array) -> None:
        super().__init__(problem, x)
        columns = matrix_of(self._pushforward, x, problem.rows.vectorises)
        jacobian = jnp.where(problem.box.fixed[None], finite_or(columns, 0), columns)
        self.value, self.gradient, self.rows, self.jacobian = map(
            once, (self.value, self.gradient, self.rows, jacobian)
        )

    def forward(self, step: Array) -> Array:
        return times(self.jacobian, step)

    def backward(self, weights: Array) -> Array:
        return transposed_times(self.jacobian, weights)

    def row_sizes(self, scale: Array) -> Array:
        return times(jnp.abs(self.jacobian), scale)

    def column_sizes(self, weights: Array) -> Array:
        return transposed_times(jnp.abs(self.jacobian), jnp.abs(weights))

    def system(self, weight: Array, multipliers: Array, scales: Scales) -> System:
        product, scale = self.hessian_map(weight, multipliers, scales), scales.variables
        hessian = matrix_of(product, self.x, self.problem.vectorises, symmetric=True)
        return DenseSystem(
            finite_or(hessian * (scale[:, None] * scale[None]), 0),
            self.jacobian * scale[None] * (1 / scales.rows)[:, None],
        )


class SparseLinearisation(Linearisation):
    """With the entries of the Jacobian that its pattern allows."""

    def __init__(self, problem: Problem, x: Array, structure: Structure) -> None:
        super().__init__(problem, x)
        assert structure.plan is not None
        self.plan, (by_rows, self.by_curvature) = structure.plan, structure.colourings
        entries = by_rows.entries(self._pushforward, self._pullback, x, problem.rows.vectorises)
        if len(problem.box.limits):
            fixed = gather(problem.box.fixed, self.plan.jacobian.col)
            entries = jnp.where(fixed, finite_or(entries, 0), entries)
        self.entries = entries
        _, by_row, by_column = self.plan.paddings
        self.jacobian = by_row.filled(self.entries)
        self.transpose = by_column.filled(self.entries)

    def forward(self, step: Array) -> Array:
        return self.jacobian.times(step)

    def backward(self, weights: Array) -> Array:
        return self.transpose.times(weights)

    def certain_backward(self, weights: Array) -> Array:
        return super().backward(weights)

    def row_sizes(self, scale: Array) -> Array:
        return self.jacobian.mapped(jnp.abs).times(scale)

    def column_sizes(self, weights: Array) -> Array:
        return self.transpose.mapped(jnp.abs).times(jnp.abs(weights))

    def system(self, weight: Array, multipliers: Array, scales: Scales) -> System:
        product, scale, plan = (
            self.hessian_map(weight, multipliers, scales),
            scales.variables,
            self.plan,
        )
        hessian = self.by_curvature.entries(product, product, self.x, self.problem.vectorises)
        hessian *= gather(scale, plan.hessian.row) * gather(scale, plan.hessian.col)
        factors = gather(scale, plan.jacobian.col) * gather(1 / scales.rows, plan.jacobian.row)
        return plan.system(finite_or(hessian, 0), self.entries * factors)
