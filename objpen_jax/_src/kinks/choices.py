"""`jnp.select` and `jnp.piecewise` as nested `where`s, whose comparisons a survey can see.

JAX stacks their conditions, and takes the number of the case from an `argmax`.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.kinks.graph import Node, Value

Known = Mapping[Value, Any]


def conditions_of(node: Node) -> list[tuple[int, Value]] | None:
    """Of a choice by number: each case but the default with its condition, the weakest first."""
    if node.name != "select_n" or node.inputs[0].type.dtype == bool:
        return None
    index, cases = node.inputs[0].source, len(node.inputs) - 1
    # It may be cast, and clipped to the range that it lies in anyway.
    ends = {"min": cases - 1, "max": 0}
    while index and (index.name == "convert_element_type" or index.name in ends):
        is_idle = index.name not in ends or index.inputs[1].literal == ends[index.name]
        index = index.inputs[0].source if is_idle and index.output.type.dtype.kind == "i" else None
    if not index or index.name != "argmax" or index.equation.params["axes"] != (0,):
        return None
    stack, takes_last = index.inputs[0], False
    if (sums := stack.source) and sums.name == "cumsum":
        cast, given = sums.inputs[0].source, sums.equation.params
        if not cast or cast.name != "convert_element_type" or given["axis"] or given["reverse"]:
            return None
        stack, takes_last = cast.inputs[0], True
    flags = _unstacked(stack) if stack.type.dtype == bool else None
    if flags is None or len(flags) != cases or flags[0].literal != 0:
        return None
    return list(enumerate(flags))[1:][:: 1 if takes_last else -1]


def _unstacked(stack: Value) -> list[Value] | None:
    node, shape = stack.source, stack.type.shape
    if shape[0] == 1 and stack.literal is not None:
        return [stack]
    if node is None:
        return None
    given = node.equation.params
    if node.name == "stack" and given["axis"] == 0:
        return node.inputs
    if node.name == "concatenate" and given["dimension"] == 0:
        parts = list(map(_unstacked, node.inputs))
        return None if None in parts else [flag for part in parts for flag in part or ()]
    is_row = node.name == "broadcast_in_dim" and shape == (1, *node.inputs[0].type.shape)
    return node.inputs if is_row else None


def as_wheres(node: Node, conditions: list[tuple[int, Value]], known: Known) -> Array:
    shape, chosen = node.output.type.shape, known[node.inputs[1]]
    for case, flag in conditions:
        chosen = lax.select(
            jnp.broadcast_to(known[flag], shape), known[node.inputs[1 + case]], chosen
        )
    return chosen


def guarded_value(node: Node) -> Value | None:
    """If it chooses between that and its `stop_gradient`, as `piecewise` does for each branch.

    A lifted branch needs its slope even where it is not chosen.
    """
    if node.name != "select_n" or len(node.inputs) != 3:
        return None
    held, value = node.inputs[1].source, node.inputs[2]
    test = node.inputs[0].source
    test = test.inputs[0].source if test and test.name == "broadcast_in_dim" else test
    by_number = test and test.name == "eq" and test.inputs[0].type.dtype.kind == "i"
    is_guard = held and held.name == "stop_gradient" and held.inputs[0] is value
    return value if by_number and is_guard else None
