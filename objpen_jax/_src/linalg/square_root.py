"""The system of a fit, in which H = RᵀR + S, without forming RᵀR.

That product would square the condition number. Here R is stacked on the roots of the other terms
that are squares, and made orthonormal by a basis W, as in Moré (1978). What remains of the matrix
in that basis is I + WᵀSW, whose Cholesky factor also shows whether the system is definite.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from objpen_jax._src.base.arrays import entry, finite_or
from objpen_jax._src.linalg.dense import DenseSystem
from objpen_jax._src.linalg.system import Factor, Pair
from objpen_jax._src.xla import cholesky
from objpen_jax._src.xla.kernels import dot, product, times, transposed_times

# A column that is within this many roundings of depending on the others is taken to.
DEPENDENT = 8


@jax.tree_util.register_dataclass
@dataclass
class SquareRootSystem(DenseSystem):
    """`hessian` is S alone."""

    root: Array
    """R, from `triangular_root`."""
    has_root = True

    def curvature(self, step: Array) -> Array:
        return transposed_times(self.root, times(self.root, step)) + super().curvature(step)

    def curvature_sizes(self) -> Array:
        sizes = jnp.abs(self.root)
        return transposed_times(sizes, jnp.sum(sizes, axis=1)) + super().curvature_sizes()

    def curvature_terms(self, step: Array) -> Array:
        # Rounding is relative to each column's own length, however long the others are.
        return dot(jnp.sum(self.root**2, axis=0) + super().curvature_sizes(), step**2)

    def own_curvature(self) -> Array:
        return jnp.sum(self.root**2, axis=0) + super().own_curvature()

    def factor(self, diagonal: Array, delta_c: Array) -> Factor:
        rows = self.jacobian * lax.rsqrt(delta_c)[:, None]
        # S's own diagonal joins the roots, since it may be all that holds a variable.
        shift = jnp.abs(super().own_curvature())
        least = float(jnp.finfo(shift.dtype).tiny) ** 0.75  # No column may vanish.
        identity = jnp.eye(shift.size, dtype=shift.dtype)
        roots = identity * jnp.sqrt(diagonal + shift + least)[None]
        basis = _orthonormalising(jnp.concatenate([self.root, rows, roots]))
        middle = product(basis.T, product(self.hessian - identity * shift[None], basis))
        return Factor(diagonal, delta_c, (basis, cholesky.factorise(middle, jnp.ones_like(shift))))

    def undamped(self, corrected: Factor, delta_w: Array) -> Factor:
        """A small trust region makes δw swamp every weak direction. Without S, none is needed."""
        alone = replace(self, hessian=jnp.zeros_like(self.hessian))
        return alone.factor(jnp.maximum(corrected.diagonal - delta_w, 0), corrected.delta_c)

    def approximate(self, factor: Factor, right: Pair) -> Pair:
        basis, middle = factor.parts
        eliminated = right[0] + self.backward(right[1] / factor.delta_c)
        step = times(basis, cholesky.solve(middle, transposed_times(basis, eliminated)))
        return step, (self.forward(step) - right[1]) / factor.delta_c


def triangular_root(matrix: Array) -> Array:
    """The triangular factor of its QR, which has the same Gram matrix and at most n rows.

    As in MINPACK, the tall matrix is then gone through once, however many δw are tried.
    """
    height, size = matrix.shape
    if height <= size:
        return matrix
    if size > cholesky.SMALL:
        return jnp.linalg.qr(matrix, mode="r")
    index = jnp.arange(size)

    # Gram and Schmidt's modified method, whose factor is as good as Householder's (Björck 1967).
    def clear(pivot: Array, done: Pair) -> Pair:
        columns, upper = done
        own = entry(columns, pivot)
        products = jnp.where(index >= pivot, times(columns, own), 0)
        inverse = finite_or(lax.rsqrt(entry(products, pivot)), 0)
        row = products * inverse
        return (
            columns - (row * inverse)[:, None] * own[None],
            jnp.where((index == pivot)[:, None], row[None], upper),
        )

    return lax.fori_loop(0, size, clear, (matrix.T, jnp.zeros((size, size), matrix.dtype)))[1]


def _orthonormalising(matrix: Array) -> Array:
    """The inverse of the triangular factor of its QR. As in MINPACK, a dependent column is held."""
    (height, size), lengths = matrix.shape, jnp.sqrt(jnp.sum(matrix**2, axis=0))
    identity, index = jnp.eye(size, dtype=matrix.dtype), jnp.arange(size)
    least = DEPENDENT * float(jnp.finfo(matrix.dtype).eps)
    matrix = matrix / lengths[None]
    if size > cholesky.SMALL:
        upper = jnp.linalg.qr(matrix, mode="r")
        dependent = jnp.abs(jnp.diagonal(upper)) < least
        upper = jnp.linalg.qr(jnp.concatenate([upper, identity * dependent[None]]), mode="r")
        return solve_triangular(upper, identity) / lengths[:, None]

    # The modified method of Gram and Schmidt, which needs no library and so keeps one kernel.
    def clear(pivot: Array, columns: Array) -> Array:
        own = entry(columns, pivot)
        length = jnp.sqrt(dot(own[:height], own[:height]))
        own = own / jnp.where(length < least, 1, length)
        shares = jnp.where(index > pivot, times(columns[:, :height], own[:height]), 0)
        return jnp.where(
            (index == pivot)[:, None], own[None], columns - shares[:, None] * own[None]
        )

    columns = lax.fori_loop(0, size, clear, jnp.concatenate([matrix.T, identity], axis=1))
    return columns[:, height:].T / lengths[:, None]
