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
# size. An array of zeros counts as having the size 1.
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

    def aside(leaf: Array, move: Array) -> Array:
        size = jnp.mean(jnp.abs(leaf))
        return leaf + _ASIDE * jnp.where(size > 0, size, 1) * move

    keys = jax.random.split(jax.random.key(0), 1 + _PRODUCTS)
    found = jnp.maximum(lengths(weights), lengths(list(map(aside, weights, noise(keys[0])))))
    return finite_or(FIRST_SHARE * found[0] / found[1:] / max(found.size - 1, 1) ** 0.5, 0)
