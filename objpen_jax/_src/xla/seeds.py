"""Seeds for derivative products, which the compiler must not take for constants.

The products of a linear function with constant seeds are constant too, and XLA would fold them in
its slow interpreter. A `cumsum` of 1,000 entries then compiles for minutes.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike


def opaque(seeds: ArrayLike) -> Array:
    return lax.optimization_barrier(jnp.asarray(seeds))


def identity(rows: int, dtype: DTypeLike, columns: int | None = None) -> Array:
    return opaque(jnp.eye(rows, columns, dtype=dtype))
