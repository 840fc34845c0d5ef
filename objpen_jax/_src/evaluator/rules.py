"""All the rules, and which equations they serve."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from objpen_jax._src.evaluator import entrywise, indexing, matrices, movements, reductions

RULES = entrywise.RULES | movements.RULES | indexing.RULES | reductions.RULES | matrices.RULES

_DTYPES = frozenset(
    map(np.dtype, ["bool", "int32", "int64", "uint32", "uint64", "float32", "float64"])
)


def knows(equation: Any) -> bool:
    """Whether its rule does what XLA would. Complex numbers and narrow types are left to JAX."""
    name, types = equation.primitive.name, [a.aval for a in (*equation.invars, *equation.outvars)]
    if name not in RULES or not all(map(_is_plain, types)):
        return False
    if name in ("mul", "dot_general"):
        return types[0].dtype == types[1].dtype == types[2].dtype
    return name != "reduce" or reductions.combiner_of(equation) is not None


def _is_plain(kind: Any) -> bool:
    return isinstance(kind, jax.core.ShapedArray) and kind.dtype in _DTYPES


def evaluate(equation: Any, operands: Sequence[Any]) -> list[np.ndarray]:
    """The outputs of one equation. The operands may be of wider types than it names."""
    with np.errstate(all="ignore"):
        answer = RULES[equation.primitive.name](equation)(*map(np.asarray, operands))
    return list(map(np.asarray, answer if equation.primitive.multiple_results else [answer]))
