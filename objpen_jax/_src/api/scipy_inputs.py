"""SciPy's bounds and constraints in the terms of `op.minimize`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

Rows = Callable[[Array], Array]


def warn(message: str) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(f"op.scipy_method: {message}", OptimizeWarning, stacklevel=5)


def read_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """From a `Bounds`, or from a (min, max) pair for each variable."""
    if hasattr(bounds, "lb"):
        sides = [bounds.lb, bounds.ub]
    elif bounds is None or len(bounds) == 0:
        return None
    elif all(hasattr(pair, "__len__") and len(pair) == 2 for pair in bounds):
        sides = [
            [missing if pair[side] is None else np.asarray(pair[side]).item() for pair in bounds]
            for side, missing in enumerate((-np.inf, np.inf))
        ]
    else:
        raise ValueError("bounds must be a Bounds object, or a (min, max) pair for each variable.")
    if any(np.size(side) not in (1, size) for side in sides):
        raise ValueError(
            f"bounds has {np.size(sides[0])} entries, but x0 has {size}. Give one for each."
        )
    lower, upper = (np.broadcast_to(np.asarray(side, float).ravel(), size) for side in sides)
    return lower, upper


def read_constraints(constraints: Any) -> tuple[Rows, Rows]:
    """The functions `ineq` (at most zero) and `eq`, with their rows in SLSQP's order."""
    if isinstance(constraints, dict) or hasattr(constraints, "lb"):
        constraints = [constraints]
    intervals = [_as_interval(constraint) for constraint in constraints or ()]

    def rows(x: Array, equalities: bool) -> Array:
        parts = [jnp.zeros(0, x.dtype)]
        for function, lower, upper in intervals:
            if not np.any((lower == upper) == equalities):
                continue
            values = jnp.ravel(jnp.asarray(function(x)))
            if values.dtype == bool:
                return values  # So that the usual error for booleans follows.
            if lower.size not in (1, values.size):
                raise ValueError(
                    f"A constraint returns {values.size} values, but its lb and ub have "
                    f"{lower.size}. Give scalars, or one entry for each value."
                )
            lower, upper = (
                np.broadcast_to(lower, values.shape),
                np.broadcast_to(upper, values.shape),
            )
            if equalities:
                parts.append(_take(values - lower, lower == upper))
            else:
                parts.append(_take(lower - values, (lower < upper) & np.isfinite(lower)))
                parts.append(_take(values - upper, (lower < upper) & np.isfinite(upper)))
        return jnp.concatenate(parts)

    return lambda x: rows(x, False), lambda x: rows(x, True)


def _take(values: Array, wanted: np.ndarray) -> Array:
    return values if wanted.all() else values[np.flatnonzero(wanted)]


def _as_interval(constraint: Any) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Any of SciPy's constraints as lower <= function(x) <= upper."""
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise ValueError(
                "A dict in constraints needs 'type' ('eq' or 'ineq') and a function 'fun'."
            )
        args = constraint.get("args", ())
        args = args if np.iterable(args) else (args,)
        upper = np.full(1, 0.0 if kind == "eq" else np.inf)
        return lambda x: constraint["fun"](x, *args), np.zeros(1), upper
    if not hasattr(constraint, "lb") or not (
        hasattr(constraint, "A") or hasattr(constraint, "fun")
    ):
        raise TypeError(
            "constraints must hold dicts, LinearConstraint or NonlinearConstraint objects, "
            f"not {type(constraint).__name__}."
        )
    if np.any(constraint.keep_feasible):
        warn("keep_feasible is ignored for constraints. Only bounds hold at every iterate.")
    lower, upper = np.broadcast_arrays(np.ravel(constraint.lb) * 1.0, np.ravel(constraint.ub) * 1.0)
    if not np.all(lower <= upper):
        raise ValueError("A constraint has lb > ub, or NaN. Give lb <= ub, with inf for no limit.")
    return _linear(constraint.A) if hasattr(constraint, "A") else constraint.fun, lower, upper


def _linear(matrix: Any) -> Rows:
    def check(x: Array) -> Array:
        if matrix.shape[1] != x.size:
            raise ValueError(
                f"A LinearConstraint has {matrix.shape[1]} columns, but x0 has {x.size} entries."
            )
        return x

    if not hasattr(matrix, "tocoo"):
        return lambda x: jnp.asarray(np.asarray(matrix, float)) @ check(x)
    sparse = matrix.tocoo()
    return lambda x: (
        jnp.zeros(sparse.shape[0]).at[sparse.row].add(sparse.data * check(x)[sparse.col])
    )
