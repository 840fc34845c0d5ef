"""The host's clock, read from inside a compiled program."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _milliseconds(*_: Any) -> np.ndarray:
    return np.array(time.monotonic_ns() // 1_000_000 % 2**32, np.uint32)


def now(*after: Any) -> Array:
    """In milliseconds, once `after` is known. That keeps a reading from being reused or hoisted."""
    inputs = [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(lax.stop_gradient(after))]
    answer = jax.ShapeDtypeStruct((), np.uint32)
    return jax.pure_callback(_milliseconds, answer, *inputs, vmap_method="sequential")


def is_over(seconds: Array, began: Array, reading: Array) -> Array:
    """The difference is right even where the clock wraps round."""
    return (reading - began).astype(seconds.dtype) >= 1000 * seconds


def has_passed(seconds: Array, began: Array, *after: Any) -> Array:
    return is_over(seconds, began, now(*after))
