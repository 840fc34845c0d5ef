"""The best distinct results of the local solves, in order."""

import jax
import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.search.settings import SETTINGS
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.status import Status


def blank(like: Solution) -> Solution:
    """`like` is one solution, or its shapes."""
    zeros = jax.tree.map(lambda leaf: jnp.zeros((SETTINGS.optima, *leaf.shape), leaf.dtype), like)
    unknown = zeros.point.value + jnp.inf
    return zeros._replace(
        status=zeros.status + Status.NONFINITE,
        point=zeros.point._replace(value=unknown, feasibility=unknown),
    )


def merged(archive: Solution, new: Solution, width: Array, tolerance: Array) -> Solution:
    """Unbounded solves come first, then certified ones by f, then the rest by their violation."""
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), new, archive)
    success, point = both.status == Status.SUCCESS, both.point
    violation = jnp.maximum(finite_or(point.feasibility, jnp.inf), tolerance)
    standing = jnp.where(both.status == Status.UNBOUNDED, -2, jnp.where(success, -1, violation))
    order = jnp.lexsort((finite_or(point.value, jnp.inf), standing))

    x = point.x[order] / jnp.where(width > 0, width, 1)[None]
    near = jnp.max(jnp.abs(x[:, None] - x[None]), axis=2) <= SETTINGS.separation
    repeated = jnp.any(jnp.tril(near, -1), axis=1)
    kept = jnp.argsort(repeated, stable=True)[: SETTINGS.optima]
    chosen = jax.tree.map(lambda leaf: leaf[order[kept]], both)
    # There may be too few distinct points to fill the archive.
    return chosen._replace(status=jnp.where(repeated[kept], Status.STALLED, chosen.status))
