"""The rules for primitives that take indices. One that is traced may point anywhere on its axis."""

import math
from typing import Any

import jax
import numpy as np
from jax import lax

from objpen_jax._src.evaluator.rules import evaluate
from objpen_jax._src.sparsity.reach import (
    Operands,
    Reach,
    ValueOf,
    dense,
    merge,
    numbered,
    pool,
    rows_of,
    shapes_of,
    stacked,
    take,
    union,
)


def _gathered(numbers: np.ndarray, indices: np.ndarray, mode: Any, *how: Any) -> np.ndarray:
    mode = mode if mode == lax.GatherScatterMode.FILL_OR_DROP else "clip"
    types = (jax.ShapeDtypeStruct(each.shape, np.int32) for each in (numbers, indices))
    traced = jax.make_jaxpr(lambda *given: lax.gather(*given, *how, mode=mode, fill_value=-1))
    return evaluate(traced(*types).eqns[-1], [numbers, indices])[0]


def gather(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    parameters, indices, reach = equation.params, values(1), union(operands[:1])
    dimensions, shape = parameters["dimension_numbers"], equation.invars[0].aval.shape
    numbers = numbered(shape)
    if indices is None:
        # An index that is traced may pick anything along its axes.
        reach, numbers = pool(reach, shape, dimensions.start_index_map)
        numbers = np.broadcast_to(numbers, shape)
        indices = np.zeros(equation.invars[1].aval.shape, np.int32)
    how = dimensions, parameters["slice_sizes"]
    return [take(reach, _gathered(numbers, indices, parameters["mode"], *how))]


def scatter(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    """The transposed gather tells where each update lands."""
    base, _, updates = operands
    if updates is None and equation.primitive.name != "scatter":
        return [union(operands)]
    shape, index_shape, update_shape = shapes_of(equation.invars)
    given, indices = equation.params["dimension_numbers"], values(1)
    dimensions = lax.GatherDimensionNumbers(*given)
    window = iter(update_shape[axis] for axis in given.update_window_dims)
    single = *given.inserted_window_dims, *given.operand_batching_dims
    sizes = [1 if axis in single else next(window) for axis in range(len(shape))]
    axes = given.scatter_dims_to_operand_dims if indices is None else ()
    numbers = numbered([1 if axis in axes else size for axis, size in enumerate(shape)])
    spread, mode = np.broadcast_to(numbers, shape), equation.params["mode"]
    places = np.zeros(index_shape, np.int32) if indices is None else indices
    # XLA drops an update that is out of range, unless it is told to clip.
    mode = mode if mode == lax.GatherScatterMode.CLIP else lax.GatherScatterMode.FILL_OR_DROP
    targets = _gathered(spread, places, mode, dimensions, sizes)
    if base is not None and indices is not None and equation.primitive.name == "scatter":
        base = take(base, np.where(np.isin(numbers, targets), -1, numbers))
    landed = None if updates is None else take(merge(updates, targets, numbers.size), spread)
    return [union([base, landed])]


def _window(shape: Any, sizes: Any, starts: list[Any]) -> tuple[tuple[slice, ...], list[int]]:
    """The window of a dynamic slice, which is clamped, and the axes whose start is traced."""
    unknown = [
        axis for axis, start in enumerate(starts) if start is None and sizes[axis] < shape[axis]
    ]
    firsts = [0 if start is None else int(start) for start in starts]
    firsts = [
        min(max(first, 0), size - width)
        for first, size, width in zip(firsts, shape, sizes, strict=True)
    ]
    return tuple(
        slice(first, first + width) for first, width in zip(firsts, sizes, strict=True)
    ), unknown


def dynamic_slice(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    shape, reach = equation.invars[0].aval.shape, union(operands[:1])
    starts = [values(1 + axis) for axis in range(len(shape))]
    window, unknown = _window(shape, equation.params["slice_sizes"], starts)
    reach, numbers = pool(reach, shape, unknown) if unknown else (reach, numbered(shape))
    return [take(reach, np.broadcast_to(numbers, shape)[window])]


def dynamic_update(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    (base, update, *_), (shape, sizes, *_) = operands, shapes_of(equation.invars)
    window, unknown = _window(shape, sizes, [values(2 + axis) for axis in range(len(shape))])
    if not unknown:
        numbers, replacing, *_ = rows_of(equation, operands)
        numbers[window] = replacing
        return [take(stacked(operands), numbers)]
    if update is not None:
        update, pooled = pool(update, sizes, unknown)
        numbers = np.full(shape, -1)
        numbers[
            tuple(slice(None) if axis in unknown else part for axis, part in enumerate(window))
        ] = pooled
        update = take(update, numbers)
    return [union([base, update])]


def sparse_product(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    """A BCOO matrix times a dense vector or matrix."""
    (summed, batch), indices = equation.params["dimension_numbers"], values(1)
    data, _, factor = operands
    shapes = shapes_of(equation.invars)
    simple = len(shapes[0]) == 1 and shapes[1][1:] == (2,) and not batch[0] and len(summed[0]) == 1
    if indices is None or not simple:
        return dense(equation, operands, values)
    inner, outer = indices[:, summed[0][0]], indices[:, 1 - summed[0][0]]
    (wanted,) = shapes_of(equation.outvars)
    sources = np.moveaxis(numbered(shapes[2]), summed[1][0], 0)
    # An index beyond the shape marks an unused entry, and a negative one counts from the end.
    used = np.flatnonzero((inner < len(sources)) & (outer < wanted[0]))
    sources, targets = sources[inner[used]], numbered(wanted)[outer[used]]
    entries = np.broadcast_to(used.reshape(-1, *[1] * (sources.ndim - 1)), sources.shape)
    pairs = (factor, sources), (data, entries)
    terms = union([None if reach is None else take(reach, rows) for reach, rows in pairs])
    return [merge(terms, targets, math.prod(wanted))]
