"""The system without matrices, by conjugate gradients once the multipliers are eliminated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import LinearMap, finite_or, probes, sampled_sizes
from objpen_jax._src.linalg.system import (
    Answer,
    Factor,
    NegativeCurvature,
    Pair,
    System,
    rounding_floor,
)
from objpen_jax._src.xla.kernels import dot, inf_norm

# Beyond this, a larger δc and more steps are the cheaper way on.
_MOST_ITERATIONS = 400
# Iterations this few cost little beside the rest of a step, so they go on past `_ACCURACY`.
_CHEAP_ITERATIONS = 20
# A step that leaves this share of its residual loses little against an exact one.
_ACCURACY = 1e-2
# The rows add a cluster of large eigenvalues, which costs few iterations. Their full diagonal
# would smear the other cluster, so it counts only for variables with next to no curvature.
_ROW_SHARE = 1e-4


class _Iteration(NamedTuple):
    number: Array
    solution: Array
    residual: Array
    search: Array
    square: Array
    """The residual's squared norm under the preconditioner."""
    curvature: Array
    """Along the last search direction, which is kept if this is not positive."""


class KrylovSystem(System):
    """O(n + m) memory. `like` has the shape of a step."""

    factorises = False

    def __init__(
        self, forward: LinearMap, backward: LinearMap, curvature: LinearMap, like: Array
    ) -> None:
        self._curvature, self._forward, self._backward = curvature, forward, backward
        self._sizes = finite_or(sampled_sizes(curvature, like), 0)

    def curvature(self, step: Array) -> Array:
        return self._curvature(step)

    def forward(self, step: Array) -> Array:
        return self._forward(step)

    def backward(self, multipliers: Array) -> Array:
        return self._backward(multipliers)

    def curvature_sizes(self) -> Array:
        return self._sizes

    def factor(self, diagonal: Array, delta_c: Array) -> Factor:
        """All that is prepared is an estimate of the rows' share of the diagonal."""
        roots = lax.rsqrt(delta_c)
        rows = sampled_sizes(lambda probe: self.backward(roots * probe), delta_c) ** 2
        return Factor(diagonal, delta_c, rows)

    def approximate(self, factor: Factor, right: Pair) -> Pair:
        return self.solve(factor, right)[:2]

    def solve(self, factor: Factor, right: Pair) -> Answer:
        """The residual is measured against `right`, which a small δc does not inflate."""
        apply, sizes = self._eliminated(factor)
        # A violation counts by the gradient that undoing it would cause.
        violation = dot(right[1], right[1] / (1 + factor.delta_c)) / (1 + inf_norm(self._sizes))
        reference = dot(right[0], right[0] / sizes) + violation
        eliminated = right[0] + self.backward(right[1] / factor.delta_c)
        found = _conjugate_gradients(apply, sizes, eliminated, reference)
        step = jnp.where(found.curvature > 0, found.solution, jnp.nan)
        multipliers = (self.forward(step) - right[1]) / factor.delta_c
        return Answer(step, multipliers, found.square <= _ACCURACY**2 * reference)

    def negative_curvature(
        self, corrected: Factor, delta_w: Array, free: Array
    ) -> NegativeCurvature:
        """By conjugate gradients on an irregular right side (Royer, O'Neill and Wright 2020).

        While they meet only positive curvature, the residual keeps its whole part along a negative
        eigenvector. So once it is far below a typical part of the start, there is none.
        """
        apply, sizes = self._eliminated(corrected._replace(diagonal=corrected.diagonal - delta_w))
        start = jnp.where(free, probes(1, sizes)[0], 0) * jnp.sqrt(sizes)
        typical = dot(start, start / sizes) / start.size
        found = _conjugate_gradients(apply, sizes, start, typical)
        square = dot(found.search, found.search)
        unit = finite_or(found.search * lax.rsqrt(square), 0)
        return NegativeCurvature(unit, finite_or(jnp.minimum(found.curvature, 0) / square, 0))

    def _eliminated(self, factor: Factor) -> tuple[LinearMap, Array]:
        """Products with the matrix that remains, and its diagonal preconditioner."""
        diagonal = factor.diagonal + rounding_floor(factor.parts)

        def apply(step: Array) -> Array:
            of_rows = self.backward(self.forward(step) / factor.delta_c)
            return self.curvature(step) + diagonal * step + of_rows

        share = _ROW_SHARE * jnp.minimum(factor.parts, 1)
        return apply, self._sizes + diagonal + share


def _conjugate_gradients(
    apply: LinearMap, sizes: Array, right: Array, reference: Array
) -> _Iteration:
    """Iterate until the residual is small, or a direction without positive curvature appears."""
    machine_eps = float(jnp.finfo(right.dtype).eps)
    # In exact arithmetic n iterations would do.
    limit = min(20 + 5 * right.size, _MOST_ITERATIONS)

    def unfinished(last: _Iteration) -> Array:
        accuracy = jnp.where(last.number < _CHEAP_ITERATIONS, machine_eps**0.5, _ACCURACY)
        wanted = jnp.maximum(accuracy**2 * reference, machine_eps**3 * first.square)
        return (last.square > wanted) & (last.number < limit) & (last.curvature > 0)

    def iterate(last: _Iteration) -> _Iteration:
        image = apply(last.search)
        curvature = dot(last.search, image)
        length = jnp.where(curvature > 0, last.square / curvature, 0)
        residual = last.residual - length * image
        search = residual / sizes
        square = dot(residual, search)
        search = jnp.where(curvature > 0, search + square / last.square * last.search, last.search)
        solution = last.solution + length * last.search
        return _Iteration(last.number + 1, solution, residual, search, square, curvature)

    square = dot(right, right / sizes)
    first = _Iteration(jnp.int32(0), 0 * right, right, right / sizes, square, jnp.ones_like(square))
    return lax.while_loop(unfinished, iterate, first)
