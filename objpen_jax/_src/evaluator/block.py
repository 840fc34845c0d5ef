"""A jaxpr as a straight list of NumPy calls on numbered slots."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from objpen_jax._src.evaluator import costs, rules
from objpen_jax._src.evaluator.entrywise import Function

# The parameter that holds the function, for each primitive that only calls one.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "eval_jaxpr": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
# An array with more entries than this is dropped after its last reader, and is never kept as a
# constant that was computed.
_LARGE = 2000


def on_host(value: Any, kind: Any) -> Any:
    """As NumPy's, in the type that a jaxpr names. Only JAX can hold a random key or a reference."""
    is_array = isinstance(kind, jax.core.ShapedArray) and isinstance(kind.dtype, np.dtype)
    return np.asarray(value, kind.dtype)[()] if is_array else value


class _Step(NamedTuple):
    equation: Any
    reads: list[int]
    writes: range


class Block:
    """Calls are opened, dead code is dropped, and small constants are computed once.

    `otherwise` gives the function for an equation that has no rule.
    """

    def __init__(self, closed: Any, otherwise: Callable[[Any], Function]) -> None:
        self._inputs = len(closed.jaxpr.invars)
        self._constants: list[Any] = [None] * self._inputs
        self._calls: list[tuple[Function, Any, int | slice]] = []
        self.work = 0.0
        """Of one run, without what `otherwise` has given."""
        steps: list[_Step] = []
        outputs = self._open(closed, list(range(self._inputs)), steps)
        self._outputs = _reader(outputs)
        for step, last_reads in _live(steps, outputs):
            self._add(step, otherwise)
            self._calls += [(lambda: None, _reader([]), slot) for slot in last_reads]

    def __call__(self, *inputs: Any) -> Sequence[Any]:
        slots = self._constants.copy()
        slots[: self._inputs] = inputs
        for function, read, written in self._calls:
            slots[written] = function(*read(slots))
        return self._outputs(slots)

    def _open(self, function: Any, inputs: list[int], steps: list[_Step]) -> list[int]:
        jaxpr, constants = getattr(function, "jaxpr", function), self._constants
        slot_of = dict(zip(jaxpr.invars, inputs, strict=True))

        def constant(value: Any, atom: Any) -> int:
            constants.append(on_host(value, atom.aval))
            return len(constants) - 1

        def slots(atoms: Sequence[Any]) -> list[int]:
            return [constant(a.val, a) if type(a) is Literal else slot_of[a] for a in atoms]

        for atom, value in zip(jaxpr.constvars, getattr(function, "consts", ()), strict=True):
            slot_of[atom] = constant(value, atom)
        for equation in jaxpr.eqns:
            reads, called = slots(equation.invars), _CALLS.get(equation.primitive.name)
            writes: Sequence[int]
            if called:
                writes = self._open(equation.params[called], reads, steps)
            else:
                writes = range(len(constants), len(constants) + len(equation.outvars))
                constants += [None] * len(writes)
                steps.append(_Step(equation, reads, writes))
            slot_of.update(zip(equation.outvars, writes, strict=True))
        return slots(jaxpr.outvars)

    def _add(self, step: _Step, otherwise: Callable[[Any], Function]) -> None:
        equation, read, (first, end) = step.equation, _reader(step.reads), _ends(step.writes)
        written = slice(first, end) if equation.primitive.multiple_results else first
        if not rules.knows(equation):
            self._calls.append((otherwise(equation), read, written))
            return
        function, operands = rules.RULES[equation.primitive.name](equation), read(self._constants)
        if any(each is None for each in operands) or any(map(_is_large, equation.outvars)):
            self._calls.append((function, read, written))
            self.work += costs.of_evaluating(equation)
        else:
            self._constants[written] = function(*operands)


def _ends(slots: range) -> tuple[int, int]:
    return slots.start, slots.stop


def _reader(slots: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """With a single index, `itemgetter` would not return a sequence."""
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


def _is_large(atom: Any) -> bool:
    return math.prod(getattr(atom.aval, "shape", ())) > _LARGE


def _live(steps: list[_Step], outputs: list[int]) -> list[tuple[_Step, list[int]]]:
    """The steps that are needed, each with the large arrays that no later one reads."""
    needed, kept = set(outputs), []
    for step in reversed(steps):
        if step.equation.effects or not needed.isdisjoint(step.writes):
            pairs = zip(step.reads, step.equation.invars, strict=True)
            kept.append((step, [at for at, atom in pairs if at not in needed and _is_large(atom)]))
            needed.update(step.reads)
    return kept[::-1]
