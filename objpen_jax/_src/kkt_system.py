"""Least-norm solutions of the KKT system that gives a solution's derivative.

Redundant rows and solutions that are not isolated make the system singular. Its
pseudo-inverse still gives the derivative wherever that is unique.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src import krylov
from objpen_jax._src.arrays import (
    LinearMap,
    finite_or,
    gram,
    largest,
    times,
    transposed_times,
    when,
)
from objpen_jax._src.inner import tridiagonal
from objpen_jax._src.linearisation import DenseLinearisation, Linearisation, sampled_sizes
from objpen_jax._src.scaling import Scales

Pair = tuple[Array, Array]

_REFINEMENTS = 12


def solver(
    derivatives: Linearisation, multipliers: Array, scales: Scales, free: Array, active: Array
) -> Callable[[Pair], Pair]:
    """The map from a right-hand side to (dx, dλ), over the free variables and active rows."""
    weights = jnp.where(active, 1 / scales.rows, 0)
    curvature = 1 / scales.objective, multipliers / scales.objective
    if isinstance(derivatives, DenseLinearisation):
        columns, rows, solve = _dense(derivatives, curvature, scales.variables, weights, free)
    else:
        columns, rows, solve = _matrix_free(derivatives, curvature, scales.variables, weights, free)

    def unscaled(right: Pair) -> Pair:
        step, multipliers = solve((columns * right[0] / scales.objective, rows * right[1]))
        return columns * step, rows * multipliers * scales.objective

    return unscaled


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
    hessian = jnp.where(both_free, derivatives.hessian(*curvature), 0)
    jacobian = jnp.where(weights[:, None] > 0, derivatives.jacobian, 0)
    shares = jnp.max(jnp.abs(weights[:, None] * jacobian), axis=0, initial=0) * scale
    own = jnp.abs(jnp.diagonal(hessian)) * scale**2
    columns = _balance(scale, jnp.maximum(own, shares**2), rounding)
    rows = _inverse_sizes(derivatives.row_sizes(columns), weights)
    columns = jnp.where(free, columns, 0)
    hessian = hessian * columns[:, None] * columns[None, :]

    # The iterations inside LAPACK need not end on NaN, so it is carried around them.
    poison = jnp.where(jnp.all(jnp.isfinite(hessian)), 1, jnp.nan).astype(hessian.dtype)
    hessian, jacobian = (
        finite_or(hessian, 0),
        finite_or(jacobian * rows[:, None] * columns[None], 0),
    )
    left, singular, right = jnp.linalg.svd(jacobian, full_matrices=False)
    independent = singular > rounding**0.45
    inverse_singular = jnp.where(independent, 1 / singular, 0)
    tangent = jnp.eye(len(hessian), dtype=hessian.dtype) - gram(
        right, independent.astype(hessian.dtype)
    )
    reduced = jnp.einsum("ij,jk,kl->il", tangent, hessian, tangent, precision="highest")
    eigenvalues, vectors = jnp.linalg.eigh(reduced)
    curved = jnp.abs(eigenvalues) > rounding**0.8 * largest(hessian)
    inverse_eigenvalues = jnp.where(curved, 1 / eigenvalues, 0)

    def solve(pair: Pair) -> Pair:
        normal = transposed_times(right, inverse_singular * transposed_times(left, pair[1]))
        along = transposed_times(vectors, times(tangent, pair[0] - times(hessian, normal)))
        step = normal + times(tangent, times(vectors, inverse_eigenvalues * along))
        remainder = times(right, pair[0] - times(hessian, step))
        return poison * step, poison * times(left, inverse_singular * remainder)

    return columns, rows, solve


def _matrix_free(
    derivatives: Linearisation, curvature: Pair, scale: Array, weights: Array, free: Array
) -> tuple[Array, Array, Callable[[Pair], Pair]]:
    hessian, size, rounding = (
        derivatives.hessian_map(*curvature),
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
