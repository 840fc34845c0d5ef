"""Numbers of about 36 bits as pairs of float32, for a factorisation that float32 cannot hold.

Eliminating the rows adds JᵀJ/δc to the Hessian. In 24 bits that leaves no digit of a trajectory's
gentle curvature, whatever δc is. Only the elimination needs more: its result can be rounded.

This is the double-word arithmetic of Dekker (1971). Every product that must be exact is of two
12-bit heads, so it is the same whether or not the compiler fuses it with a sum.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A typical rounding error: that of float32, in a tail of about 2⁻¹³ of its number.
EPS = 2.0**-38
_HEAD_BITS, _EXPONENT_BITS = np.uint32(0xFFFFF000), np.uint32(0x7F800000)


def of(high: Array, low: Array | None = None) -> Array:
    """The two parts lie along a last axis, so that XLA updates both in place at once."""
    return jnp.stack([high, jnp.zeros_like(high) if low is None else low], axis=-1)


def rounded(numbers: Array) -> Array:
    return numbers[..., 0]


def _parts(numbers: Array) -> tuple[Array, Array]:
    return numbers[..., 0], numbers[..., 1]


def _masked(values: Array, bits: np.uint32) -> Array:
    return lax.bitcast_convert_type(lax.bitcast_convert_type(values, np.uint32) & bits, np.float32)


def _head_and_tail(numbers: Array) -> tuple[Array, Array]:
    high, low = _parts(numbers)
    head = _masked(high, _HEAD_BITS)
    return head, (high - head) + low


def _exact_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """Knuth's TwoSum."""
    high = first + second
    share = high - first
    return high, (first - (high - share)) + (second - share)


def update_term(left: Array, pivot: Array, right: Array) -> Array:
    """left / pivot · right."""
    (pivot_head, pivot_tail), (right_head, right_tail) = map(_head_and_tail, (pivot, right))
    (high, low), inverse = _parts(left), 1 / rounded(pivot)
    head = _masked(high * inverse, _HEAD_BITS)
    tail = ((high - head * pivot_head) + low - head * pivot_tail) * inverse
    return of(head * right_head, head * right_tail + tail * rounded(right))


def difference(first: Array, second: Array) -> Array:
    (first_high, first_low), (second_high, second_low) = _parts(first), _parts(second)
    high, error = _exact_sum(first_high, -second_high)
    return of(*_exact_sum(high, error + (first_low - second_low)))


def total(numbers: Array, axis: int) -> Array:
    """Along an axis, which is counted from the first."""
    offset = _grid(jnp.sum(jnp.abs(rounded(numbers)), axis, keepdims=True))
    return of(*_exact_sum(*(jnp.sum(part, axis) for part in _on_grid(numbers, offset))))


def subtract_at(values: Array, targets: Array, amounts: Array) -> Array:
    """For targets that may repeat."""
    old = values[targets]
    sizes = values.at[targets].set(jnp.abs(old)).at[targets].add(jnp.abs(amounts))
    offset = _grid(rounded(sizes[targets]))
    sums = sizes.at[targets].set(of(*_on_grid(old, offset)))
    sums = sums.at[targets].add(-of(*_on_grid(amounts, offset)))
    return sums.at[targets].set(of(*_exact_sum(*_parts(sums[targets]))))


def _grid(size: Array) -> Array:
    """A power of two beyond any partial sum of terms of this whole `size`."""
    return _masked(4 * size, _EXPONENT_BITS)


def _on_grid(numbers: Array, offset: Array) -> tuple[Array, Array]:
    """With high parts that add exactly in any order (Rump, Ogita and Oishi 2008)."""
    high, low = _parts(numbers)
    coarse = (offset + high) - offset
    return coarse, (high - coarse) + low
