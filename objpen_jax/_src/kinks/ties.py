"""What a function does at a *tie*, where an `abs`, a `maximum` or a `where` changes its piece.

max(u, 0)², u·|u| and Huber's loss are smooth there, though each is made of kinks. No list of such
forms could be complete. So the entrywise arithmetic around a tie is run on random numbers, as in
the identity test of Schwartz (1980), with the pieces of either side held on both.

That decides only whether a kink is worth lifting. A mistake costs time or an honest failure, since
no rewrite relies on it.
"""

from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from typing import Any

import numpy as np

from objpen_jax._src.kinks.graph import Node, Value

Numbers = MutableMapping[Value, np.ndarray]

COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
# Enough for some to fall where no other kink hides this one.
_SAMPLES = 16
# A kink has the same slope at these two distances from its tie, to this share.
_FAR, _NEAR, _SAME = 1e-3, 1e-5, 0.2
# Below these shares of a value, a change in slope or a jump is the rounding of literals.
_LEAST_BEND, _LEAST_JUMP = 1e-9, 1e-6
_MOST_SECANTS = 60
# Only this many operations after a kink are run, and the second number before those. So the time
# does not grow with the length of a Python loop that adds up many kinks.
_MOST_AFTER, _MOST_BEFORE = 24, 48

_RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in "abs add exp expm1 log log1p sign sqrt square".split()},  # noqa: SIM905
    **{name: getattr(np, name) for name in ("acos", "asin", "atanh", "pow", "tanh")},
    "div": np.divide,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "neg": np.negative,
    "rsqrt": lambda value: value**-0.5,
    "sub": np.subtract,
}


def is_entrywise(node: Node) -> bool:
    if node.is_copy:
        return True
    if node.name == "select_n":
        return node.inputs[0].type.dtype == bool
    return node.name in (*_RULES, *COMPARISONS, "integer_pow")


def _computed(node: Node, inputs: list[np.ndarray], side: np.ndarray | None) -> np.ndarray:
    """With a `side`, as if the `switch` had that sign."""
    if node.name in COMPARISONS:
        side = inputs[0] - inputs[1] if side is None else side
        return 1.0 * (COMPARISONS[node.name] * side > 0)
    if side is not None and node.name == "abs":
        return side * inputs[0]
    if side is not None:
        return np.where((side > 0) == (node.name == "max"), *inputs)
    if node.name == "select_n":
        return np.where(inputs[0] > 0, inputs[2], inputs[1])
    if node.name == "integer_pow":
        return inputs[0] ** node.equation.params["y"]
    return inputs[0] if node.is_copy else _RULES[node.name](*inputs)


def switch(node: Node, numbers: Numbers) -> np.ndarray:
    """What is zero at a node's tie."""
    first, *second = (numbers[value] for value in node.inputs)
    return first - second[0] if second else first


@np.errstate(all="ignore")
def samples(nodes: Sequence[Node]) -> Numbers:
    """One function's entrywise arithmetic, with random numbers for all else."""
    numbers: dict[Value, np.ndarray] = {}
    random = np.random.default_rng(0)
    for node in nodes:
        for value in (each for each in node.inputs if each not in numbers):
            # A limit or a width that is data is most likely above zero.
            signed = (value.moves and not value.is_nonnegative) or value.type.dtype == bool
            drawn = random.uniform(-2 if signed else 0.5, 2, _SAMPLES)
            numbers[value] = drawn if value.literal is None else 0 * drawn + value.literal
        if is_entrywise(node):
            numbers[node.output] = _computed(node, [numbers[each] for each in node.inputs], None)
    return numbers


class Trial:
    """The arithmetic around some nodes that share a tie."""

    def __init__(self, numbers: Numbers, group: Sequence[Node]) -> None:
        self.numbers, self.group = numbers, group
        after = _nearest(group, lambda node: node.output.readers, _MOST_AFTER)
        around = _nearest(after, lambda node: [each.source for each in node.inputs], _MOST_BEFORE)
        self.nodes = sorted(around, key=lambda node: node.place)
        self.ends = [
            node.output
            for node in after
            if node.output.is_returned or not all(each in after for each in node.output.readers)
        ]
        """The values in which the outputs of the group leave that arithmetic."""

    @np.errstate(all="ignore")
    def bends(self) -> bool:
        """Whether the nodes leave a kink in the values that they flow to."""
        group, ends, found = self.group, self.ends, self._tie()
        if found is None:
            return True
        leaf, tie = found
        ahead = self._run({leaf: _beside(tie, _NEAR)})
        sides = {node: np.sign(switch(node, ahead)) for node in group}
        others = {node: -side for node, side in sides.items()}

        def difference(distance: float) -> np.ndarray:
            moved = {leaf: _beside(tie, distance)}
            return _of(self._run(moved, sides), ends) - _of(self._run(moved, others), ends)

        # Where the tie is hidden behind another kink, nothing can be said against it.
        shifted = {node.output: _beside(ahead[node.output], _FAR) for node in group[:1]}
        changes = _of(self._run({leaf: ahead[leaf]} | shifted), ends) - _of(ahead, ends)
        chooses = any(each.name in COMPARISONS for node in group for each in node.output.readers)
        hides = group[0].name not in COMPARISONS and not chooses
        hidden = hides and np.all(changes == 0, axis=0).mean() > 1 / 2
        return bool(hidden) or _has_slope(difference, _of(ahead, ends))

    @np.errstate(all="ignore")
    def has_tip(self) -> bool:
        """Whether a norm counts to first order, as it does not when it is squared."""
        (root,), ends = self.group, self.ends

        def at(distance: float) -> np.ndarray:
            return _of(self._run({root.output: np.full(_SAMPLES, distance)}), ends)

        return _has_slope(at, at(0)) or bool(np.all(at(_FAR) == at(0)))

    @np.errstate(all="ignore")
    def crosses(self, where: Node) -> bool:
        """Whether the pieces of a `where` cross at its tie, as a maximum's or a minimum's do."""
        found = self._tie()
        if found is None:
            return False
        runs = (self._run({found[0]: _beside(found[1], at)}) for at in (-_NEAR, _NEAR, _FAR))
        behind, near, far = (run[where.inputs[2]] - run[where.inputs[1]] for run in runs)
        known = np.isfinite(behind + near + far)
        crossing = (behind * near < 0) & (np.abs(near) < _SAME * np.abs(far))
        return bool(known.any() and crossing[known].all())

    @np.errstate(all="ignore")
    def jumps(self) -> bool:
        found, ends = self._tie(), self.ends
        if found is None:
            return True
        behind, ahead = (
            _of(self._run({found[0]: _beside(found[1], at)}), ends)
            for at in (-(_NEAR**2), _NEAR**2)
        )
        return bool(np.any(np.abs(ahead - behind) > _LEAST_JUMP * (1 + np.abs(ahead))))

    def _run(self, changes: dict[Value, Any], sides: Mapping[Node, Any] | None = None) -> Numbers:
        numbers, sides = ChainMap(dict(changes), self.numbers), sides or {}
        for node in self.nodes:
            touched = node in sides or any(value in numbers.maps[0] for value in node.inputs)
            if touched and node.output not in changes:
                inputs = [numbers[value] for value in node.inputs]
                numbers[node.output] = _computed(node, inputs, sides.get(node))
        return numbers

    def _tie(self) -> tuple[Value, np.ndarray] | None:
        """A value that the switch depends on, and where that is zero, by secants."""
        node = self.group[0]
        leaf = next(value for value in node.inputs if value.moves)
        while (source := leaf.source) and source in self.nodes:
            if source.name in ("max", "min", "select_n", "sqrt"):
                break
            leaf = next(value for value in source.inputs if value.moves)
        old, new = np.linspace(0.7, 1.3, _SAMPLES), np.linspace(1.4, 2.6, _SAMPLES)
        before = switch(node, self._run({leaf: old}))
        for _ in range(_MOST_SECANTS):
            miss = switch(node, self._run({leaf: new}))
            step = np.where(miss == 0, 0, miss * (new - old) / (miss - before))
            found = np.abs(step) <= _NEAR**2.5 * (1 + np.abs(new))
            if np.all(found | np.isnan(step)):
                break
            old, before = np.where(found, old, new), np.where(found, before, miss)
            new = np.where(found, new, new - step)
        return (leaf, np.where(found, new, np.nan)) if found.any() else None


def _nearest(
    starts: Iterable[Node], neighbours: Callable[[Node], Iterable[Node | None]], most: int
) -> dict[Node, None]:
    """The `starts`, and the `most` entrywise nodes that are nearest to them."""
    found = dict.fromkeys(starts)
    waiting, most = list(found), len(found) + most
    for node in waiting:
        for each in neighbours(node):
            if len(found) < most and each is not None and each not in found and is_entrywise(each):
                found[each] = None
                waiting.append(each)
    return found


def _beside(numbers: np.ndarray, distance: float) -> np.ndarray:
    return numbers + distance * (1 + np.abs(numbers))


def _of(numbers: Numbers, values: Sequence[Value]) -> np.ndarray:
    return np.array([numbers[value] for value in values])


def _has_slope(function: Callable[[float], np.ndarray], sizes: np.ndarray) -> bool:
    """At zero. A guard such as log(max(x, 10⁻¹²)) has none, for it is undefined on one side."""
    far, near = ((function(at) - function(-at)) / at for at in (_FAR, _NEAR))
    # Curvature turns the error in a tie's place into a slope.
    sizes = np.abs(sizes) + np.abs(function(_FAR) + function(-_FAR)) / _FAR**2
    steady = np.abs(far - near) < _SAME * np.abs(near)
    return bool(np.any(steady & (np.abs(near) > _LEAST_BEND * sizes)))
