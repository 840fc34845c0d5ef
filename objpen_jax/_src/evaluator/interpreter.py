"""Running a whole jaxpr: its branches and loops, and the equations that are left to JAX."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from objpen_jax._src.base.arrays import is_array
from objpen_jax._src.base.jaxprs import bind, scan_counts
from objpen_jax._src.evaluator import costs
from objpen_jax._src.evaluator.block import Block, on_host
from objpen_jax._src.evaluator.entrywise import Function
from objpen_jax._src.xla.emitters import plain_emitters

# The work of a loop with fewer turns than this lies in its body, whose own loops may be compiled.
_LONG = 8


class Interpreter:
    """It prepares each jaxpr when that is first reached, and keeps it."""

    def __init__(self) -> None:
        self.work = 0.0
        """All that it has done, in the units of `costs`."""
        self._blocks: dict[int, tuple[Block, Any]] = {}
        self._loops: dict[int, _Loop] = {}

    def __call__(self, closed: Any, inputs: Sequence[Any]) -> Sequence[Any]:
        with np.errstate(all="ignore"):
            return self.run(closed, *map(on_host, inputs, closed.in_avals))

    def run(self, closed: Any, *inputs: Any) -> Sequence[Any]:
        """For inputs that are on the host."""
        block = self.block_of(closed)
        self.work += block.work
        return block(*inputs)

    def block_of(self, closed: Any) -> Block:
        if id(closed) not in self._blocks:
            self._blocks[id(closed)] = Block(closed, self._function_of), closed
        return self._blocks[id(closed)][0]

    def by_jax(self, equation: Any, function: Function, *operands: Any) -> list[Any]:
        self.work += costs.DISPATCH
        kinds = (atom.aval for atom in equation.outvars)
        return list(map(on_host, function(operands), kinds))

    def _eagerly(self, equation: Any, operands: Sequence[Any]) -> list[Any]:
        """Another library's primitive may rely on the methods of JAX's arrays."""
        self.work += costs.EAGER
        on_device = (jax.device_put(each) if is_array(each) else each for each in operands)
        return bind(equation, list(on_device))

    def _function_of(self, equation: Any) -> Function:
        name = equation.primitive.name
        if name == "cond":
            branches = equation.params["branches"]
            return lambda which, *operands: self.run(branches[int(which)], *operands)
        if name in ("while", "scan"):
            # A function that is called at several places has its loops compiled only once.
            loop = self._loops.setdefault(id(equation), _Loop(self, equation))
            return loop.repeat if name == "while" else loop.scan
        left = functools.partial(self.by_jax, equation, functools.partial(self._eagerly, equation))
        return left if equation.primitive.multiple_results else lambda *given: left(*given)[0]


class _Loop:
    """A long one is compiled alone, once its turns would have paid for that."""

    def __init__(self, interpreter: Interpreter, equation: Any) -> None:
        self._interpreter, self._equation, self._spent = interpreter, equation, 0.0
        self._is_due = False

    def repeat(self, *operands: Any) -> Sequence[Any]:
        given, run = self._equation.params, self._run
        middle, end = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        carry: Sequence[Any] = operands[end:]
        turns = 0
        while not self._pays(turns, 0):
            if not run(given["cond_jaxpr"], *operands[:middle], *carry)[0]:
                return carry
            carry, turns = run(given["body_jaxpr"], *operands[middle:end], *carry), turns + 1
        return self._compiled(*operands[:end], *carry)

    def scan(self, *operands: Any) -> Sequence[Any]:
        given, (shared, carried) = self._equation.params, self._counts
        turns, each = given["length"], self._interpreter.block_of(given["jaxpr"]).work
        # NumPy cannot stack random keys.
        if self._pays(turns, turns * each) or not all(map(_is_numeric, self._equation.outvars)):
            return self._compiled(*operands)
        carry, sliced = operands[shared : shared + carried], operands[shared + carried :]
        kinds = (atom.aval for atom in self._equation.outvars[carried:])
        stacks = [np.empty(kind.shape, kind.dtype) for kind in kinds]
        for turn in range(turns)[:: -1 if given["reverse"] else 1]:
            own = (array[turn] for array in sliced)
            outputs = self._run(given["jaxpr"], *operands[:shared], *carry, *own)
            carry = tuple(outputs[:carried])
            for stack, output in zip(stacks, outputs[carried:], strict=True):
                stack[turn] = output
        return [*carry, *stacks]

    def _run(self, closed: Any, *inputs: Any) -> Sequence[Any]:
        before = self._interpreter.work
        outputs = self._interpreter.run(closed, *inputs)
        self._spent += self._interpreter.work - before
        return outputs

    def _pays(self, turns: int, coming: float) -> bool:
        self._is_due = self._is_due or (turns >= _LONG and self._spent + coming > self._cost)
        return self._is_due

    @functools.cached_property
    def _counts(self) -> tuple[int, int]:
        return scan_counts(self._equation)

    @functools.cached_property
    def _cost(self) -> float:
        return costs.of_compiling(*jaxprs_in_params(self._equation.params))

    @functools.cached_property
    def _compiled(self) -> Function:
        self._interpreter.work += self._cost
        jitted = jax.jit(functools.partial(bind, self._equation), compiler_options=plain_emitters())
        return functools.partial(self._interpreter.by_jax, self._equation, jitted)


def _is_numeric(atom: Any) -> bool:
    return isinstance(atom.aval.dtype, np.dtype)
