"""What stands at a kink in the lifted problem, and in the functions that look at it.

Each kink is the largest of its *pieces*, or with the sign -1 the least: u and -u for `abs`, the two
operands of `maximum`, the entries under a `max`. Its epigraph has a variable z, and a row for each
piece that z must not be below. A norm's is the cone ‖u‖²/z ≤ z, as in Vanderbei and Yurttan (1998).

The pieces of a `where` are its two branches. The one that is not chosen counts only while it lies
below the other, so the largest piece is what the user wrote, wherever the branches may cross.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.base.jaxprs import bind
from objpen_jax._src.kinks.sites import Site

# The fields of what `observed` finds for each entry, before the weights of its pieces.
OBSERVED = 4
# At the tie of a `where`, its branches and its comparison agree to this many roundings.
_ROUNDINGS = 8


class Entries(NamedTuple):
    """The tuning of each entry of a kink."""

    lifted: Array
    """Otherwise it stands as it was written, with its variable fixed and its rows met."""
    sign: Array
    size: Array
    """How much its pieces change when x moves by its scale."""
    width: Array
    """Pieces this near are tied. A norm's tip is rounded off over this much."""


class Sight(NamedTuple):
    """How `observed` looks at each entry."""

    sign: Array
    width: Array
    least_share: Array
    """What all the pieces get of the slope, so that a kink inside a losing one feels a push."""


def _pieces(equation: Any, operands: list[Any]) -> Array:
    """Along a last axis."""
    name, kind = equation.primitive.name, equation.outvars[0].aval
    if name in ("reduce_max", "reduce_min"):
        axes = equation.params["axes"]
        return jnp.moveaxis(operands[0], axes, range(-len(axes), 0)).reshape(*kind.shape, -1)
    pair = (operands[0], -operands[0]) if name == "abs" else operands[-2:]
    return jnp.stack(
        [jnp.broadcast_to(jnp.asarray(each, kind.dtype), kind.shape) for each in pair], -1
    )


def lifted(site: Site, equation: Any, operands: list[Any], given: Any, found: Any) -> Any:
    """The variable stands for the kink, and what is found is its rows."""
    (z, own), operands = given, operands[: len(equation.invars)]
    if site.pieces == 1:
        height = jnp.where(own.lifted, z, 1)
        row = jnp.where(own.lifted, (operands[0] + own.width**2) / height - height, -1)
        return jnp.where(own.lifted, z, jnp.sqrt(jnp.where(own.lifted, 1, operands[0]))), row
    (written,), pieces = bind(equation, operands), _pieces(equation, operands)
    if site.leader is not None:
        # Each is the mean of its pieces, plus or minus half their distance.
        distance = -site.ratio * (found[site.leader][..., 0] + found[site.leader][..., 1])
        shared = (pieces[..., 0] + pieces[..., 1] + site.sign * distance) / 2
        return jnp.where(own.lifted, shared, written), None
    rows = own.sign[..., None] * (pieces - z[..., None])
    # A traced limit may turn out to be infinite.
    counts = own.lifted[..., None] & (rows != -jnp.inf)
    if site.sign == 0:
        rounding = _ROUNDINGS * jnp.finfo(written.dtype).eps * (jnp.abs(written) + own.size)
        counts &= own.sign[..., None] * (pieces - written[..., None]) <= rounding[..., None]
    return jnp.where(own.lifted, z, written), jnp.where(counts, rows, -1)


def observed(site: Site, equation: Any, operands: list[Any], given: Any, _: Any) -> Any:
    """The variable is added to the true kink, in the sense of its sign.

    What is found for each entry is its value; its *lead*, the distance to the next piece; how far
    it is above the mean of its pieces; its *switch*, which is the lead unless a comparison decides;
    and then the share of each piece in its slope.
    """
    count, (offset, own) = len(equation.invars), given
    (value,), compared = bind(equation, operands[:count]), operands[count:]
    sign = own.sign if site.leader is None else site.sign
    if site.pieces == 1:
        return value + offset, jnp.stack([*[value] * OBSERVED, 0 * value + 1 / 2], -1)
    pieces, value = _pieces(equation, operands[:count]), lax.stop_gradient(value)
    apart = lax.stop_gradient(jnp.abs(pieces - value[..., None]))
    tied = (apart <= own.width[..., None]).astype(pieces.dtype)
    shares = tied / jnp.maximum(jnp.sum(tied, axis=-1, keepdims=True), 1)
    slopes = finite_or(pieces - lax.stop_gradient(pieces), 0)
    slopes *= shares + own.least_share[..., None] / site.pieces
    output = value + jnp.sum(slopes, axis=-1) + sign * site.ratio * offset

    first = _is_least(finite_or(apart, jnp.inf))
    second = _is_least(jnp.where(first, jnp.inf, finite_or(apart, jnp.inf))) & ~first
    lead = sign * jnp.sum(jnp.where(first, pieces, 0) - jnp.where(second, pieces, 0), axis=-1)
    height = value - jnp.mean(lax.stop_gradient(pieces), axis=-1)
    switch = jnp.broadcast_to(compared[0] - compared[1], lead.shape) if compared else lead
    fields = jnp.stack([value, lead, height, switch.astype(value.dtype)], -1)
    return output, jnp.concatenate([fields.astype(shares.dtype), shares], axis=-1)


def _is_least(values: Array) -> Array:
    """Along the last axis, and of equals only the first."""
    places = lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
    least = jnp.where(values == jnp.min(values, axis=-1, keepdims=True), places, values.shape[-1])
    return places == jnp.min(least, axis=-1, keepdims=True)
