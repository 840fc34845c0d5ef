"""Solutions whose active set the working precision cannot tell, and which get no derivative.

Rows that are exactly dependent do no harm, and nor do rows that are clearly independent. Between
the two, with a singular value below about the root of the machine epsilon, rounding decides which
rows seem to make the vertex, and the derivative would be that of another one.

And a solve may end within its tolerance on an edge that is nearly level, short of the vertex.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import LinearMap, probes, select, when
from objpen_jax._src.linalg.least_norm import damped_residual
from objpen_jax._src.linalg.system import System
from objpen_jax._src.xla.kernels import dot, inf_norm, total

# Each pass multiplies a mode by δ/(δ + σ²), where σ is its singular value. After these passes the
# weakest mode is all that is left, however little of it the start had.
_PASSES = 5
# If the last pass still keeps this share, σ² is below about 5δ.
_KEPT = 0.17
# δ is about the machine epsilon, or this many times more without a factor: conjugate gradients
# resolve the vertex less sharply.
_MATRIX_FREE_DAMPING = 30
# They end a pass once it has cut the vector to this share, for it then keeps far less than `_KEPT`.
_ENOUGH = 1e-3
# A constraint with more slack than the first is no part of a vertex, and one with a multiplier
# above the second surely is. This many halvings tell those between apart, in float32.
_NEAR, _PRESSED, _HALVINGS = 1e-2, 0.1, 23
# A singular value or a slope within this many roundings of zero is zero. The passes can lose a
# hundred, so float64, which has room, allows more.
_DEPENDENT, _NEGLIGIBLE = 8, 1e-11
# With δc at this power of the machine epsilon, the Hessian counts for nothing beside the rows.
_STIFF_POWER = 1.25


class _Pass(NamedTuple):
    vector: Array
    """Weights of the rows, of which the largest is 1."""
    image: Array
    """The size of their weighted sum, to which exactly dependent rows add nothing."""
    kept: Array
    """The share of the last image that this pass has kept."""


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
    forward, backward = _restricted(system, rows, free)
    if system.factorises:
        delta_c, huge = machine_eps**_STIFF_POWER, machine_eps**-2
        factor = system.factor(
            jnp.where(free, machine_eps / delta_c, huge).astype(like.dtype),
            jnp.where(rows, delta_c, huge).astype(like.dtype),
        )

    def unexplained(wanted: Array) -> Array:
        """What a damped least-squares step leaves of it."""
        if not system.factorises:
            damping = _MATRIX_FREE_DAMPING * machine_eps
            return damped_residual(forward, backward, wanted, damping, _ENOUGH)
        step, _ = system.approximate(factor, (jnp.zeros_like(factor.diagonal), wanted))
        return wanted - forward(step)

    def one_pass(_: Array, last: _Pass) -> _Pass:
        left = unexplained(last.vector)
        size, image = inf_norm(left), inf_norm(backward(left))
        divisor = jnp.where(size > 0, size, 1)
        return _Pass(vector=left / divisor, image=image / divisor, kept=image / last.image)

    one = jnp.ones((), like.dtype)
    first = _Pass(vector=jnp.where(rows, probes(1, like)[0], 0), image=one, kept=one)
    _, image, kept = lax.fori_loop(0, _PASSES, one_pass, first)
    return (kept > _KEPT) & (image > _rounding(machine_eps))


def is_on_sloping_edge(
    system: System, rows: Array, free: Array, slope: Array, terms: Array, longest: float
) -> Array:
    """Whether f falls along these `rows` for more than the `longest` step, and so is not least.

    `slope` is what a regularised Newton step has left of the Lagrangian's gradient, which is a sum
    of `terms`. Only curvature can turn it.
    """
    machine_eps = float(jnp.finfo(slope.dtype).eps)
    forward, backward = _restricted(system, rows, free)

    def leads_far(slope: Array) -> Array:
        size = inf_norm(slope)
        unit = slope / size
        curvature = jnp.abs(dot(unit, system.curvature(unit))) / dot(unit, unit)
        return (size > _rounding(machine_eps) * inf_norm(terms)) & (size > longest * curvature)

    def along_the_rows() -> Array:
        return leads_far(damped_residual(backward, forward, slope, machine_eps**2, machine_eps))

    return when(leads_far(slope), along_the_rows, jnp.asarray(False))


def _rounding(machine_eps: float) -> float:
    return max(_DEPENDENT * machine_eps, _NEGLIGIBLE)


def _restricted(system: System, rows: Array, free: Array) -> tuple[LinearMap, LinearMap]:
    """Products with that part of the Jacobian, and with its transpose."""
    return (
        lambda step: jnp.where(rows, system.forward(jnp.where(free, step, 0)), 0),
        lambda weights: jnp.where(free, system.backward(jnp.where(rows, weights, 0)), 0),
    )
