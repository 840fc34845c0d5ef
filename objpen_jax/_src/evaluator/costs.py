"""Estimates of time, in nanoseconds of one core, from shapes alone.

They decide when to compile. A clock would give a script other last digits on each run.
"""

import math
from typing import Any

from objpen_jax._src.base.jaxprs import equations

# Of one call of NumPy, and of one operation that is left to JAX.
CALL, DISPATCH = 1500.0, 40_000.0
# More for one that is not jitted. Another library's primitive may be traced anew at each call.
EAGER = 1e6
# XLA takes this long for the least program, and the second for each equation.
_LEAST_COMPILING, _COMPILING = 5e7, 1.3e6
# For each entry of an equation's largest array.
_ENTRY = 1.3
# Those that take longer for an entry, as a multiple of that; or that make only a view.
_WEIGHTS = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "rev", "slice", "split", "squeeze"], 0),
    **dict.fromkeys(["dynamic_slice", "iota", "optimization_barrier", "stop_gradient"], 0),
    **dict.fromkeys(["cos", "exp", "log", "log1p", "pow", "sin", "tan", "tanh"], 8),
    **dict.fromkeys(["cumsum", "gather", "select_n"], 3),
    **dict.fromkeys(["scatter", "scatter-add"], 10),
    "transpose": 0,
}


def of_evaluating(equation: Any) -> float:
    """Without the arithmetic of a matrix routine, which compiling would not shorten."""
    name, atoms = equation.primitive.name, [*equation.invars, *equation.outvars]
    sizes = [math.prod(atom.aval.shape) for atom in atoms]
    if name.startswith("scatter"):
        return 10 * CALL + _ENTRY * (sizes[0] + _WEIGHTS[name] * sizes[2])
    touched = sizes[-1] if name == "gather" else max(sizes, default=0)
    return CALL + _ENTRY * _WEIGHTS.get(name, 1) * touched


def of_compiling(*jaxprs: Any) -> float:
    return _LEAST_COMPILING + _COMPILING * sum(1 for jaxpr in jaxprs for _ in equations(jaxpr))
