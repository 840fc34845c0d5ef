"""The kinks of a function that are worth lifting, and the rough places that are left."""

import collections
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from objpen_jax._src.base.jaxprs import equations, line_of
from objpen_jax._src.kinks import pressure, ties
from objpen_jax._src.kinks.graph import Node
from objpen_jax._src.kinks.guards import is_guard
from objpen_jax._src.kinks.pressure import Pressure
from objpen_jax._src.kinks.switches import Switches

# A kink that is pushed either way may need rounds of its own, so beyond this many entries, or as
# many as there are variables, those of a function are left alone.
_MOST_UNSTEADY = 500
# The others make a problem no harder than it is, only larger.
_MOST_STEADY = 200_000

# By primitive: what users call it, and the sign that makes it a maximum. A `where`'s is data.
_KINKS = {
    "abs": ("abs", 1),
    "max": ("maximum", 1),
    "min": ("minimum", -1),
    "reduce_max": ("max", 1),
    "reduce_min": ("min", -1),
    "select_n": ("where", 0),
    "sqrt": ("norm", 1),
    "pow": ("norm", 1),
}
_UNLIFTABLE = (
    "eigh",
    "svd",
    "cummax",
    "cummin",
    "sort",
    "top_k",
    "reduce_window_max",
    "reduce_window_min",
)

_Trials = Callable[[Sequence[Node]], ties.Trial]


@dataclass(frozen=True)
class Site:
    """One equation of a function in normal form, whose output a transform replaces."""

    number: int
    """Of the equation, among all of the function's."""
    operation: str
    shape: tuple[int, ...]
    """Of its output, after an axis for each loop that it lies in."""
    sign: int = 1
    pieces: int = 1
    """How many it is the largest of. A norm has one."""
    is_steady: bool = True
    """Whether each entry is pushed the same way wherever x is."""
    is_convex: bool = False
    """Whether that way is on to its pieces, whatever the data are."""
    leader: int | None = None
    """The number of an earlier site with the same tie, whose variables this one shares."""
    ratio: float = 1.0
    """The distance between this one's pieces, over that between its leader's."""

    @property
    def size(self) -> int:
        return 0 if self.leader is not None else math.prod(self.shape)


class Survey(NamedTuple):
    sites: list[Site]
    lifted: list[str]
    """The operation and the line of each."""
    rough: list[str]
    """The same for each kink or jump that is not among them."""
    has_other_norms: bool


def numbered(jaxpr: Any) -> dict[int, int]:
    """The number of each equation, by its `id`."""
    return {id(each): number for number, each in enumerate(equations(jaxpr))}


def site_of(numbers: dict[int, int], node: Node, **fields: Any) -> Site:
    shape = *node.turns, *node.output.type.shape
    return Site(numbers[id(node.equation)], operation_of(node), shape, **fields)


@np.errstate(all="ignore")
def survey(jaxpr: Any, nodes: list[Node], on_outputs: Pressure, variables: int) -> Survey:
    trial, switches = functools.partial(ties.Trial, ties.samples(nodes)), Switches(nodes)
    moving = [node for node in nodes if node.moves]
    joins = {node for node in moving if _is_join(trial, node)}
    pushed = pressure.pressures(nodes, on_outputs, joins)
    live = [node for node in moving if any(pushed[value] for value in node.outputs)]
    blocked = {node for node in live if Pressure.BLOCKED in pushed[node.output]}
    kinks = list(_kinks(trial, switches, live, joins, blocked))

    def total(group: Sequence[Node]) -> Pressure:
        found = pressure.NONE
        for node in group:
            own, sign = pushed[node.output], _KINKS[node.name][1]
            found |= own.flipped() if sign < 0 else own if sign else own | own.flipped()
        return found

    def is_steady(group: Sequence[Node]) -> bool:
        found = total(group)
        return Pressure.DOWN in found and not found & (Pressure.VARYING | Pressure.HELD)

    def is_wanted(group: Sequence[Node]) -> bool:
        """A solution lies at a norm's tip only if that is pushed down, as no spring's length is."""
        found = total(group)
        idle = _is_norm(group[0]) and (Pressure.VARYING in found or Pressure.DOWN not in found)
        return not (idle or Pressure.BLOCKED in found)

    wanted = [group for group in kinks if is_wanted(group) and not all(map(is_guard, group))]
    for steady, most in (False, max(_MOST_UNSTEADY, variables)), (True, _MOST_STEADY):
        own = [group[0] for group in wanted if is_steady(group) == steady]
        if sum(math.prod(node.turns) * node.output.type.size for node in own) > most:
            left = _downstream(own) | set(filter(None, map(_other_side, own)))
            wanted = [group for group in wanted if left.isdisjoint(group)]

    sites, numbers = [], numbered(jaxpr)
    for group in wanted:
        steady, (first, *others) = is_steady(group), group
        sign = _KINKS[first.name][1]
        ways = {"is_steady": steady, "is_convex": steady and Pressure.UP not in total(group)}
        leader = site_of(numbers, first, sign=sign, pieces=_pieces(first), **ways)
        sites.append(leader)
        for node in others:
            ratio = float(switches.tie_of(node)[1] / switches.tie_of(first)[1])
            own_fields = {"sign": _KINKS[node.name][1], "leader": leader.number, "ratio": ratio}
            sites.append(site_of(numbers, node, pieces=2, **ways, **own_fields))
    lifted = dict.fromkeys(node for group in wanted for node in group)
    # One that reaches a jump is not the trouble, and nor is it if the jump is harmless.
    left_alone = (group for group in kinks if Pressure.BLOCKED not in total(group))
    others = [node for group in left_alone for node in group if node not in lifted]
    # The inside of a loop of JAX's own has no line of the user's.
    rough = [node for node in live if _is_rough(trial, node) and line_of(node.equation)] + others
    return Survey(
        sorted(sites, key=lambda site: site.number),
        list(map(_place, lifted)),
        list(map(_place, rough)),
        has_other_norms=any(map(_is_norm, others)),
    )


def _kinks(
    trial: _Trials, switches: Switches, nodes: list[Node], joins: set[Node], blocked: set[Node]
) -> Iterator[list[Node]]:
    """Those that are not harmless, in groups that can share their variables."""
    tied: dict[Hashable, list[Node]] = collections.defaultdict(list)
    for node in nodes:
        if not node.outputs or node.output.type.dtype not in (np.float32, np.float64):
            continue
        if node in joins or (node.name in ("abs", "max", "min") and not _is_idle(node)):
            tied[switches.tie_of(_switching(node))[0]].append(node)
        elif _is_norm(node):
            yield from [[node]] if trial([node]).has_tip() else []
        elif node.name in ("reduce_max", "reduce_min") and _pieces(node) > 1:
            yield [node]
    harmless: set[Node] = set()
    alone = joins | blocked
    for group in tied.values():
        # A guard may have two sides, as clip(p, 10⁻¹², 1) under a logarithm does.
        guards = group[0].name == "min" and _other_side(group[0]) in harmless
        switching = list(dict.fromkeys(map(_switching, group)))
        if guards or not (any(map(_is_piecewise, group)) or trial(switching).bends()):
            harmless.update(node for node in group if node.name == "max")
            continue
        yield from ([node] for node in group if node in alone)
        if sharing := [node for node in group if node not in alone]:
            yield sharing


def _other_side(node: Node) -> Node | None:
    """The earlier half of a clip."""
    opposite = {"max": "min", "min": "max"}.get(node.name)
    inner = (value for value in node.inputs if value.moves and len(value.readers) == 1)
    return next(
        (each.source for each in inner if each.source and each.source.name == opposite), None
    )


def _comparison(node: Node) -> Node | None:
    """By which a `where` chooses."""
    source = node.inputs[0].source if node.name == "select_n" else None
    chooses = source and source.name in ties.COMPARISONS and source.moves
    return source if source and chooses and pressure.is_jump(source) else None


def _is_join(trial: _Trials, node: Node) -> bool:
    """Whether it is a `where` that may be a maximum or a minimum of its branches."""
    test = _comparison(node)
    return bool(test and (_is_piecewise(node) or trial([test]).crosses(node)))


def _is_piecewise(node: Node) -> bool:
    """Its branches read their own copies of x, so no trial would see them meet."""
    return node.name == "select_n" and operation_of(node) == "piecewise"


def _switching(node: Node) -> Node:
    return _comparison(node) or node


def _is_norm(node: Node) -> bool:
    return node.exponent == 1 / 2 and node.inputs[0].is_sum_of_squares


def _is_idle(node: Node) -> bool:
    """Whether one piece always wins."""
    literals = [value.literal for value in node.inputs if value.literal is not None]
    signed = not any(value.is_nonnegative and value.moves for value in node.inputs)
    if node.name == "abs":
        return not signed
    return any(math.isinf(each) or (each <= 0 and not signed) for each in literals)


def _pieces(node: Node) -> int:
    if node.name in ("reduce_max", "reduce_min"):
        return node.inputs[0].type.size // max(node.output.type.size, 1)
    return 1 if _is_norm(node) else 2


def _is_rough(trial: _Trials, node: Node) -> bool:
    if node.name in ties.COMPARISONS and pressure.is_jump(node):
        own = trial([node])
        return node.output in own.ends or own.jumps()
    if node.name == "sign":
        return trial([node]).jumps()
    return pressure.is_jump(node) or node.name in _UNLIFTABLE


def _downstream(starts: list[Node]) -> set[Node]:
    found, waiting = set(), list(starts)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += [reader for value in node.outputs for reader in value.readers]
    return found


def operation_of(node: Node) -> str:
    """As the user wrote it."""
    called = str(node.equation.source_info.name_stack).rpartition("/")[2].strip("_")
    if node.name in ties.COMPARISONS and not called:
        selects = any(reader.name == "select_n" for reader in node.output.readers)
        return "where" if selects else "a comparison"
    renamed = {"convert_element_type": "astype"}.get(node.name, node.name)
    return called or _KINKS.get(node.name, (renamed,))[0]


def _place(node: Node) -> str:
    return f"{operation_of(node)} ({line_of(node.equation)})"
