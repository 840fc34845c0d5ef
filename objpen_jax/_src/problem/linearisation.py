"""Values and derivatives of a problem at one point: matrix-free, dense or sparse."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import LinearMap, gather, moderate_or, probes, sampled_sizes, when
from objpen_jax._src.linalg.columns import matrix_of
from objpen_jax._src.linalg.dense import DenseSystem
from objpen_jax._src.linalg.krylov import KrylovSystem
from objpen_jax._src.linalg.padded import PaddedMatrix
from objpen_jax._src.linalg.square_root import SquareRootSystem, triangular_root
from objpen_jax._src.linalg.system import Pair, System
from objpen_jax._src.problem.function import Stencil, Unless, differences
from objpen_jax._src.problem.problem import Constants, Problem, Scales
from objpen_jax._src.problem.squares import SumOfSquares
from objpen_jax._src.problem.structure import Structure
from objpen_jax._src.xla.kernels import any_of, inf_norm, once, times, transposed_times
from objpen_jax._src.xla.seeds import opaque

# Assembled matrices must be right to this power of the machine epsilon. That leaves room for
# cancellation, and for curvature that comes from differences.
_PATTERN_POWER = 1 / 3
# A fit's Jacobian is factorised while it has at most this many entries. A few copies take 2 GB.
_MOST_ROOT_ENTRIES = 50_000_000
# A Jacobian this small costs as little by rows as by columns.
_FEW_ENTRIES = 500


class Linearisation:
    """Matrix-free derivatives, in O(n + m) memory."""

    _kept_jacobian: Any = None
    """In the form that `Constants` hands on."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x = problem, x
        self.value, _, backward = problem.objective.linearise(x)
        self.gradient = self._tamed(backward(jnp.ones_like(self.value)))
        self.rows, self._pushforward, self._pullback = problem.rows.linearise(x)
        fit = problem.objective
        self.residuals = fit.residuals(x) if isinstance(fit, SumOfSquares) else None

    def constants(self, jacobian: bool, hessian: bool) -> Constants:
        """Those that are asked for, for later linearisations of the same kind."""
        return Constants(
            self._kept_jacobian if jacobian else None,
            self._formed_hessian(self._own_curvature()) if hessian else None,
        )

    def _formed_hessian(self, product: LinearMap) -> Any:
        return None

    def _own_curvature(self) -> LinearMap:
        stencil = Stencil(self.problem.box, jnp.ones_like(self.x), self.problem.machine_eps)
        return self.problem.objective.curvature(self.x, jnp.ones_like(self.value), stencil)

    def _tamed(self, slopes: Array) -> Array:
        """A fixed variable may sit where its derivative is infinite, as a root's is at zero."""
        return jnp.where(self.problem.box.fixed, moderate_or(slopes, 0), slopes)

    def forward(self, step: Array) -> Array:
        """J·step."""
        return self._pushforward(step)

    def backward(self, weights: Array) -> Array:
        """Jᵀ·weights."""
        return self._tamed(self._pullback(weights))

    def certain_backward(self, weights: Array) -> Array:
        """The same, relying on no pattern and on no matrix that was formed elsewhere."""
        return self._tamed(self._pullback(weights))

    @property
    def least_delta_c(self) -> float:
        """Below this, the factorisation's rounding would hide gentle curvature."""
        return self.problem.machine_eps**0.5

    def row_sizes(self, scale: Array) -> Array:
        """How much each row changes over a move of `scale`."""
        return sampled_sizes(lambda probe: self.forward(scale * probe), self.x)

    def column_sizes(self, weights: Array) -> Array:
        """The size of the terms that are summed in each entry of `backward(weights)`."""
        return sampled_sizes(lambda probe: self.backward(weights * probe), self.rows)

    @functools.cached_property
    def objective_terms(self) -> Array:
        """The largest term of f. It must first be read outside any loop or branch."""
        return inf_norm(self.gradient * self.x)

    @functools.cached_property
    def row_terms(self) -> Array:
        """The size of each row's terms, likewise."""
        # A variable at zero adds a trace, so that an infinite slope in it shows.
        trace = jnp.where(self.problem.box.fixed, 0, self.problem.machine_eps).astype(self.x.dtype)
        return self.row_sizes(jnp.where(self.x == 0, trace, jnp.abs(self.x)))

    def set_objective_aside(self, aside: Array, undefined: Array) -> None:
        """If `aside`, f is zero from here on, so that the rows alone lead the way."""
        self.problem = self.problem._replace(
            objective=Unless(aside, undefined, self.problem.objective)
        )
        self.value, self.gradient = (
            jnp.where(aside, 0, each) for each in (self.value, self.gradient)
        )

    def hessian_map(
        self, weight: Array, multipliers: Array, scales: Scales, left: Array | None = None
    ) -> LinearMap:
        """Products with the Hessian of weight·f + multipliers·rows, over `scales.objective`.

        A fit has Gauss-Newton curvature, and its residuals' own only as far as they are `left`.
        """
        own = self.problem.objective.curvature(
            self.x, weight / scales.objective, self._stencil(scales)
        )
        others = [
            *self._of_rows(multipliers, scales),
            *([] if left is None else [self._of_residuals(weight, scales, left)]),
        ]
        return lambda step: sum((product(step) for product in others), own(step))

    def _stencil(self, scales: Scales) -> Stencil:
        return Stencil(self.problem.box, scales.variables, self.problem.machine_eps)

    def _of_rows(self, multipliers: Array, scales: Scales) -> list[LinearMap]:
        weights, stencil = multipliers / scales.objective, self._stencil(scales)
        if not weights.size or self.problem.form.has_constant_jacobian:
            return []
        return [self.problem.rows.curvature(self.x, weights, stencil)]

    def _of_residuals(self, weight: Array, scales: Scales, left: Array) -> LinearMap:
        assert self.residuals is not None
        weights, function = left * (weight / scales.objective), self.residuals.function
        wanted, stencil = inf_norm(left) > 0, self._stencil(scales)
        return lambda step: when(
            wanted, lambda: function.curvature(self.x, weights, stencil)(step), jnp.zeros_like(step)
        )

    def system(
        self, weight: Array, multipliers: Array, scales: Scales, left: Array | None = None
    ) -> System:
        """That Hessian and the Jacobian, with everything divided by its scale."""
        return self._matrix_free(self.hessian_map(weight, multipliers, scales, left), scales)

    def completed(
        self, system: Any, weight: Array, multipliers: Array, scales: Scales, left: Array
    ) -> System:
        """A fit's Gauss-Newton `system`, with the curvature of the residuals that are `left`."""
        return self.system(weight, multipliers, scales, left)

    def differenced_system(self, multipliers: Array, scales: Scales) -> System:
        """The Lagrangian's `system` from first derivatives alone."""

        def gradient(x: Array) -> Array:
            there = Linearisation(self.problem, x)
            return (there.gradient + there.backward(multipliers)) / scales.objective

        return self._matrix_free(differences(gradient, self.x, self._stencil(scales)), scales)

    def _matrix_free(self, product: LinearMap, scales: Scales) -> System:
        scale = scales.variables

        def curvature(step: Array) -> Array:
            return moderate_or(scale * product(scale * step), 0)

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
        known = problem.constants.jacobian
        self.jacobian = self._kept_jacobian = self._formed_jacobian() if known is None else known
        self.value, self.gradient, self.rows = map(once, (self.value, self.gradient, self.rows))

    def _formed_jacobian(self) -> Array:
        problem, x = self.problem, self.x
        # Forward mode would multiply a fixed variable's infinite slope by zero, in every column.
        if 0 < self.rows.size * x.size <= _FEW_ENTRIES:
            columns = matrix_of(self._pullback, self.rows, problem.rows.vectorises).T
        else:
            columns = matrix_of(self._pushforward, x, problem.rows.vectorises)
        return once(jnp.where(problem.box.fixed[None], moderate_or(columns, 0), columns))

    def _formed_hessian(self, product: LinearMap) -> Array:
        return matrix_of(product, self.x, self.problem.vectorises, symmetric=True)

    def certain_backward(self, weights: Array) -> Array:
        is_fresh = self.problem.constants.jacobian is None
        return self.backward(weights) if is_fresh else super().certain_backward(weights)

    def forward(self, step: Array) -> Array:
        return times(self.jacobian, step)

    def backward(self, weights: Array) -> Array:
        return transposed_times(self.jacobian, weights)

    def row_sizes(self, scale: Array) -> Array:
        return times(jnp.abs(self.jacobian), scale)

    def column_sizes(self, weights: Array) -> Array:
        return transposed_times(jnp.abs(self.jacobian), jnp.abs(weights))

    def system(
        self, weight: Array, multipliers: Array, scales: Scales, left: Array | None = None
    ) -> System:
        scale, fit = scales.variables, self.residuals
        jacobian = self.jacobian * scale[None] * (1 / scales.rows)[:, None]

        if (known := self.problem.constants.hessian) is not None:
            return DenseSystem(_scaled(known * (weight / scales.objective), scale), jacobian)
        if fit is None or fit.linear.value.size * scale.size > _MOST_ROOT_ENTRIES:
            product = self.hessian_map(weight, multipliers, scales, left)
            return DenseSystem(self._formed(product, scale), jacobian)
        columns = fit.jacobian
        if columns is None:
            columns = matrix_of(fit.linear.forward, self.x, fit.function.vectorises)
        root = moderate_or(columns * (scale * jnp.sqrt(weight / scales.objective))[None], 0)
        of_rows = (self._formed(each, scale) for each in self._of_rows(multipliers, scales))
        hessian = sum(of_rows, jnp.zeros((scale.size,) * 2, scale.dtype))
        system = SquareRootSystem(hessian, jacobian, triangular_root(root))
        return system if left is None else self.completed(system, weight, multipliers, scales, left)

    def completed(
        self, system: Any, weight: Array, multipliers: Array, scales: Scales, left: Array
    ) -> System:
        more = self._formed(self._of_residuals(weight, scales, left), scales.variables)
        return dataclasses.replace(system, hessian=system.hessian + more)

    def _formed(self, product: LinearMap, scale: Array) -> Array:
        return _scaled(self._formed_hessian(product), scale)


def _scaled(hessian: Array, scale: Array) -> Array:
    return moderate_or(hessian * (scale[:, None] * scale[None]), 0)


# Its entries; J and Jᵀ; and its product with a probe, which owes nothing to the pattern.
_SparseJacobian = tuple[Array, PaddedMatrix, PaddedMatrix, Array]


class SparseLinearisation(Linearisation):
    """With the entries of the Jacobian that its pattern allows."""

    def __init__(self, problem: Problem, x: Array, structure: Structure, in_numpy: bool) -> None:
        super().__init__(problem, x)
        assert structure.plan is not None
        self.plan, (self.by_rows, self.by_curvature) = structure.plan, structure.colourings
        self._in_numpy = in_numpy
        self._probe = jnp.where(problem.box.fixed, 0, opaque(probes(1, x)[0]))
        formed: _SparseJacobian = problem.constants.jacobian or self._formed_jacobian()
        self.entries, self.jacobian, self.transpose, self._probed = self._kept_jacobian = formed

    def _formed_jacobian(self) -> _SparseJacobian:
        problem, maps = self.problem, (self._pushforward, self._pullback)
        entries, probed = self.by_rows.entries(*maps, self._probe, problem.rows.vectorises)
        if len(problem.box.limits):
            fixed = gather(problem.box.fixed, self.plan.jacobian.col)
            entries = jnp.where(fixed, moderate_or(entries, 0), entries)
        _, by_row, by_column = self.plan.paddings
        return entries, by_row.filled(entries), by_column.filled(entries), probed

    def _formed_hessian(self, product: LinearMap) -> Pair:
        """Its entries, and whether they match a product that owes nothing to the pattern."""
        probe, vectorises = self._probe, self.problem.vectorises
        entries, probed = self.by_curvature.entries(product, product, probe, vectorises)
        matrix = self.plan.paddings[0].filled(entries)
        size = matrix.mapped(jnp.abs).times(jnp.abs(probe))
        return entries, self._is_slight(matrix.times(probe) - probed, size)

    def forward(self, step: Array) -> Array:
        return self.jacobian.times(step)

    def backward(self, weights: Array) -> Array:
        return self.transpose.times(weights)

    def row_sizes(self, scale: Array) -> Array:
        return self.jacobian.mapped(jnp.abs).times(scale)

    def column_sizes(self, weights: Array) -> Array:
        return self.transpose.mapped(jnp.abs).times(jnp.abs(weights))

    def system(
        self, weight: Array, multipliers: Array, scales: Scales, left: Array | None = None
    ) -> System:
        scale, plan, known = scales.variables, self.plan, self.problem.constants.hessian
        if known is None:
            product = self.hessian_map(weight, multipliers, scales, left)
            hessian, probed = self.by_curvature.entries(
                product, product, scale * self._probe, self.problem.vectorises
            )
        else:
            hessian, matches = known[0] * (weight / scales.objective), known[1]
        hessian *= gather(scale, plan.hessian.row) * gather(scale, plan.hessian.col)
        factors = gather(scale, plan.jacobian.col) * gather(1 / scales.rows, plan.jacobian.row)
        system = plan.system(moderate_or(hessian, 0), self.entries * factors, self._in_numpy)
        if known is None:
            error = system.curvature(self._probe) - scale * probed
            matches = self._is_slight(error, 1 + system.curvature_sizes())
        size = self.row_sizes(jnp.abs(self._probe)) + scales.rows / inf_norm(scale)
        matches &= self._is_slight(self.forward(self._probe) - self._probed, size)
        return dataclasses.replace(system, matches_pattern=matches)

    @property
    def least_delta_c(self) -> float:
        return (self.plan.eps_ratio(self.x.dtype) * self.problem.machine_eps) ** 0.5

    def _is_slight(self, error: Array, size: Array) -> Array:
        return ~any_of(jnp.abs(error) > self.problem.machine_eps**_PATTERN_POWER * size)
