"""For each primitive of a linear map, which entries of its operands each output entry reads.

A rule takes an equation, a `Reach` or None for each operand, and a way to ask for the value of
an operand. It returns a `Reach` for each output.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from objpen_jax._src.evaluator import movements
from objpen_jax._src.evaluator.rules import evaluate
from objpen_jax._src.sparsity import indexing
from objpen_jax._src.sparsity.reach import (
    Operands,
    Reach,
    ValueOf,
    dense,
    numbered,
    pool,
    rows_of,
    shapes_of,
    stacked,
    take,
    union,
)


def _entrywise(equation: Any, operands: Operands, _: ValueOf) -> list[Reach]:
    (wanted,) = shapes_of(equation.outvars)

    def spread(reach: Reach | None, shape: tuple[int, ...]) -> Reach | None:
        fits = reach is None or shape == wanted
        return reach if fits else take(reach, np.broadcast_to(numbered(shape), wanted))

    return [union(list(map(spread, operands, shapes_of(equation.invars))))]


def _placed(equation: Any, operands: Operands, _: ValueOf) -> list[Any]:
    return list(operands)


def _movement(equation: Any, operands: Operands, _: ValueOf) -> list[Reach]:
    every = stacked(operands)
    return [take(every, rows) for rows in evaluate(equation, rows_of(equation, operands))]


def _sum(equation: Any, operands: Operands, _: ValueOf) -> list[Reach]:
    return [pool(operands[0], equation.invars[0].aval.shape, equation.params["axes"])[0]]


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
    (wanted,) = shapes_of(equation.outvars)
    parts = []
    for side, (reach, shape) in enumerate(zip(operands, shapes_of(equation.invars), strict=True)):
        if reach is not None:
            pooled, numbers = pool(reach, shape, summed[side])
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
    (wanted,) = shapes_of(equation.outvars)
    parts = []
    for reach, shape in zip(operands, shapes_of(equation.invars), strict=True):
        if reach is not None:
            pooled, numbers = pool(reach, shape, range(len(shape) - 2, len(shape)))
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
    numbers = movements.padding(numbers.shape, spaced)(numbers, -1)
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
    (shape, kernel_shape), (wanted,) = shapes_of(equation.invars), shapes_of(equation.outvars)
    reach, numbers = pool(signal, shape, of_signal[1:2])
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


_ENTRYWISE = """
    abs add add_any complex conj convert_element_type copy div exp imag integer_pow log
    max min mul name neg real reduce_precision reshard select_n sharding_constraint sub
"""

RULES: dict[str, Callable[[Any, Operands, ValueOf], list[Reach]]] = {
    **dict.fromkeys(_ENTRYWISE.split(), _entrywise),
    **dict.fromkeys(movements.RULES, _movement),
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub"], indexing.scatter),
    "bcoo_dot_general": indexing.sparse_product,
    "conv_general_dilated": _convolution,
    "cumsum": _cumulative,
    "device_put": _placed,
    "dot_general": _product,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update,
    "gather": indexing.gather,
    "reduce_sum": _sum,
    "reduce_window_sum": _window_sum,
    "triangular_solve": _matrices,
}
