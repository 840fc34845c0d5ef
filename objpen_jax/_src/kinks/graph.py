"""A function in normal form as a graph, which runs through its loops."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.extend.core import Literal

from objpen_jax._src.base.jaxprs import interpret, scan_counts
from objpen_jax._src.capture.degree import SUMS
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.capture.tracing import Traced
from objpen_jax._src.kinks import atoms

PRODUCTS = ("mul", "div", "dot_general")


@dataclass(eq=False)
class Value:
    type: Any
    literal: float | None = None
    numbers: tuple[float, ...] = ()
    """If it is the vector of `capture.numbers`, whose entries count as literals."""
    moves: bool = False
    """Whether it depends on x."""
    source: "Node | None" = None
    readers: list["Node"] = field(default_factory=list)
    is_returned: bool = False
    is_nonnegative: bool = False
    is_sum_of_squares: bool = False


@dataclass(eq=False)
class Node:
    """An equation; or with the name "scan", a value's way into a loop, round it or out of it."""

    name: str
    equation: Any
    inputs: list[Value]
    outputs: list[Value]
    loops: tuple[Any, ...]
    """The scans that it lies in, from the outermost."""
    place: int
    """Among all the nodes."""

    @property
    def output(self) -> Value:
        return self.outputs[0]

    @property
    def moves(self) -> bool:
        return any(value.moves for value in self.inputs)

    @property
    def turns(self) -> tuple[int, ...]:
        return tuple(loop.params["length"] for loop in self.loops)

    @property
    def is_copy(self) -> bool:
        """Whether each entry is its input's, but for rounding."""
        if self.name not in ("broadcast_in_dim", "convert_element_type", "copy"):
            return False
        given, made = self.inputs[0].type, self.output.type
        in_place = given.size == 1 or given.shape == made.shape
        return in_place and (given.dtype == made.dtype or made.dtype in (np.float32, np.float64))

    @property
    def exponent(self) -> float | None:
        """If it is a fixed power of its first input."""
        if self.name in ("mul", "dot_general") and self.inputs[0] is self.inputs[1]:
            # The product of a matrix with itself is no square.
            is_inner = self.inputs[0].type.ndim == 1 and not self.output.type.shape
            return 2 if self.name == "mul" or is_inner else None
        if self.name == "integer_pow":
            return self.equation.params["y"]
        fixed = {"square": 2, "sqrt": 1 / 2}
        return self.inputs[1].literal if self.name == "pow" else fixed.get(self.name)


def graph_of(functions: Functions, part: Traced) -> list[Node]:
    """The nodes, each after those that it reads in the same turn of its loops."""
    nodes: list[Node] = []

    def add(name: str, equation: Any, inputs: Any, types: Any, loops: Any) -> list[Value]:
        node = Node(
            name, equation, list(inputs), [Value(kind) for kind in types], loops, len(nodes)
        )
        for value in node.inputs:
            value.readers.append(node)
        for value in node.outputs:
            value.source = node
            _mark_sign(node, value)
        nodes.append(node)
        return node.outputs

    def follow(jaxpr: Any, inputs: list[Value], loops: tuple[Any, ...]) -> list[Value]:
        def apply(equation: Any, operands: list[Any]) -> list[Value]:
            operands = list(map(_as_value, equation.invars, operands))
            types = [atom.aval for atom in equation.outvars]
            if equation.primitive.name != "scan":
                return add(atoms.name_of(equation), equation, operands, types, loops)

            def passed(values: list[Value], types: Any) -> list[Value]:
                pairs = zip(values, types, strict=True)
                return [add("scan", equation, [each], [kind], loops)[0] for each, kind in pairs]

            body, (shared, carried) = equation.params["jaxpr"], scan_counts(equation)
            inside = passed(operands, body.in_avals)
            constants = [Value(atom.aval) for atom in body.jaxpr.constvars]
            outputs = follow(body.jaxpr, constants + inside, (*loops, equation))
            for first, later in zip(inside[shared : shared + carried], outputs, strict=False):
                assert first.source is not None
                first.source.inputs.append(later)
                later.readers.append(first.source)
            return passed(outputs, types)

        return list(map(_as_value, jaxpr.outvars, interpret(jaxpr, inputs, apply)))

    pairs = zip(part.inputs, functions.moving_inputs(part), strict=True)
    inputs = [Value(atom.aval, moves=flag) for atom, flag in pairs]
    inputs[len(part.constants)].numbers = part.numbers
    for output in follow(part.jaxpr, inputs, ()):
        output.is_returned = True
    # A loop may hand x on from one carried value to another, so one pass is not enough.
    waiting = [node for node in nodes if node.moves]
    while waiting:
        node = waiting.pop()
        for value in node.outputs if node.name != "stop_gradient" else ():
            waiting += [] if value.moves else value.readers
            value.moves = True
    return nodes


def _as_value(atom: Any, value: Any) -> Value:
    if not isinstance(atom, Literal):
        return value
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiub":
        return Value(atom.aval)
    return Value(atom.aval, literal=float(value), is_nonnegative=float(value) >= 0)


def _mark_sign(node: Node, value: Value) -> None:
    if node.name == "scan":
        value.numbers = node.inputs[0].numbers
        return
    if node.inputs and (numbers := node.inputs[0].numbers):
        # JAX does not slice a vector of one number.
        value.literal = numbers[node.equation.params.get("start_indices", [0])[0]]
        value.is_nonnegative = value.literal >= 0
        return
    floats = [each for each in node.inputs if each.type.dtype == value.type.dtype] or node.inputs
    signs = [each.is_nonnegative for each in floats]
    squares = [each.is_sum_of_squares for each in floats]
    is_filled = node.name == "gather" and (node.equation.params["fill_value"] or 0) < 0
    signs += [False] if is_filled else []
    if node.is_copy or node.name in ("broadcast_in_dim", "squeeze"):
        value.literal = node.inputs[0].literal
    # The other factor of a product is taken for a weight.
    value.is_sum_of_squares = (
        node.exponent == 2
        or (node.name in SUMS and all(squares))
        or (node.name in PRODUCTS and any(squares[: 1 if node.name == "div" else 2]))
    )
    value.is_nonnegative = (
        node.name in ("abs", "exp", "sqrt", atoms.POWER)
        or (node.name == "pow" and signs[0])
        or node.exponent == 2
        or (node.name == "max" and any(signs))
        or (node.name in (*SUMS, *PRODUCTS, "min", "reduce_max", "reduce_min") and all(signs))
    )
