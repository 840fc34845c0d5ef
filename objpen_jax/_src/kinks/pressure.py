"""Which way a minimisation pushes each value of a function, as far as its graph shows.

These are the monotonicity rules of disciplined convex programming (Grant, Boyd and Ye 2006). A
weight that is data may have either sign, so they leave much to be settled when the solve runs.
"""

import collections
import enum
from collections.abc import Collection, Sequence

from objpen_jax._src.capture.degree import SUMS
from objpen_jax._src.kinks import atoms
from objpen_jax._src.kinks.graph import PRODUCTS, Node, Value
from objpen_jax._src.kinks.ties import COMPARISONS

# These have jumps, and whatever they read must keep its true value.
JUMPS = frozenset("argmax argmin ceil floor le_to lt_to rem round sign".split())  # noqa: SIM905
_KINKS = "max", "min", "reduce_max", "reduce_min", atoms.LARGEST
_INCREASING = "atan", "exp", "expm1", "log", "log1p", "logistic", "sqrt", "tanh"


class Pressure(enum.Flag):
    DOWN = enum.auto()
    UP = enum.auto()
    """With `DOWN`, it is one or the other for each entry, by the signs of the data."""
    HELD = enum.auto()
    """By an equality, whose multiplier may have either sign."""
    VARYING = enum.auto()
    """The way depends on x."""
    CURVED = enum.auto()
    """It passes through something that is not linear."""
    BENT = enum.auto()
    """That is no kink, so its strength changes smoothly with x."""
    BLOCKED = enum.auto()
    """It reaches a jump."""

    def flipped(self) -> "Pressure":
        swapped = self & ~_BOTH
        swapped |= Pressure.UP if Pressure.DOWN in self else NONE
        return swapped | (Pressure.DOWN if Pressure.UP in self else NONE)


NONE, _BOTH = Pressure(0), Pressure.DOWN | Pressure.UP
EITHER, HELD = _BOTH | Pressure.VARYING | Pressure.CURVED, _BOTH | Pressure.HELD


def is_jump(node: Node) -> bool:
    truncates = node.name == "convert_element_type" and node.output.type.dtype.kind in "iub"
    jumps = truncates or node.name in (*JUMPS, *COMPARISONS)
    return jumps and node.inputs[0].type.dtype.kind == "f"


def pressures(
    nodes: Sequence[Node], on_outputs: Pressure, joins: Collection[Node]
) -> dict[Value, Pressure]:
    """`joins` are the `where`s that are a maximum or a minimum of their pieces."""
    values = (value for node in nodes for value in (*node.inputs, *node.outputs))
    found = {value: on_outputs if value.is_returned else NONE for value in values}
    ways: dict[Value, dict[tuple[Node, int], Pressure]] = collections.defaultdict(dict)
    waiting = list(nodes)
    while waiting:
        node, above = waiting.pop(), NONE
        for value in node.outputs:
            above |= found[value]
        for place, value in enumerate(node.inputs if above else ()):
            ways[value][node, place] = _passed(node, place, above, node in joins)
            new = found[value] | ways[value][node, place]
            # Two that may oppose each other, as in exp(u) - y·u, take turns to prevail.
            if _BOTH in new and Pressure.BENT in new and sum(map(bool, ways[value].values())) > 1:
                new |= Pressure.VARYING
            waiting += [value.source] if new != found[value] and value.source else []
            found[value] = new
    return found


def _passed(node: Node, place: int, above: Pressure, is_join: bool) -> Pressure:
    """On to an input, from the pressure `above` on the node's outputs."""
    name, own = node.name, node.inputs[place]
    if name in ("stop_gradient", "is_finite") or (is_join and place == 0):
        return NONE
    if is_jump(node):
        return above | Pressure.BLOCKED
    rising = (node.exponent or 0) > 0 or name == "abs"
    if name in _KINKS or is_join:
        return above | Pressure.CURVED
    if name in _INCREASING or (rising and own.is_nonnegative):
        return above | Pressure.CURVED | Pressure.BENT
    if name in SUMS or (name == "select_n" and not node.inputs[0].moves):
        return above
    if name in ("neg", "sub"):
        return above.flipped() if name == "neg" or place == 1 else above
    if name in PRODUCTS and not (name == "div" and place == 1):
        factor = node.inputs[1 - place]
        if factor.is_nonnegative or factor.literal is not None:
            return above if factor.is_nonnegative else above.flipped()
        # A matrix of mixed signs before another kink, as in a network, pushes either way.
        mixes = name == "dot_general" and factor.type.ndim > 1 and Pressure.CURVED in above
        if not (factor.moves or mixes):
            return above | above.flipped()
    return above | EITHER
