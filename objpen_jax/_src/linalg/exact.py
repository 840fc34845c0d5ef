"""Solving the system when some rows must hold exactly, which no factor can do alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import LinearMap, sampled_sizes, when
from objpen_jax._src.linalg.least_norm import least_norm
from objpen_jax._src.linalg.system import Factor, Pair, System
from objpen_jax._src.xla.kernels import dot, inf_norm, times, transposed_times

# Directions that are kept before a restart. A regularised factor misses only a few.
_MEMORY = 8
_MOST_ITERATIONS = 5 * _MEMORY


class Exact(NamedTuple):
    """A `System`'s diagonal and δc, which may be zero, for the variables and rows in use."""

    diagonal: Array
    delta_c: Array
    free: Array
    active: Array


def factor(system: System, exact: Exact) -> Factor:
    """Of a nearby system: every row has a small δc, and a huge entry holds what is not in use."""
    machine_eps = float(jnp.finfo(exact.diagonal.dtype).eps)
    own = jnp.abs(system.own_curvature())
    return system.factor(
        jnp.where(
            exact.free,
            exact.diagonal + machine_eps**0.75 * jnp.where(own > 0, own, 1),
            machine_eps**-2,
        ),
        jnp.where(exact.active, jnp.maximum(exact.delta_c, machine_eps**0.5), machine_eps**-2),
    )


def solve(system: System, exact: Exact, nearby: Factor, right: Pair) -> Pair:
    """The solution; for a singular system, the least-squares one of least norm; or else NaN."""
    size, machine_eps = exact.free.size, float(jnp.finfo(exact.diagonal.dtype).eps)
    # Balanced, so that a light variable's residual counts as much as a heavy one's.
    firm = jnp.where(exact.active, lax.rsqrt(1 + exact.delta_c), 0)
    shares = sampled_sizes(lambda probe: system.backward(firm * probe), firm)
    own = jnp.maximum(jnp.abs(system.own_curvature()) + exact.diagonal, shares**2)
    sizes = jnp.concatenate([jnp.where(own > machine_eps**2, own, 1), 1 + exact.delta_c])
    balance = jnp.where(jnp.concatenate([exact.free, exact.active]), lax.rsqrt(sizes), 0)
    unbalance = jnp.where(balance > 0, 1 / balance, 0)

    def split(vector: Array) -> Pair:
        return vector[:size], vector[size:]

    def apply(vector: Array) -> Array:
        return balance * jnp.concatenate(system.apply(*exact[:2], split(balance * vector)))

    def precondition(vector: Array) -> Array:
        return unbalance * jnp.concatenate(system.approximate(nearby, split(unbalance * vector)))

    wanted = jnp.where(balance > 0, balance * jnp.concatenate(right), 0)
    if not system.factorises:
        return split(balance * least_norm(apply, wanted, machine_eps))
    found, solved = _conjugate_residuals(apply, precondition, wanted, machine_eps)
    return split(balance * when(~solved, lambda: least_norm(apply, wanted, machine_eps), found))


class _Iteration(NamedTuple):
    number: Array
    solution: Array
    residual: Array
    directions: Array
    images: Array
    """Of the directions; orthonormal."""


def _conjugate_residuals(
    apply: LinearMap, precondition: LinearMap, right: Array, machine_eps: float
) -> tuple[Array, Array]:
    """Refinement that takes the best combination of its corrections; and whether it converged."""
    size = inf_norm(right)
    right /= jnp.where(size > 0, size, 1)

    def iterate(last: _Iteration) -> _Iteration:
        direction = precondition(last.residual)
        image, place = apply(direction), last.number % _MEMORY
        shares = jnp.where(jnp.arange(_MEMORY) < place, times(last.images, image), 0)
        direction -= transposed_times(last.directions, shares)
        image -= transposed_times(last.images, shares)
        norm = lax.rsqrt(dot(image, image))
        direction, image = norm * direction, norm * image
        length = dot(image, last.residual)
        return _Iteration(
            last.number + 1,
            last.solution + length * direction,
            last.residual - length * image,
            lax.dynamic_update_index_in_dim(last.directions, direction, place, 0),
            lax.dynamic_update_index_in_dim(last.images, image, place, 0),
        )

    blank = jnp.zeros((_MEMORY, right.size), right.dtype)
    found = lax.while_loop(
        lambda last: (
            (inf_norm(last.residual) > machine_eps**0.8) & (last.number < _MOST_ITERATIONS)
        ),
        iterate,
        _Iteration(jnp.int32(0), jnp.zeros_like(right), right, blank, blank),
    ).solution
    # The residual that was carried along is blind to rounding, and a singular system can turn
    # rounding into a huge false solution.
    error, length = inf_norm(right - apply(found)), inf_norm(found)
    solved = (error <= machine_eps**0.55 + 10 * machine_eps * length) & (
        length <= machine_eps**-0.7
    )
    return size * found, solved | ~jnp.isfinite(size)
