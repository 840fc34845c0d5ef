"""Sines, cosines and tangents that are computed once.

XLA's CPU compiler takes them for cheap, so it repeats them in every reader, and for every column
of a Jacobian. Without this a batch of cars takes 1.9 (2.0) times as long.
"""

import jax
from jax import Array, lax

from objpen_jax._src.xla.kernels import once


@jax.custom_jvp
def _sine(angles: Array) -> Array:
    return once(lax.sin(angles))


@jax.custom_jvp
def _cosine(angles: Array) -> Array:
    return once(lax.cos(angles))


@jax.custom_jvp
def _tangent(angles: Array) -> Array:
    return once(lax.tan(angles))


_sine.defjvps(lambda change, _, angles: change * _cosine(angles))
_cosine.defjvps(lambda change, _, angles: change * -_sine(angles))
_tangent.defjvps(lambda change, value, _: change * (1 + value * value))

# By the name of the primitive. Jitted, so that each shape is traced and differentiated once.
FUNCTIONS = {"sin": jax.jit(_sine), "cos": jax.jit(_cosine), "tan": jax.jit(_tangent)}
