"""Vertices that are too nearly singular to differentiate.

Rows that are exactly dependent do no harm, and nor do rows that are clearly independent. Between
the two, with a singular value below about the root of the machine epsilon, rounding decides which
rows seem to make the vertex, and the derivative would be that of another one.
"""

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import probes, select, when
from objpen_jax._src.linalg.system import System
from objpen_jax._src.xla.kernels import inf_norm, total

# Each pass multiplies a mode by δ/(δ + σ²), where σ is its singular value and δ is about the
# machine epsilon. After these passes, a mode that keeps this share had σ² below about 6δ.
_PASSES, _KEPT = 6, 1e-5
# A constraint with more slack than the first is no part of a vertex, and one with a multiplier
# above the second surely is. This many halvings tell those between apart, in float32.
_NEAR, _PRESSED, _HALVINGS = 1e-2, 0.1, 23
# A singular value within this many roundings of zero is zero. The passes can lose a hundred, so
# float64, which has room, allows more.
_DEPENDENT, _NEGLIGIBLE = 8, 1e-11
# With δc at this power of the machine epsilon, the Hessian counts for nothing beside the rows.
_STIFF_POWER = 1.25


def is_nearly_singular_vertex(system: System, rows: Array, bounds: Array) -> Array:
    """`rows` and `bounds` hold each constraint's multiplier less its slack, scaled.

    The vertex is that of the n highest. A solve may end a little way along its nearly level edge,
    so one of them need not be active.
    """
    scores, size = jnp.concatenate([rows, bounds]), bounds.size

    def count(threshold: Array | float) -> Array:
        return total((scores > threshold).astype(jnp.int32))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        return select(count(middle) >= size, (middle, ends[1]), (ends[0], middle))

    def test() -> Array:
        # A sort would lose the single CPU kernel.
        ends = jnp.asarray(-_NEAR, scores.dtype), jnp.asarray(_PRESSED, scores.dtype)
        threshold, _ = lax.fori_loop(0, _HALVINGS, halve, ends)
        return _is_nearly_singular(system, rows > threshold, bounds <= threshold, rows)

    return when((count(0) >= size - 1) & (count(-_NEAR) >= size), test, jnp.asarray(False))


def _is_nearly_singular(system: System, rows: Array, free: Array, like: Array) -> Array:
    """Whether these `rows` are nearly dependent in the `free` variables, by inverse iteration."""
    machine_eps = float(jnp.finfo(like.dtype).eps)
    delta_c, huge = machine_eps**_STIFF_POWER, machine_eps**-2
    factor = system.factor(
        jnp.where(free, machine_eps / delta_c, huge).astype(like.dtype),
        jnp.where(rows, delta_c, huge).astype(like.dtype),
    )

    def unexplained(_: Array, wanted: Array) -> Array:
        step, _ = system.approximate(factor, (jnp.zeros_like(factor.diagonal), wanted))
        return jnp.where(rows, wanted - system.forward(jnp.where(free, step, 0)), 0)

    left = lax.fori_loop(0, _PASSES, unexplained, jnp.where(rows, probes(1, like)[0], 0))
    size, image = inf_norm(left), inf_norm(jnp.where(free, system.backward(left), 0))
    return (size > _KEPT) & (image > max(_DEPENDENT * machine_eps, _NEGLIGIBLE) * size)
