"""The matrix of a linear map, from its products with the columns of the identity."""

import jax
from jax import Array
from jax.extend.core import jaxpr_as_fun

from objpen_jax._src.base import memory
from objpen_jax._src.base.arrays import LinearMap
from objpen_jax._src.xla import seeds

# Each column has its own copy of a function's largest array, so only this much is taken at once.
_MOST_BYTES = 2**28


def matrix_of(
    apply: LinearMap, like: Array, vectorises: bool = True, symmetric: bool = False
) -> Array:
    """The matrix of `apply`, which takes vectors such as `like`."""
    columns = seeds.identity(like.size, like.dtype)
    if not vectorises:
        return jax.lax.map(apply, columns).T
    traced = jax.make_jaxpr(apply)(like)
    width = max(1, _MOST_BYTES // max(memory.largest_array(traced.jaxpr), 1))
    if width < like.size:
        return jax.lax.map(jaxpr_as_fun(traced), columns, batch_size=width)[0].T
    # Leaving the columns as rows saves a copy.
    return jax.vmap(jaxpr_as_fun(traced), out_axes=0 if symmetric else 1)(columns)[0]
