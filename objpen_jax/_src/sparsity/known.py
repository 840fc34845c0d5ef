"""Values that are the same in every call, and so may serve as indices.

An index may come from floats, as `(t / dt).astype(int)` does. XLA reorders and fuses arithmetic,
so no evaluation here can tell on which side of a whole number the solve will land. The pattern is
therefore read with such floats nudged down, left alone and nudged up, and the three are joined.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from objpen_jax._src.base.jaxprs import bind
from objpen_jax._src.evaluator import rules

# These jump, though their values are floats.
_JUMPING = ("ceil", "floor", "rem", "round", "sign")
# This power of the machine epsilon covers the rounding of a long sum.
_NUDGE_POWER = 2 / 3
# A nudge must not pass over a whole number.
_LARGEST_NUDGE = 0.25


class Known:
    """It is computed only if an index needs it."""

    def __init__(self, compute: Callable[[], Any], nudged: bool = False) -> None:
        self.get, self.nudged = functools.cache(compute), nudged

    @classmethod
    def of(cls, value: Any) -> "Known":
        return cls(lambda: value)

    def part(self, index: int) -> "Known":
        return Known(lambda: self.get()[index], self.nudged)


@dataclass
class Evaluator:
    direction: int
    """Of the nudge: -1, 0 or 1."""
    met_a_jump: bool = False

    def outputs(self, equation: Any, operands: Sequence[Known]) -> list[Known]:
        """Only the first jump is nudged, or a cast after a `floor` would go one too far."""
        floats = [at for at, atom in enumerate(equation.invars) if _is_float(atom)]
        jumps = equation.primitive.name in _JUMPING or not all(map(_is_float, equation.outvars))
        earlier = any(operands[at].nudged for at in floats)
        # Only the first float moves, or the two sides of a comparison would move together.
        moved = floats[0] if floats and jumps and not earlier else None
        every = Known(
            lambda: self._evaluate(equation, operands, moved), earlier or moved is not None
        )
        return list(map(every.part, range(len(equation.outvars))))

    def _evaluate(self, equation: Any, operands: Sequence[Known], moved: int | None) -> list[Any]:
        values = [operand.get() for operand in operands]
        if moved is not None:
            values[moved] = self._nudged(np.asarray(values[moved]))
        if rules.knows(equation):
            pairs = zip(values, equation.invars, strict=True)
            return rules.evaluate(equation, [np.asarray(each, at.aval.dtype) for each, at in pairs])
        with jax.core.eval_context():
            outputs = bind(equation, values)
        return [np.asarray(each) if isinstance(each.dtype, np.dtype) else each for each in outputs]

    def _nudged(self, value: np.ndarray) -> np.ndarray:
        self.met_a_jump = True
        size = np.abs(value[np.isfinite(value)]).max(initial=0)
        nudge = min(float(jnp.finfo(value.dtype).eps) ** _NUDGE_POWER * size, _LARGEST_NUDGE)
        return np.asarray(value + self.direction * nudge, value.dtype)


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)
