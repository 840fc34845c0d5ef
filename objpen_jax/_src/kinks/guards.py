"""Kinks that are written to keep an exponential in range. They are left as they are."""

import math
from collections.abc import Iterator

from objpen_jax._src.evaluator import movements
from objpen_jax._src.kinks.graph import Node, Value

# Beyond this, an exponential is a million times more or less than 1.
_FAR = math.log(1e6)
# The guarded value may pass through this many operations on its way to the exponential.
_MOST_BETWEEN = 4


def is_guard(node: Node) -> bool:
    if node.name in ("max", "min"):
        is_far = any(abs(value.literal or 0) > _FAR for value in node.inputs)
        return is_far and _reaches_exponential(node.output, ("max", "min", "neg"))
    if node.name in ("reduce_max", "reduce_min"):
        # As in a softmax that is written out: exp(z - z.max()).
        readers = _readers(node.output, (*movements.RULES, "max", "min"), _MOST_BETWEEN)
        shifts = (each for each in readers if each.name == "sub" and node.inputs[0] in each.inputs)
        return any(_reaches_exponential(each.output, ("mul", "div", "neg")) for each in shifts)
    return False


def _reaches_exponential(value: Value, through: tuple[str, ...]) -> bool:
    return any(each.name in ("exp", "logistic") for each in _readers(value, through, _MOST_BETWEEN))


def _readers(value: Value, through: tuple[str, ...], depth: int) -> Iterator[Node]:
    for reader in value.readers:
        yield reader
        if depth and (reader.name in through or reader.is_copy):
            yield from _readers(reader.output, through, depth - 1)
