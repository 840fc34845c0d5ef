"""Matrix-free least squares, for systems that may be indefinite or singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import LinearMap, when
from objpen_jax._src.xla.kernels import dot, inf_norm, total

# Beyond this the system is too ill-conditioned for iterations, and the answer is NaN.
_MOST_ITERATIONS = 20_000


def least_norm(apply: LinearMap, right: Array, machine_eps: float) -> Array:
    """The least-squares solution of least norm, or NaN if the iterations do not reach it."""
    size = inf_norm(right)
    right /= jnp.where(size > 0, size, 1)
    limit = _most_iterations(right)
    aim = machine_eps**0.9 * jnp.linalg.norm(right)
    enough = machine_eps**0.55 * jnp.linalg.norm(right)

    # MINRES is the quicker, but it cannot cope when the system has no exact solution.
    solution = _minres(apply, right, aim, limit, machine_eps)
    solved = jnp.linalg.norm(right - apply(solution)) <= enough
    retry = ~solved & jnp.isfinite(size)

    def least_squares() -> tuple[Array, Array]:
        found = _cgls(apply, apply, right, 0, lambda last: last.square <= aim**2)
        return found.solution, found.square <= aim**2

    solution, solved = when(retry, least_squares, (solution, solved))
    return jnp.where(solved, size * solution, jnp.nan)


def damped_residual(
    forward: LinearMap, backward: LinearMap, right: Array, damping: float, enough: float
) -> Array:
    """right - A·x, where x minimises its square plus `damping` times that of x.

    The iterations end early once it is only the share `enough` of `right`.
    """
    machine_eps, first = float(jnp.finfo(right.dtype).eps), dot(right, right)

    def is_done(last: _Cgls) -> Array:
        left = dot(last.residual, last.residual)
        return (left <= enough**2 * first) | (last.square <= machine_eps**2 * left)

    return _cgls(forward, backward, right, damping, is_done).residual


def _most_iterations(right: Array) -> int:
    return min(50 + 20 * right.size, _MOST_ITERATIONS)


class _Minres(NamedTuple):
    """Lanczos vectors, the last two Givens rotations and the last two search directions."""

    number: Array
    solution: Array
    residual: Array
    vectors: tuple[Array, Array]
    coupling: Array
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    directions: tuple[Array, Array]
    singular: Array


def _minres(apply: LinearMap, right: Array, aim: Array, limit: int, machine_eps: float) -> Array:
    def iterate(last: _Minres) -> _Minres:
        older, current = last.vectors
        following = apply(current) - last.coupling * older
        diagonal = dot(current, following)
        following -= diagonal * current
        coupling = jnp.linalg.norm(following)

        # Apply the earlier rotations to the new column of the tridiagonal matrix.
        far, turned = last.sines[0] * last.coupling, last.cosines[0] * last.coupling
        near = last.cosines[1] * turned + last.sines[1] * diagonal
        pivot = last.cosines[1] * diagonal - last.sines[1] * turned
        length = jnp.hypot(pivot, coupling)
        cosine, sine = pivot / length, coupling / length
        direction = (current - near * last.directions[1] - far * last.directions[0]) / length
        # The residual lies in the null space, where more steps would only inflate the solution.
        singular = jnp.hypot(pivot, last.cosines[1] * coupling) <= machine_eps**0.75
        return _Minres(
            last.number + 1,
            jnp.where(singular, last.solution, last.solution + cosine * last.residual * direction),
            -sine * last.residual,
            (current, following / coupling),
            coupling,
            (last.cosines[1], cosine),
            (last.sines[1], sine),
            (last.directions[1], direction),
            singular,
        )

    norm, empty = jnp.linalg.norm(right), jnp.zeros_like(right)
    zero, one = jnp.zeros_like(norm), jnp.ones_like(norm)
    first = _Minres(
        jnp.int32(0),
        empty,
        norm,
        (empty, right / norm),
        zero,
        (one, one),
        (zero, zero),
        (empty, empty),
        jnp.asarray(False),
    )
    return lax.while_loop(
        lambda last: (jnp.abs(last.residual) > aim) & (last.number < limit) & ~last.singular,
        iterate,
        first,
    ).solution


class _Cgls(NamedTuple):
    number: Array
    solution: Array
    residual: Array
    direction: Array
    gradient: Array
    square: Array
    """Of the gradient."""


def _cgls(
    forward: LinearMap,
    backward: LinearMap,
    right: Array,
    damping: float,
    is_done: Callable[[_Cgls], Array],
) -> _Cgls:
    """Conjugate gradients on the normal equations; see Björck (1996), Section 7.4."""

    def iterate(last: _Cgls) -> _Cgls:
        direction, image = last.direction, forward(last.direction)
        # The exact line search, since the usual length diverges once rounding is reached.
        length = dot(direction, last.gradient) / total(image**2, damping * direction**2)
        solution, residual = last.solution + length * direction, last.residual - length * image
        gradient = backward(residual) - damping * solution
        square = dot(gradient, gradient)
        turned = gradient + square / last.square * direction
        return _Cgls(last.number + 1, solution, residual, turned, gradient, square)

    def goes_on(last: _Cgls) -> Array:
        return ~is_done(last) & jnp.isfinite(last.square) & (last.number < _most_iterations(right))

    gradient = backward(right)
    first = _Cgls(
        jnp.int32(0), jnp.zeros_like(gradient), right, gradient, gradient, dot(gradient, gradient)
    )
    return lax.while_loop(goes_on, iterate, first)
