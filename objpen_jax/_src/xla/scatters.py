"""Scatters as loops of block updates, which a single kernel can hold.

`.at[...].set` is a scatter, and so is the gradient of indexing by an array.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import entry

NAMES = "scatter", "scatter-add"


def replacement(equation: Any) -> Callable[..., Array] | None:
    if equation.primitive.name not in NAMES:
        return None
    how = equation.params["dimension_numbers"], equation.params["mode"]
    return functools.partial(_scatter, equation.primitive.name == "scatter-add", *how)


def _scatter(
    adds: bool, dimensions: Any, mode: Any, operand: Array, indices: Array, updates: Array
) -> Array:
    if not updates.size or not operand.size:
        return operand
    grid, windows = indices.shape[:-1], dimensions.update_window_dims
    single = *dimensions.inserted_window_dims, *dimensions.operand_batching_dims
    widths = iter(updates.shape[axis] for axis in windows)
    block = [1 if axis in single else next(widths) for axis in range(operand.ndim)]
    count = math.prod(grid)
    blocks = jnp.moveaxis(updates, windows, range(len(grid), updates.ndim)).reshape(count, *block)

    starts: list[Any] = [None] * operand.ndim
    for column, axis in enumerate(dimensions.scatter_dims_to_operand_dims):
        starts[axis] = indices.reshape(count, -1)[:, column].astype(jnp.int32)
    paired = dimensions.operand_batching_dims, dimensions.scatter_indices_batching_dims
    for axis, own in zip(*paired, strict=True):
        starts[axis] = lax.broadcasted_iota(jnp.int32, grid, own).ravel()

    def update(number: Any, operand: Array) -> Array:
        start = [np.int32(0) if each is None else entry(each, number) for each in starts]
        old = lax.dynamic_slice(operand, start, block, allow_negative_indices=False)
        new = old + entry(blocks, number) if adds else entry(blocks, number)
        # A dynamic slice clips by itself. In the other modes a block that sticks out is dropped.
        if mode != lax.GatherScatterMode.CLIP:
            for first, width, size in zip(start, block, operand.shape, strict=True):
                new = jnp.where((first >= 0) & (first <= size - width), new, old)
        return lax.dynamic_update_slice(operand, new, start, allow_negative_indices=False)

    return update(0, operand) if count == 1 else lax.fori_loop(0, count, update, operand)
