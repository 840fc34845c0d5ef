"""The pattern of a linear map, read from its jaxpr.

The jaxpr is that of a derivative, so custom rules have been applied already and only linear
primitives need a rule. No value that depends on x is ever looked at, and so the pattern holds at
every point. Constants are looked at only where they serve as indices.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import scipy.sparse
from jax.extend.core import Literal

from objpen_jax._src.base.jaxprs import interpret, scan_counts
from objpen_jax._src.sparsity import rules
from objpen_jax._src.sparsity.known import Evaluator, Known
from objpen_jax._src.sparsity.reach import (
    MOST_ENTRIES,
    Holdings,
    Reach,
    TooDenseError,
    dense,
    stacked,
    union,
)

# Each operation that makes a row dense marks it in a column of its own, after the variables'.
_MOST_CULPRITS = 64
# Following a loop turn by turn takes about 50 µs an equation. Beyond this many, it is dense.
_MOST_EQUATIONS = 200_000
# Where the primitives that merely call a jaxpr keep it.
_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


# A value is a `Reach` if it depends on the map's input, else `Known`, else None.
Value = Any


class Pattern(NamedTuple):
    matrix: Reach
    culprits: dict[int, str]
    """For each row longer than `dense_length`, the operation that made it so."""


def dense_length(variables: int) -> int:
    """A row longer than this would cost more in colours and fill than it does as a full one."""
    return max(8, int(variables**0.5))


def pattern_of(traced: Any, others: Sequence[Known | None]) -> Pattern:
    """The pattern of a closed jaxpr's one output in its last input, given its other inputs."""
    size, evaluator = traced.in_avals[-1].size, Evaluator(direction=0)

    def read(reader: _Reader) -> Reach:
        (output,) = reader.run(traced, [*others, reader.identity(0, size)])
        return reader.or_empty(output, traced.out_avals[0].size)

    reader = _Reader(size, evaluator)
    reach = read(reader)
    matrix = reach[:, :size]
    for direction in (-1, 1) if evaluator.met_a_jump else ():
        matrix += read(_Reader(size, Evaluator(direction)))[:, :size]
    marks, names = reach[:, size:].tocoo(), list(reader.culprits)
    culprits = {int(row): names[column] for row, column in zip(marks.row, marks.col, strict=True)}
    matrix.sort_indices()
    return Pattern(matrix, culprits)


def _reach(value: Value) -> Reach | None:
    return value if isinstance(value, scipy.sparse.csr_array) else None


class _Reader:
    def __init__(self, variables: int, evaluator: Evaluator, longest: int | None = None) -> None:
        self.evaluator = evaluator
        self.variables, self.longest = variables, longest or dense_length(variables)
        self.culprits: dict[str, int] = {}
        self.missed_index, self.held = False, Holdings()
        self.budget = _MOST_EQUATIONS

    def identity(self, first: int, size: int) -> Reach:
        width = self.variables + _MOST_CULPRITS
        return scipy.sparse.eye_array(size, width, k=first, dtype=bool, format="csr")

    def or_empty(self, value: Value, size: int) -> Reach:
        empty = _reach(value) is None
        return Reach((size, self.variables + _MOST_CULPRITS), dtype=bool) if empty else value

    def run(self, called: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr, constants = getattr(called, "jaxpr", called), getattr(called, "consts", ())
        concrete = [
            None if isinstance(each, jax.core.Tracer) else Known.of(each) for each in constants
        ]
        return _wrapped(jaxpr.outvars, interpret(jaxpr, [*concrete, *inputs], self.apply))

    def apply(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        name, operands = equation.primitive.name, _wrapped(equation.invars, operands)
        try:
            outputs = self.follow(name, equation, operands)
            for output in outputs:
                self.held.add(_reach(output))
        except TooDenseError as error:
            raise TooDenseError(str(error) or name) from None
        return outputs

    def follow(self, name: str, equation: Any, operands: list[Value]) -> Sequence[Value]:
        self.budget -= 1
        if name in _CALLS:
            return self.run(equation.params[_CALLS[name]], operands)
        if all(isinstance(operand, Known) for operand in operands) and not equation.effects:
            return self.evaluator.outputs(equation, operands)
        reaches = list(map(_reach, operands))
        linear = any(reach is not None for reach in reaches)
        # A loop or a branch may compute indices for a later one, so it is followed either way.
        if name == "cond":
            return self.branches(equation, operands)
        if name == "scan" and (outputs := self.scan(equation, operands, linear)) is not None:
            return [self.marked(output, name) for output in outputs]
        if not linear:
            return [None] * len(equation.outvars)
        if name == "custom_linear_solve":
            return self.linear_solve(equation, operands)

        def value_of(index: int) -> np.ndarray | None:
            self.missed_index |= not isinstance(operands[index], Known)
            return np.asarray(operands[index].get()) if isinstance(operands[index], Known) else None

        outputs = rules.RULES.get(name, dense)(equation, reaches, value_of)
        return [self.marked(output, name) for output in outputs]

    def marked(self, value: Value, name: str) -> Value:
        """With a mark on each row that is long and has none."""
        if _reach(value) is None or value.nnz <= self.longest:
            return value
        rows = np.flatnonzero(np.diff(value.indptr) > self.longest)
        if rows.size:
            rows = rows[np.diff(value[rows][:, self.variables :].indptr) == 0]
        if not rows.size or len(self.culprits) == _MOST_CULPRITS:
            return value
        column = self.variables + self.culprits.setdefault(name, len(self.culprits))
        places = rows, np.full(rows.size, column)
        return value + Reach((np.ones(rows.size, bool), places), shape=value.shape)

    def branches(self, equation: Any, operands: list[Value]) -> list[Value]:
        each = [self.run(branch, operands[1:]) for branch in equation.params["branches"]]
        reaches = [list(map(_reach, outputs)) for outputs in zip(*each, strict=True)]
        return [
            None if all(reach is None for reach in either) else union(either) for either in reaches
        ]

    def linear_solve(self, equation: Any, operands: list[Value]) -> list[Value]:
        """Its constants are those of four functions in turn, of which the third solves."""
        lengths = equation.params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        inputs = operands[first : first + lengths.solve] + operands[sum(lengths) :]
        return self.run(equation.params["jaxprs"].solve, inputs)

    def scan(self, equation: Any, operands: list[Value], linear: bool) -> list[Value] | None:
        """None if it is too long to follow."""
        loop = _Loop(equation, operands)
        if not loop.length:
            return None
        if linear and (outputs := self.scan_by_one_turn(loop)) is not None:
            return outputs
        # Without a linear operand, only stacked indices are worth the trouble.
        indices = any(
            np.issubdtype(atom.aval.dtype, np.integer) for atom in equation.outvars[loop.carried :]
        )
        if not (linear or indices) or loop.length * len(loop.body.jaxpr.eqns) > self.budget:
            return None
        return self.scan_by_every_turn(loop)

    def scan_by_one_turn(self, loop: "_Loop") -> list[Value] | None:
        """Read the body once and compose it, unless it indexes by what changes between turns."""
        sizes = [aval.size for aval in loop.body.in_avals]
        linear = [_reach(operand) is not None for operand in loop.operands]
        carries = range(loop.shared, loop.shared + loop.carried)
        while True:
            starts = np.cumsum(
                [0, *(size * flag for size, flag in zip(sizes, linear, strict=True))]
            )
            inner = _Reader(starts[-1], self.evaluator, longest=starts[-1] + 1)
            inputs = [
                inner.identity(start, size) if flag else operand if index < loop.shared else None
                for index, (start, size, flag, operand) in enumerate(
                    zip(starts, sizes, linear, loop.operands, strict=False)
                )
            ]
            outputs = inner.run(loop.body, inputs)
            # A carry may start as a constant zero, and become linear on the way.
            became = [
                at
                for at, output in zip(carries, outputs, strict=False)
                if _reach(output) is not None and not linear[at]
            ]
            if not became:
                break
            linear = [flag or at in became for at, flag in enumerate(linear)]
        if inner.missed_index:
            return None
        body = [None if _reach(output) is None else output[:, : starts[-1]] for output in outputs]

        def turn(inputs: list[Value]) -> list[Value]:
            chosen = [
                self.or_empty(value, size)
                for value, size, flag in zip(inputs, sizes, linear, strict=True)
                if flag
            ]
            every = stacked(chosen)
            return [None if reach is None else reach @ every for reach in body]

        return self.compose(loop, turn)

    def scan_by_every_turn(self, loop: "_Loop") -> list[Value]:
        def turn(inputs: list[Value]) -> list[Value]:
            outputs = self.run(loop.body, inputs)
            # A chain of unevaluated counters would be as deep as the loop is long.
            for output, aval in zip(outputs[: loop.carried], loop.body.out_avals, strict=False):
                if isinstance(output, Known) and np.issubdtype(aval.dtype, np.integer):
                    output.get()
            return [
                output
                if not isinstance(output, Known) or np.issubdtype(aval.dtype, np.integer)
                else None
                for output, aval in zip(outputs, loop.body.out_avals, strict=True)
            ]

        return self.compose(loop, turn)

    def compose(self, loop: "_Loop", turn: Callable[[list[Value]], list[Value]]) -> list[Value]:
        carry, turns, entries = loop.operands[loop.shared : loop.shared + loop.carried], {}, 0
        for index in reversed(range(loop.length)) if loop.reverse else range(loop.length):
            outputs = turn([*loop.operands[: loop.shared], *carry, *loop.slices(index)])
            carry, turns[index] = outputs[: loop.carried], outputs[loop.carried :]
            entries += sum(output.nnz for output in outputs if _reach(output) is not None)
            if entries > MOST_ENTRIES:
                raise TooDenseError("scan")
        columns = zip(*(turns[index] for index in range(loop.length)), strict=True)
        sizes = [aval.size for aval in loop.body.out_avals[loop.carried :]]
        return [*carry, *map(self.stack, columns, sizes)]

    def stack(self, values: Sequence[Value], size: int) -> Value:
        if all(isinstance(value, Known) for value in values):
            return Known(lambda: np.stack([value.get() for value in values]))
        if all(_reach(value) is None for value in values):
            return None
        return stacked([self.or_empty(value, size) for value in values])


def _wrapped(atoms: Any, values: Sequence[Value]) -> list[Value]:
    return [
        Known.of(np.asarray(value, cast(Any, atom.aval).dtype))
        if isinstance(atom, Literal)
        else value
        for atom, value in zip(atoms, values, strict=True)
    ]


class _Loop:
    """A `scan`. Its operands are shared ones, then carried ones, then stacked ones."""

    def __init__(self, equation: Any, operands: list[Value]) -> None:
        parameters, self.operands = equation.params, operands
        self.body, self.length = parameters["jaxpr"], parameters["length"]
        self.reverse = parameters["reverse"]
        self.shared, self.carried = scan_counts(equation)

    def slices(self, index: int) -> list[Value]:
        def part(value: Value) -> Value:
            if _reach(value) is not None:
                size = value.shape[0] // self.length
                return value[index * size : (index + 1) * size]
            return value and value.part(index)

        return list(map(part, self.operands[self.shared + self.carried :]))
