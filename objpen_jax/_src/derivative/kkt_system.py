"""Least-norm solutions of the KKT system that gives a solution's derivative.

Redundant rows and solutions that are not isolated make the system singular. Its
pseudo-inverse still gives the derivative wherever that is unique.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import (
    LinearMap,
    finite_or,
    fold,
    folded_times,
    largest,
    product,
    when,
)
from objpen_jax._src.linalg import krylov, tridiagonal
from objpen_jax._src.linalg.pseudo_inverse import pseudo_inverse
from objpen_jax._src.problem.linearisation import DenseLinearisation, Linearisation, sampled_sizes
from objpen_jax._src.problem.scaling import Scales

Pair = tuple[Array, Array]

_REFINEMENTS = 12


class System(NamedTuple):
    """The KKT system over the free variables and the active rows, balanced and ready."""

    columns: Array
    rows: Array
    objective: Array
    inverse: Callable[[Pair], Pair]

    def solve(self, right: Pair) -> Pair:
        """(dx, dλ) for a right-hand side, in the user's units."""
        balanced = self.columns * right[0] / self.objective, self.rows * right[1]
        step, multipliers = self.inverse(balanced)
        return self.columns * step, self.rows * multipliers * self.objective


def prepare(
    derivatives: Linearisation, multipliers: Array, scales: Scales, free: Array, active: Array
) -> System:
    """With a dense linearisation the system is a PyTree, so it can leave a `jit`."""
    weights = jnp.where(active, 1 / scales.rows, 0)
    curvature = 1 / scales.objective, multipliers / scales.objective
    if isinstance(derivatives, DenseLinearisation):
        columns, rows, solve = _dense(derivatives, curvature, scales.variables, weights, free)
    else:
        columns, rows, solve = _matrix_free(derivatives, curvature, scales.variables, weights, free)
    return System(columns, rows, scales.objective, solve)


def _balance(scale: Array, sizes: Array, rounding: float) -> Array:
    """Variable scales that give every variable a like share, so that rank is judged fairly."""
    return scale / jnp.sqrt(jnp.where(sizes > rounding**2, sizes, 1))


def _inverse_sizes(sizes: Array, weights: Array) -> Array:
    # A row whose gradient has vanished must not be blown up into a real constraint.
    return weights / jnp.maximum(weights * sizes, 1e-2)


def _dense(
    derivatives: DenseLinearisation, curvature: Pair, scale: Array, weights: Array, free: Array
) -> tuple[Array, Array, Callable[[Pair], Pair]]:
    """The null-space method, which keeps memory linear in the number of rows."""
    rounding, both_free = derivatives.problem.rounding, free[:, None] & free[None, :]
    hessian = jnp.where(both_free, derivatives.hessian(*curvature, scale), 0)
    jacobian = jnp.where(weights[:, None] > 0, derivatives.jacobian, 0)
    shares = fold(jnp.maximum, jnp.abs(weights[None] * jacobian.T)) * scale
    own = jnp.abs(jnp.diagonal(hessian)) * scale**2
    columns = _balance(scale, jnp.maximum(own, shares**2), rounding)
    rows = _inverse_sizes(derivatives.row_sizes(columns), weights)
    columns = jnp.where(free, columns, 0)
    hessian = hessian * columns[:, None] * columns[None, :]

    # A test of rank would hide a NaN, and LAPACK need not end on one, so it is carried around.
    peak = largest(hessian)
    hessian = finite_or(hessian, 0)
    jacobian = finite_or(jacobian * rows[:, None] * columns[None], 0)
    across, basis = pseudo_inverse(jacobian, rounding**0.45)
    tangent = jnp.eye(len(hessian), dtype=hessian.dtype) - product(basis.T, basis)
    reduced = product(tangent, hessian, tangent)
    along, _ = pseudo_inverse(reduced, rounding**0.8 * peak, symmetric=True)
    along = product(tangent, along, tangent)
    along = jnp.where(jnp.isfinite(peak), along, jnp.nan)
    return columns, rows, jax.tree_util.Partial(_null_space_solve, hessian, across, along)


def _null_space_solve(hessian: Array, across: Array, along: Array, right: Pair) -> Pair:
    normal = folded_times(across, right[1])
    step = normal + folded_times(along, right[0] - folded_times(hessian, normal))
    return step, folded_times(across.T, right[0] - folded_times(hessian, step))


def _matrix_free(
    derivatives: Linearisation, curvature: Pair, scale: Array, weights: Array, free: Array
) -> tuple[Array, Array, Callable[[Pair], Pair]]:
    hessian, size, rounding = (
        derivatives.hessian_map(*curvature, scale),
        scale.size,
        derivatives.problem.rounding,
    )
    movable = jnp.where(free, scale, 0)
    own = sampled_sizes(lambda probe: jnp.where(free, scale * hessian(movable * probe), 0), scale)
    shares = derivatives.column_sizes(weights) * scale
    columns = _balance(scale, jnp.maximum(own, shares**2), rounding)
    rows = _inverse_sizes(derivatives.row_sizes(columns), weights)
    columns = jnp.where(free, columns, 0)

    def apply(vector: Array) -> Array:
        step, multipliers = columns * vector[:size], rows * vector[size:]
        top = jnp.where(free, columns * (hessian(step) + derivatives.backward(multipliers)), 0)
        return jnp.concatenate([top, rows * derivatives.forward(step)])

    def solve(pair: Pair) -> Pair:
        right = jnp.concatenate(pair)
        guess = _by_band(apply, right, free, rounding) if derivatives.is_large else 0 * right
        solution = krylov.least_norm(apply, right, guess, rounding)
        return solution[:size], solution[size:]

    return columns, rows, solve


def _by_band(apply: LinearMap, right: Array, free: Array, rounding: float) -> Array:
    """The method of multipliers, if H + κ·AᵀA is tridiagonal, and otherwise zero.

    Long chains of active rows are too ill-conditioned for a Krylov method.
    """
    size, stiffness = free.size, rounding**-0.5
    no_step, no_rows = jnp.zeros_like(right[:size]), jnp.zeros_like(right[size:])

    def backward(rows: Array) -> Array:
        return apply(jnp.concatenate([no_step, rows]))[:size]

    def condensed(step: Array) -> Array:
        image = apply(jnp.concatenate([step, no_rows]))
        return image[:size] + stiffness * backward(image[size:]) + jnp.where(free, 0, step)

    band, is_banded = tridiagonal.detect(condensed, no_step)

    def refine(_: Array, solution: Array) -> Array:
        residual = right - apply(solution)
        step = band.solve(residual[:size] + stiffness * backward(residual[size:]))
        missed = apply(jnp.concatenate([step, no_rows]))[size:] - residual[size:]
        return solution + jnp.concatenate([step, stiffness * missed])

    zero = jnp.zeros_like(right)
    return when(is_banded, lambda: lax.fori_loop(0, _REFINEMENTS, refine, zero), zero)
