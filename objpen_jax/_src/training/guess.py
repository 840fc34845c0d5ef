"""A first weight for each row, from the lengths of the gradients. It has the multiplier's units."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, is_array

# Together the rows pull with this share of f's gradient at first. A weight that is too low soon
# rises, but one that is too high lingers in the optimiser's moments.
FIRST_SHARE = 0.03
# Random products estimate the lengths of all rows at once. This many are good to about a quarter.
_PRODUCTS = 8
# A gradient may vanish at the start, so it is also taken this far off, as a share of each array's
# size. An array of zeros counts as having the size 1. Tiny first weights may make a row's gradient
# far less than it will be, so every small array is tried at that size too. The least guess wins.
_ASIDE = 0.1


def is_weight(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def first_weights(terms: Callable[[Any], Array], params: Any) -> Array:
    """`terms(params)` is f followed by the rows. A weight is zero if it cannot be guessed."""
    tree: Any
    leaves, tree = jax.tree.flatten(params)
    leaves = [jnp.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
    weights = [jnp.asarray(leaf) for leaf in leaves if is_weight(leaf)]
    if not weights:
        raise ValueError("params has no array of floats. Pass the weights that are to be trained.")

    def of_weights(weights: list[Array]) -> Array:
        given = iter(weights)
        return terms(tree.unflatten([next(given) if is_weight(leaf) else leaf for leaf in leaves]))

    def noise(key: Array) -> list[Array]:
        pairs = zip(jax.random.split(key, len(weights)), weights, strict=True)
        return [jax.random.normal(own, leaf.shape, leaf.dtype) for own, leaf in pairs]

    def lengths(weights: list[Array]) -> Array:
        # The pullback's own pullback gives forward products, for a `custom_vjp` too.
        values, pullback = jax.vjp(of_weights, weights)
        forward = jax.vjp(lambda pull: pullback(pull)[0], jnp.zeros_like(values))[1]
        products = lax.map(lambda key: forward(noise(key))[0], keys[1:])
        return finite_or(jnp.mean(jnp.abs(products), axis=0), 0)

    def moved(leaf: Array, move: Array) -> Array:
        size = jnp.mean(jnp.abs(leaf))
        sizes = jnp.stack([0 * size, jnp.where(size > 0, size, 1), jnp.maximum(size, 1)])
        return leaf[None] + _ASIDE * sizes.reshape(-1, *[1] * leaf.ndim) * move[None]

    keys = jax.random.split(jax.random.key(0), 1 + _PRODUCTS)
    here, near, far = lax.map(lengths, list(map(moved, weights, noise(keys[0]))))
    first, second = (each[0] / each[1:] for each in (jnp.maximum(here, near), far))
    ratios = jnp.where((second > 0) & ~(first <= second), second, first)
    return finite_or(FIRST_SHARE * ratios / max(ratios.size, 1) ** 0.5, 0)
