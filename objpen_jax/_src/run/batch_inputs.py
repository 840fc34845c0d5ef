"""Reading the starts and the mapped arguments of a batch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import is_array, is_traced
from objpen_jax._src.capture.arguments import as_tuple, take_apart
from objpen_jax._src.capture.inputs import Layout, read_bounds, read_start


def one_member(leaf: Array) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(leaf.shape[1:], dtype, weak_type=getattr(leaf, "weak_type", False))


def read_starts(starts: Any) -> Any:
    arrays = isinstance(starts, list) and all(is_array(item) and item.ndim for item in starts)
    if arrays and len({item.shape for item in starts}) == 1:
        raise ValueError(
            "starts is a list of arrays, which could be one start each or the parts of a PyTree. "
            "Pass jnp.stack(starts) for the first, or a tuple for the second."
        )
    return read_start(starts, "starts")


def latin_hypercube(count: int, key: Array | None, bounds: Any) -> Any:
    advice = "With a count as starts, pass a count above zero, key= and finite bounds=(lo, hi)."
    if count < 1 or key is None or not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(advice)
    if any(side is None for side in jax.tree.leaves(bounds, is_leaf=lambda side: side is None)):
        raise ValueError(f"bounds has None. {advice}")
    layouts = (Layout.of(read_start(side, "bounds")) for side in bounds)
    layout = max(layouts, key=lambda layout: (layout.size, layout.tree.num_nodes, layout.shapes))
    limits = read_bounds(bounds, layout)
    if not is_traced(limits) and not np.isfinite(limits).all():
        raise ValueError(f"bounds are not all finite. {advice}")
    order_key, place_key = jax.random.split(key)
    cells = jnp.broadcast_to(jnp.arange(count, dtype=layout.dtype)[:, None], (count, layout.size))
    cells = jax.random.permutation(order_key, cells, independent=True)
    fractions = (cells + jax.random.uniform(place_key, cells.shape, layout.dtype)) / count
    return jax.vmap(layout.restore)(limits[:1] + fractions * (limits[1:] - limits[:1]))


def leaf_axes(args: Any, args_axes: Any, count: int) -> list[int | None]:
    """The axis of members for each of the `count` leaves of `args`."""
    if args_axes is None:
        return [None] * count
    whole = type(args_axes) is tuple and len(args_axes) == 1
    if type(args) is not tuple and not whole:
        args_axes = (args_axes,)
    axes: list[int | None] = []
    try:
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(take_apart(part)[0])),
            tuple(args_axes) if isinstance(args_axes, list) else args_axes,
            as_tuple(args),
            is_leaf=lambda axis: axis is None,
        )
    except ValueError:
        raise ValueError(
            f"args_axes={args_axes!r} does not match args. Pass None, one integer, or a tuple "
            "with an integer or None for each argument."
        ) from None
    return axes


def members_first(leaf: Any, axis: int | None) -> Any:
    if axis is None:
        return leaf
    if not (is_array(leaf) and isinstance(axis, int) and -leaf.ndim <= axis < leaf.ndim):
        raise ValueError(
            f"args_axes asks for axis {axis!r} of an argument of shape {np.shape(leaf)}. "
            "Pass an array with that axis, or None in args_axes to share the argument."
        )
    return (jnp if isinstance(leaf, Array) else np).moveaxis(leaf, axis, 0)


def batch_size(starts: Any, mapped: list[Array]) -> int:
    of_starts = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    of_args = {leaf.shape[:1] for leaf in mapped}
    sizes = of_args if of_args and of_starts == {(1,)} else of_starts | of_args
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            f"starts and the mapped args need one leading axis of members, but have {of_starts} "
            f"and {of_args or 'none'}. For one start and many args, pass x0[None]."
        )
    return sizes.pop()[0]
