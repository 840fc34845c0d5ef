"""A function in normal form, with its sorting, choices and powers written so that they can lift."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax.extend.source_info_util import new_name_stack, user_context

from objpen_jax._src.base.jaxprs import bind_in_place, equations, interpret, rescanned
from objpen_jax._src.capture import revision
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.capture.tracing import Traced
from objpen_jax._src.evaluator import rules
from objpen_jax._src.kinks import atoms, choices, normal_form, orders, pressure, tables
from objpen_jax._src.kinks.graph import Node, Value, graph_of
from objpen_jax._src.kinks.orders import Order, StandIn, Sums
from objpen_jax._src.kinks.pressure import Pressure
from objpen_jax._src.kinks.sites import operation_of

_ORDERS = "eigh", "sort", "svd", "top_k"
# Only an index is worth knowing beforehand, and none is larger.
_LARGEST_CONSTANT = 1000


def may_apply(functions: Functions) -> bool:
    """This is quick, and spares most functions a closer look."""
    every = [each for jaxpr in functions.jaxprs for each in equations(jaxpr)]
    names = {each.primitive.name for each in every}
    pairs = {"abs", "pow"}, {"argmax", "select_n"}
    is_named = not names.isdisjoint(_ORDERS) or any(pair <= names for pair in pairs)
    return is_named or any(map(tables.is_table, every))


def respelled(functions: Functions, part: Traced, on_outputs: Pressure) -> Traced:
    nodes = graph_of(functions, part)
    pushed = pressure.pressures(nodes, on_outputs, ())
    up = {value for value, way in pushed.items() if way and Pressure.DOWN not in way}
    constants, rows = _constants(nodes), part is not functions.objective and not part.is_equality
    stand_ins: dict[tuple[Node | None, Value], StandIn] = {}
    for order in filter(None, map(Order.of, nodes)):
        found = orders.stand_ins(order, constants, up, rows)
        # What leaves a loop is not followed.
        if not any(reader and reader.name == "scan" for reader, _ in found):
            stand_ins |= found
    writer = _Writer(nodes, stand_ins)
    tag: Hashable = "respelled", *(each.key for each in stand_ins.values())
    first = revision.retraced(
        functions, part, tag, lambda inputs, *_: writer.run(part.jaxpr, inputs)
    )
    # Once more in normal form, which merges the sums that several stand-ins share.
    return revision.retraced(
        functions, first, "normal", lambda inputs, *_: normal_form.run(first.jaxpr, inputs)
    )


def _constants(nodes: Sequence[Node]) -> dict[Value, np.ndarray]:
    """The small values that follow from literals alone, such as the index of a quantile."""
    known: dict[Value, np.ndarray] = {}
    for node in nodes:
        for value in (*node.inputs, *node.outputs):
            if value.literal is not None and value.type.size <= _LARGEST_CONSTANT:
                known[value] = np.full(value.type.shape, value.literal).astype(value.type.dtype)
        is_small = all(each.type.size <= _LARGEST_CONSTANT for each in node.outputs)
        if is_small and all(each in known for each in node.inputs) and rules.knows(node.equation):
            outputs = rules.evaluate(node.equation, [known[each] for each in node.inputs])
            known.update(zip(node.outputs, outputs, strict=True))
    return known


class _Writer:
    def __init__(self, nodes: Sequence[Node], stand_ins: dict[Any, StandIn]) -> None:
        self.node_of = {id(node.equation): node for node in nodes if node.name != "scan"}
        self.stand_ins = stand_ins
        self.known: dict[Value, Any] = {}
        self.value_of: dict[int, Value] = {}

    def run(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        outputs = interpret(jaxpr, inputs, self.apply)
        values = (self.value_of.get(id(atom)) for atom in jaxpr.outvars)
        return [self.operand(None, *pair) for pair in zip(values, outputs, strict=True)]

    def apply(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        node = self.node_of.get(id(equation))
        if node is None:
            return rescanned(equation, operands, lambda *given: (self.run(*given[:2]), None))[0]
        self.known.update(zip(node.inputs, operands, strict=True))
        self.value_of.update(zip(map(id, equation.outvars), node.outputs, strict=True))
        operands = [self.operand(node, *pair) for pair in zip(node.inputs, operands, strict=True)]
        stand_in = self.stand_ins.get((node, node.inputs[0])) if node.inputs else None
        if stand_in and stand_in.kind == "ends":
            return operands
        if guarded := choices.guarded_value(node):
            return [self.known[guarded]]
        if node.moves and (conditions := choices.conditions_of(node)):
            with _named(node):
                return [choices.as_wheres(node, conditions, self.known)]
        base = node.inputs[0].source if node.name == "pow" and node.moves else None
        if base and base.name == "abs" and 1 < (node.exponent or 0) < 2:
            with _named(node, "power"):
                return [atoms.power(self.known[base.inputs[0]], node.exponent or 0)]
        return bind_in_place(equation, operands)

    def operand(self, reader: Node | None, value: Value | None, given: Any) -> Any:
        stand_in = self.stand_ins.get((reader, value))
        if stand_in is None:
            return given
        source = stand_in.order.node
        with _named(source):
            return stand_in.traced(Sums(stand_in.order, self.known[source.inputs[0]]))


def _named(node: Node, name: str | None = None) -> Any:
    """What is traced within has the user's line, and the name of the user's operation."""
    names = new_name_stack(name or operation_of(node))
    return user_context(node.equation.source_info.traceback, name_stack=names)
