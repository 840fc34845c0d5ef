"""An exact preconditioner for a Hessian that couples only neighbouring variables.

That is the shape of many large problems on a line or in time: smoothing, monotone fits,
limits on a rate of change. No diagonal can precondition their stiff rows. The structure is
found from four Hessian products, so the user declares nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import LinearMap, probes


class Tridiagonal(NamedTuple):
    below: Array
    diagonal: Array
    above: Array

    def solve(self, right: Array) -> Array:
        return lax.linalg.tridiagonal_solve(*self, right[:, None])[:, 0]

    def is_positive_definite(self) -> Array:
        # Flipping signs of variables makes the off-diagonal negative. Such a matrix is
        # positive definite exactly when it maps some positive vector to a positive one.
        flipped = Tridiagonal(-jnp.abs(self.below), self.diagonal, -jnp.abs(self.above))
        return jnp.all(flipped.solve(jnp.abs(self.diagonal)) > 0)


def detect(apply: LinearMap, like: Array) -> tuple[Tridiagonal, Array]:
    """The three diagonals of a symmetric map, and whether it has no others."""
    index, check = jnp.arange(like.size), probes(1, like)
    combs = (index[None] % 3 == jnp.arange(3)[:, None]).astype(like.dtype)
    images = lax.map(apply, jnp.concatenate([combs, check]))
    below, diagonal, above = (lax.select_n((index + step) % 3, *images[:3]) for step in (2, 0, 1))
    matrix = Tridiagonal(jnp.where(index > 0, below, 0), diagonal, above.at[-1].set(0))
    terms = [part * jnp.roll(check[0], 1 - place) for place, part in enumerate(matrix)]
    allowed = float(jnp.finfo(like.dtype).eps) ** 0.5 * sum(map(jnp.abs, terms))
    return matrix, jnp.all(jnp.abs(sum(terms) - images[3]) <= allowed)
