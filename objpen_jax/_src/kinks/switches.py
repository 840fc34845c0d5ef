"""Proving that two kinks have the same tie.

A kink's *switch* is the difference of its pieces. It is expanded into a sum of other values with
exact rational weights, so two that come out in proportion are so for every x and all data.
"""

import math
from collections.abc import Hashable, Sequence
from fractions import Fraction

from objpen_jax._src.kinks.graph import Node, Value

# The weight of each value. None stands for the number 1.
Sum = dict[Value | None, Fraction]

# A longer sum counts as one value, so that a chain of additions takes linear time.
_MOST_TERMS = 8


class Switches:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self._sums: dict[Value, Sum] = {}
        for node in nodes:
            found = self._expanded(node)
            if found is not None and len(found) <= _MOST_TERMS:
                self._sums[node.output] = found

    def tie_of(self, node: Node) -> tuple[Hashable, Fraction]:
        """What kinks share if their switches are in proportion; and the size of this one's."""
        first, last = self._sum(node.inputs[0]), self._sum(node.inputs[-1])
        switch = _combined((first, 2)) if node.name == "abs" else _combined((first, 1), (last, -1))
        if not switch:
            return node, Fraction(1)
        lead = switch[min(switch, key=id)]
        terms = frozenset((value, weight / lead) for value, weight in switch.items())
        return (node.output.type.shape, *map(id, node.loops), terms), abs(lead)

    def _sum(self, value: Value) -> Sum:
        if value.literal is not None and math.isfinite(value.literal):
            return _combined(({None: Fraction(value.literal)}, 1))
        return self._sums.get(value, {value: Fraction(1)})

    def _expanded(self, node: Node) -> Sum | None:
        if len(node.outputs) != 1 or node.output.type.dtype not in ("float32", "float64"):
            return None
        sums = list(map(self._sum, node.inputs))
        numbers = [each[None] if list(each) == [None] else None for each in sums]
        if node.name in ("add", "sub"):
            return _combined((sums[0], 1), (sums[1], 1 if node.name == "add" else -1))
        if node.name == "neg":
            return _combined((sums[0], -1))
        if node.name in ("mul", "div") and numbers[1]:
            return _combined((sums[0], numbers[1] if node.name == "mul" else 1 / numbers[1]))
        if node.name == "mul" and numbers[0]:
            return _combined((sums[1], numbers[0]))
        return (
            sums[0]
            if node.is_copy and node.inputs[0].type.dtype == node.output.type.dtype
            else None
        )


def _combined(*pairs: tuple[Sum, Fraction | int]) -> Sum:
    total: Sum = {}
    for terms, factor in pairs:
        for value, weight in terms.items():
            total[value] = total.get(value, 0) + factor * weight
    return {value: weight for value, weight in total.items() if weight}
