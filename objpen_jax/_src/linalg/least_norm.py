"""A matrix-free solve of a symmetric system that may be indefinite or singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import LinearMap, when
from objpen_jax._src.xla.kernels import dot, inf_norm

# Beyond this the system is too ill-conditioned for iterations, and the answer is NaN.
_MOST_ITERATIONS = 20_000


def least_norm(apply: LinearMap, right: Array, machine_eps: float) -> Array:
    """The least-squares solution of least norm, or NaN if the iterations do not reach it."""
    size = inf_norm(right)
    right /= jnp.where(size > 0, size, 1)
    limit = min(50 + 20 * right.size, _MOST_ITERATIONS)
    aim = machine_eps**0.9 * jnp.linalg.norm(right)
    enough = machine_eps**0.55 * jnp.linalg.norm(right)

    # MINRES is the quicker, but it cannot cope when the system has no exact solution.
    solution = _minres(apply, right, aim, limit, machine_eps)
    solved = jnp.linalg.norm(right - apply(solution)) <= enough
    retry = ~solved & jnp.isfinite(size)
    solution, solved = when(
        retry, lambda: _least_squares(apply, right, aim, limit), (solution, solved)
    )
    return jnp.where(solved, size * solution, jnp.nan)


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


def _least_squares(apply: LinearMap, right: Array, aim: Array, limit: int) -> tuple[Array, Array]:
    """Conjugate gradients on the normal equations, and whether they converged."""

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, solution, residual, direction, square = carry
        image = apply(direction)
        length = square / dot(image, image)
        residual -= length * image
        gradient = apply(residual)
        following = dot(gradient, gradient)
        turned = gradient + following / square * direction
        return count + 1, solution + length * direction, residual, turned, following

    gradient = apply(right)
    first: tuple[Array, ...] = (
        jnp.int32(0),
        jnp.zeros_like(right),
        right,
        gradient,
        dot(gradient, gradient),
    )
    _, solution, _, _, square = lax.while_loop(
        lambda carry: (carry[4] > aim**2) & (carry[0] < limit), iterate, first
    )
    return solution, square <= aim**2
