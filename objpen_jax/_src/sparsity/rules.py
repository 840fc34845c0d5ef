"""For each primitive of a linear map, which entries of its operands each output entry reads.

A `Reach` has a row for each entry of an array, which marks the variables that it depends on.
A rule takes an equation, a `Reach` or None for each operand, and a way to ask for the value of
an operand. It returns a `Reach` for each output.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import lax

from objpen_jax._src.base import numpy_rules

Reach = scipy.sparse.csr_array
Operands = Sequence[Reach | None]
ValueOf = Callable[[int], np.ndarray | None]

# A pattern with more entries than this is no use as a sparse one, and slow even to find.
MOST_ENTRIES = 30_000_000


class TooDenseError(Exception):
    """Its argument is the operation at which a pattern outgrew `MOST_ENTRIES`."""


def take(reach: Reach, rows: np.ndarray) -> Reach:
    """The given rows, where -1 stands for an empty one."""
    rows = np.ravel(rows)
    counts = np.append(np.diff(reach.indptr), 0)[rows]
    ends = np.cumsum(counts, dtype=np.int64)
    total = int(ends[-1]) if rows.size else 0
    if total > MOST_ENTRIES:
        raise TooDenseError
    places = np.arange(total) + np.repeat(reach.indptr[rows] - ends + counts, counts)
    contents = np.ones(total, bool), reach.indices[places], np.r_[0, ends]
    return Reach(contents, shape=(rows.size, reach.shape[1]))


def merge(reach: Reach, targets: np.ndarray, size: int) -> Reach:
    """`size` rows, each the union of those whose target it is. A target of -1 is none."""
    targets = np.ravel(targets)
    kept = np.flatnonzero(targets >= 0)
    into = Reach((np.ones(kept.size, bool), (targets[kept], kept)), shape=(size, targets.size))
    return into @ reach


def union(reaches: Operands) -> Reach:
    first, *rest = {id(reach): reach for reach in reaches if reach is not None}.values()
    return sum(rest, first)


def stacked(reaches: Operands) -> Reach:
    present = [reach for reach in reaches if reach is not None]
    return present[0] if len(present) == 1 else scipy.sparse.vstack(present, format="csr")


def numbered(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _shapes(atoms: Sequence[Any]) -> list[tuple[int, ...]]:
    return [atom.aval.shape for atom in atoms]


def _numbers(equation: Any, operands: Operands) -> list[np.ndarray]:
    """For each operand, its entries' rows in `stacked(operands)`."""
    starts = np.cumsum([0, *(0 if reach is None else reach.shape[0] for reach in operands)])
    return [
        np.full(shape, -1, np.int32) if reach is None else numbered(shape) + np.int32(start)
        for shape, reach, start in zip(_shapes(equation.invars), operands, starts, strict=False)
    ]


def _pooled(reach: Reach, shape: Sequence[int], axes: Sequence[int]) -> tuple[Reach, np.ndarray]:
    """The union along some axes, and the numbers of its rows with those axes kept as ones."""
    numbers = numbered([1 if axis in axes else size for axis, size in enumerate(shape)])
    return merge(reach, np.broadcast_to(numbers, shape), numbers.size), numbers


def dense(equation: Any, operands: Operands, _: ValueOf) -> list[Reach]:
    """For whatever is not understood: every output entry reads every entry of every operand."""
    every = stacked(operands)
    pooled = merge(every, np.zeros(every.shape[0], int), 1)
    return [take(pooled, np.zeros(shape, int)) for shape in _shapes(equation.outvars)]


def _entrywise(equation: Any, operands: Operands, _: ValueOf) -> list[Reach]:
    (wanted,) = _shapes(equation.outvars)

    def spread(reach: Reach | None, shape: tuple[int, ...]) -> Reach | None:
        fits = reach is None or shape == wanted
        return reach if fits else take(reach, np.broadcast_to(numbered(shape), wanted))

    return [union(list(map(spread, operands, _shapes(equation.invars))))]


def _movement(equation: Any, operands: Operands, _: ValueOf) -> list[Reach]:
    every = stacked(operands)
    return [
        take(every, rows) for rows in numpy_rules.evaluate(equation, _numbers(equation, operands))
    ]


def _sum(equation: Any, operands: Operands, _: ValueOf) -> list[Reach]:
    return [_pooled(operands[0], equation.invars[0].aval.shape, equation.params["axes"])[0]]


def _cumulative(equation: Any, operands: Operands, _: ValueOf) -> list[Reach]:
    numbers, reach = numbered(equation.invars[0].aval.shape), union(operands)
    axis, direction = equation.params["axis"], -1 if equation.params["reverse"] else 1
    position = np.indices(numbers.shape)[axis]
    # Each pass doubles how far back an entry sees.
    for distance in direction * 2 ** np.arange(int(numbers.shape[axis]).bit_length()):
        inside = (position - distance >= 0) & (position - distance < numbers.shape[axis])
        reach = reach + take(reach, np.where(inside, np.roll(numbers, distance, axis), -1))
    return [reach]


def _product(equation: Any, operands: Operands, _: ValueOf) -> list[Reach]:
    """The other factor may hold anything, so its zeros do not count."""
    summed, batch = equation.params["dimension_numbers"]
    (wanted,), parts = _shapes(equation.outvars), []
    for side, (reach, shape) in enumerate(zip(operands, _shapes(equation.invars), strict=True)):
        if reach is not None:
            pooled, numbers = _pooled(reach, shape, summed[side])
            own = [axis for axis in range(len(shape)) if axis not in (*summed[side], *batch[side])]
            others = [1] * (len(wanted) - len(batch[side]) - len(own))
            sizes = [shape[axis] for axis in own]
            placed = [shape[axis] for axis in batch[side]] + (
                others + sizes if side else sizes + others
            )
            numbers = numbers.transpose([*batch[side], *own, *summed[side]]).reshape(placed)
            parts.append(take(pooled, np.broadcast_to(numbers, wanted)))
    return [union(parts)]


def _matrices(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    """A triangular solve, which keeps the matrices of a batch apart."""
    (wanted,), parts = _shapes(equation.outvars), []
    for reach, shape in zip(operands, _shapes(equation.invars), strict=True):
        if reach is not None:
            pooled, numbers = _pooled(reach, shape, range(len(shape) - 2, len(shape)))
            parts.append(take(pooled, np.broadcast_to(numbers, wanted)))
    return [union(parts)]


def _windows(
    reach: Reach,
    numbers: np.ndarray,
    wanted: Any,
    sizes: Any,
    strides: Any,
    padding: Any,
    *dilations: Any,
) -> Reach:
    """The union over a sliding window. `dilations` are those of the array and of the window."""
    spaced = [(*ends, spacing - 1) for ends, spacing in zip(padding, dilations[0], strict=True)]
    numbers = numpy_rules.pad(numbers, -1, padding_config=spaced)
    # One axis at a time, so that the work is the sum of the window's sides and not their product.
    for axis, (size, stride, spacing) in enumerate(zip(sizes, strides, dilations[1], strict=True)):
        firsts = stride * np.arange(wanted[axis])
        shifted = [np.take(numbers, firsts + spacing * offset, axis) for offset in range(size)]
        reach, numbers = union([take(reach, rows) for rows in shifted]), numbered(shifted[0].shape)
    return reach


def _window_sum(equation: Any, operands: Operands, _: ValueOf) -> list[Reach]:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    numbers, wanted = numbered(equation.invars[0].aval.shape), equation.outvars[0].aval.shape
    return [_windows(operands[0], numbers, wanted, *(equation.params[name] for name in names))]


def _convolution(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    """With a constant kernel. Every channel is taken to feed every other."""
    parameters, (signal, kernel) = equation.params, operands
    if kernel is not None or parameters["batch_group_count"] > 1:
        return dense(equation, operands, values)
    # Each lists the axes as: batch, channel, space.
    of_signal, of_kernel, of_output = parameters["dimension_numbers"]
    (shape, kernel_shape), (wanted,) = _shapes(equation.invars), _shapes(equation.outvars)
    reach, numbers = _pooled(signal, shape, of_signal[1:2])
    slid = [wanted[of_output[0]], 1, *(wanted[axis] for axis in of_output[2:])]
    reach = _windows(
        reach,
        numbers.transpose(of_signal),
        slid,
        (1, 1, *(kernel_shape[axis] for axis in of_kernel[2:])),
        (1, 1, *parameters["window_strides"]),
        ((0, 0), (0, 0), *parameters["padding"]),
        (1, 1, *parameters["lhs_dilation"]),
        (1, 1, *parameters["rhs_dilation"]),
    )
    return [take(reach, np.broadcast_to(numbered(slid).transpose(np.argsort(of_output)), wanted))]


def _gathered(numbers: np.ndarray, indices: np.ndarray, mode: Any, *how: Any) -> np.ndarray:
    mode = mode if mode == lax.GatherScatterMode.FILL_OR_DROP else "clip"
    with jax.core.eval_context():
        return np.asarray(lax.gather(numbers, indices, *how, mode=mode, fill_value=-1))


def _gather(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    parameters, indices, reach = equation.params, values(1), union(operands[:1])
    dimensions, shape = parameters["dimension_numbers"], equation.invars[0].aval.shape
    numbers = numbered(shape)
    if indices is None:
        # An index that is traced may pick anything along its axes.
        reach, numbers = _pooled(reach, shape, dimensions.start_index_map)
        numbers, indices = (
            np.broadcast_to(numbers, shape),
            np.zeros(equation.invars[1].aval.shape, np.int32),
        )
    how = dimensions, parameters["slice_sizes"]
    return [take(reach, _gathered(numbers, indices, parameters["mode"], *how))]


def _scatter(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    """The transposed gather tells where each update lands."""
    base, _, updates = operands
    if updates is None and equation.primitive.name != "scatter":
        return [union(operands)]
    shape, index_shape, update_shape = _shapes(equation.invars)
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


def _dynamic_slice(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    shape, reach = equation.invars[0].aval.shape, union(operands[:1])
    starts = [values(1 + axis) for axis in range(len(shape))]
    window, unknown = _window(shape, equation.params["slice_sizes"], starts)
    reach, numbers = _pooled(reach, shape, unknown) if unknown else (reach, numbered(shape))
    return [take(reach, np.broadcast_to(numbers, shape)[window])]


def _dynamic_update(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    (base, update, *_), (shape, sizes, *_) = operands, _shapes(equation.invars)
    window, unknown = _window(shape, sizes, [values(2 + axis) for axis in range(len(shape))])
    if not unknown:
        numbers, replacing, *_ = _numbers(equation, operands)
        numbers[window] = replacing
        return [take(stacked(operands), numbers)]
    if update is not None:
        update, pooled = _pooled(update, sizes, unknown)
        numbers = np.full(shape, -1)
        numbers[
            tuple(slice(None) if axis in unknown else part for axis, part in enumerate(window))
        ] = pooled
        update = take(update, numbers)
    return [union([base, update])]


def _sparse_product(equation: Any, operands: Operands, values: ValueOf) -> list[Reach]:
    """A BCOO matrix times a dense vector or matrix."""
    (summed, batch), indices = equation.params["dimension_numbers"], values(1)
    data, _, factor = operands
    shapes = _shapes(equation.invars)
    simple = len(shapes[0]) == 1 and shapes[1][1:] == (2,) and not batch[0] and len(summed[0]) == 1
    if indices is None or not simple:
        return dense(equation, operands, values)
    inner, outer = indices[:, summed[0][0]], indices[:, 1 - summed[0][0]]
    (wanted,), sources = (
        _shapes(equation.outvars),
        np.moveaxis(numbered(shapes[2]), summed[1][0], 0),
    )
    # An index beyond the shape marks an unused entry, and a negative one counts from the end.
    used = np.flatnonzero((inner < len(sources)) & (outer < wanted[0]))
    sources, targets = sources[inner[used]], numbered(wanted)[outer[used]]
    entries = np.broadcast_to(used.reshape(-1, *[1] * (sources.ndim - 1)), sources.shape)
    pairs = (factor, sources), (data, entries)
    terms = union([None if reach is None else take(reach, rows) for reach, rows in pairs])
    return [merge(terms, targets, math.prod(wanted))]


_ENTRYWISE = """
    abs add add_any complex conj convert_element_type copy device_put div exp imag integer_pow log
    max min mul name neg real reduce_precision reshard select_n sharding_constraint sub
"""

RULES: dict[str, Callable[[Any, Operands, ValueOf], list[Reach]]] = {
    **dict.fromkeys(_ENTRYWISE.split(), _entrywise),
    **dict.fromkeys(numpy_rules.MOVEMENTS, _movement),
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub"], _scatter),
    "bcoo_dot_general": _sparse_product,
    "conv_general_dilated": _convolution,
    "cumsum": _cumulative,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "reduce_sum": _sum,
    "reduce_window_sum": _window_sum,
    "triangular_solve": _matrices,
}
