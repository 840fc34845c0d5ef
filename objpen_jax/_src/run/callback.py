"""What a user's `callback` sees, and calling it from inside a compiled program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.solve.history import History


class Progress(NamedTuple):
    """The point at the end of a level, in NumPy values."""

    x: Any
    fun: float
    violation: float
    level: int


def wants_to_stop(
    callback: Callable[..., Any], layout: Layout, level: Any, f: Any, violation: Any, x: Any
) -> bool:
    point = layout.restore(np.array(x))
    return bool(callback(Progress(point, float(f), float(violation), int(level))))


def on_host(callback: Callable[..., Any], layout: Layout) -> Callable[[Array, History], Array]:
    """For `Reports.callback`. Numbers travel as bits, since the host's thread may have x64 off."""

    def answer(level: Any, bits: Any) -> np.ndarray:
        numbers = np.array(bits).ravel().view(layout.dtype)
        (f, violation), x = numbers[:2], numbers[2:]
        return np.array(bool(level) and wants_to_stop(callback, layout, level, f, violation, x))

    def call(level: Array, row: History) -> Array:
        numbers = jnp.concatenate([row.f[None], row.violation[None], row.x])
        bits = jax.lax.bitcast_convert_type(numbers, np.uint32)
        wanted = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(answer, wanted, level, bits, vmap_method="sequential")

    return call
