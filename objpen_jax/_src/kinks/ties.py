"""What a function does at a *tie*, where an `abs`, a `maximum` or a `where` changes its piece.

max(u, 0)², u·|u| and Huber's loss are smooth there, though each is made of kinks. No list of such
forms could be complete. So the entrywise arithmetic around a tie is run on random numbers, as in
the identity test of Schwartz (1980), with the pieces of either side held on both.
"""

from collections import ChainMap
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from objpen_jax._src.kinks.graph import Node, Value

Numbers = Mapping[Value, np.ndarray]

COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
# Enough for some to fall where no other kink hides this one.
_SAMPLES = 16
# A kink has the same slope at these two distances from its tie, to this share.
_FAR, _NEAR, _SAME = 1e-3, 1e-5, 0.2
# Below these shares of a value, a change in slope or a jump is the rounding of literals.
_LEAST_BEND, _LEAST_JUMP = 1e-9, 1e-6
_MOST_SECANTS = 60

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
_COPIES = ("broadcast_in_dim", "convert_element_type", "copy")


def is_entrywise(node: Node) -> bool:
    if node.name in _COPIES:
        given, made = node.inputs[0].type, node.output.type
        same = given.size == 1 or given.shape == made.shape
        return same and (given.dtype == made.dtype or made.dtype.kind == "f")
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
    return inputs[0] if node.name in _COPIES else _RULES[node.name](*inputs)


def switch(node: Node, numbers: Numbers) -> np.ndarray:
    """What is zero at a node's tie."""
    first, *second = (numbers[value] for value in node.inputs)
    return first - second[0] if second else first


class Trial:
    """One function's entrywise arithmetic, with random numbers for all else."""

    @np.errstate(all="ignore")
    def __init__(self, nodes: Sequence[Node]) -> None:
        self.nodes, random = list(filter(is_entrywise, nodes)), np.random.default_rng(0)
        self.numbers: dict[Value, np.ndarray] = {}
        for node in nodes:
            for value in (each for each in node.inputs if each not in self.numbers):
                # A limit or a width that is data is most likely above zero.
                signed = (value.moves and not value.is_nonnegative) or value.type.dtype == bool
                drawn = random.uniform(-2 if signed else 0.5, 2, _SAMPLES)
                self.numbers[value] = drawn if value.literal is None else 0 * drawn + value.literal
            if is_entrywise(node):
                inputs = [self.numbers[value] for value in node.inputs]
                self.numbers[node.output] = _computed(node, inputs, None)

    def tie_of(self, node: Node) -> tuple[Hashable, float]:
        """The same for nodes whose switches are in proportion; and the size of this one's."""
        numbers = np.nan_to_num(switch(node, self.numbers), posinf=0, neginf=0)
        largest = numbers[np.argmax(np.abs(numbers))] or 1.0
        place = node.output.type.shape, *map(id, node.loops)
        return (place, *np.round(numbers / largest, 9)), float(f"{abs(largest):.9g}")

    @np.errstate(all="ignore")
    def bends(self, group: Sequence[Node], ends: Sequence[Value]) -> bool:
        """Whether these nodes, which share a tie, leave a kink in the values that they flow to."""
        found = self._tie(group[0])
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
        hidden = group[0].name not in COMPARISONS and np.all(changes == 0, axis=0).mean() > 1 / 2
        return bool(hidden) or _has_slope(difference, _of(ahead, ends))

    @np.errstate(all="ignore")
    def has_tip(self, root: Node, ends: Sequence[Value]) -> bool:
        """Whether a norm counts to first order, as it does not when it is squared."""

        def at(distance: float) -> np.ndarray:
            return _of(self._run({root.output: np.full(_SAMPLES, distance)}), ends)

        return _has_slope(at, at(0)) or bool(np.all(at(_FAR) == at(0)))

    @np.errstate(all="ignore")
    def crosses(self, where: Node) -> bool:
        """Whether the pieces of a `where` cross at its tie, as a maximum's or a minimum's do."""
        assert where.inputs[0].source is not None
        found = self._tie(where.inputs[0].source)
        if found is None:
            return False
        runs = (self._run({found[0]: _beside(found[1], at)}) for at in (-_NEAR, _NEAR, _FAR))
        behind, near, far = (run[where.inputs[2]] - run[where.inputs[1]] for run in runs)
        known = np.isfinite(behind + near + far)
        crossing = (behind * near < 0) & (np.abs(near) < _SAME * np.abs(far))
        return bool(known.any() and crossing[known].all())

    @np.errstate(all="ignore")
    def jumps(self, comparison: Node, ends: Sequence[Value]) -> bool:
        found = self._tie(comparison)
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

    def _tie(self, node: Node) -> tuple[Value, np.ndarray] | None:
        """A value that the node's switch depends on, and where that is zero, by secants."""
        leaf = next(value for value in node.inputs if value.moves)
        while (source := leaf.source) and is_entrywise(source):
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


def ends_of(starts: Sequence[Node]) -> list[Value]:
    """The values in which the outputs of these nodes leave the entrywise arithmetic."""
    seen, waiting = {}, [node.output for node in starts]
    while waiting:
        if (value := waiting.pop()) not in seen:
            seen[value] = value.is_returned or not all(map(is_entrywise, value.readers))
            waiting += [node.output for node in value.readers if is_entrywise(node)]
    return [value for value, leaves in seen.items() if leaves]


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
