"""SciPy's bounds and constraints, checked and in one form."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Interval(NamedTuple):
    """lower <= function(x) <= upper, with the script's own derivatives where it gave them."""

    function: Callable[[Any], Any]
    lower: np.ndarray
    upper: np.ndarray
    jacobian: Callable[[Any], Any] | None = None
    hessian: Callable[[Any, Any], Any] | None = None
    """Of weights·function, given x and the weights."""
    matrix: Any = None
    """That of a linear constraint."""

    def rows(self, size: int, equalities: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each of our rows is sign·(values[index] - offset), for `size` values. In that order."""
        if self.lower.size not in (1, size):
            raise ValueError(
                f"A constraint returns {size} values, but its lb and ub have "
                f"{self.lower.size}. Give scalars, or one entry for each value."
            )
        lower, upper = np.broadcast_to(self.lower, size), np.broadcast_to(self.upper, size)
        if equalities:
            below, above = np.zeros(0, int), np.flatnonzero(lower == upper)
        else:
            below, above = (
                np.flatnonzero((lower < upper) & np.isfinite(side)) for side in (lower, upper)
            )
        signs = np.repeat([-1.0, 1.0], [below.size, above.size])
        return signs, np.r_[below, above], np.r_[lower[below], upper[above]]


def warn(message: str) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(f"op.scipy_method: {message}", OptimizeWarning, stacklevel=5)


def read_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """From a `Bounds`, or from any iterable of a (min, max) pair for each variable."""
    if hasattr(bounds, "lb"):
        sides = [bounds.lb, bounds.ub]
    elif bounds is None or not (pairs := list(bounds)):
        return None
    elif all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
        sides = [
            [missing if end is None else np.asarray(end).item() for end in ends]
            for ends, missing in zip(zip(*pairs, strict=True), (-np.inf, np.inf), strict=True)
        ]
    else:
        raise ValueError("bounds must be a Bounds object, or a (min, max) pair for each variable.")
    if any(np.size(side) not in (1, size) for side in sides):
        raise ValueError(
            f"bounds has {np.size(sides[0])} entries, but x0 has {size}. Give one for each."
        )
    lower, upper = (np.broadcast_to(np.asarray(side, float).ravel(), size) for side in sides)
    return lower, upper


def read_constraints(constraints: Any, size: int) -> list[Interval]:
    if isinstance(constraints, dict) or hasattr(constraints, "lb"):
        constraints = [constraints]
    return [_as_interval(each, size) for each in (() if constraints is None else constraints)]


def row_order(intervals: list[Interval], equalities: bool) -> list[int]:
    """SLSQP's, in which the inequalities of a constraint that also has equalities come last."""
    mixed = [not equalities and bool(np.any(each.lower == each.upper)) for each in intervals]
    return sorted(range(len(intervals)), key=mixed.__getitem__)


def rows_in_order(intervals: list[Interval], values: list[np.ndarray]) -> Iterator[tuple[int, Any]]:
    """The number and the `Interval.rows` of each constraint that has a value, in our order."""
    for equalities in False, True:
        for number in row_order(intervals[: len(values)], equalities):
            yield number, intervals[number].rows(values[number].size, equalities)


def traceable_rows(intervals: list[Interval], x: Any, equalities: bool) -> Any:
    """`ineq` (at most zero) or `eq`, in SLSQP's order."""
    parts = [jnp.zeros(0, x.dtype)]
    for interval in (intervals[number] for number in row_order(intervals, equalities)):
        if not np.any((interval.lower == interval.upper) == equalities):
            continue
        values = jnp.ravel(jnp.asarray(_traced_values(interval, x)))
        if values.dtype == bool:
            return values  # So that the usual error for booleans follows.
        signs, index, offsets = interval.rows(values.size, equalities)
        whole = np.array_equal(index, np.arange(values.size))
        parts.append(signs * ((values if whole else values[index]) - offsets))
    return jnp.concatenate(parts)


def _traced_values(interval: Interval, x: Any) -> Any:
    if interval.matrix is None:
        return interval.function(x)
    if not hasattr(interval.matrix, "tocoo"):
        return jnp.asarray(interval.matrix) @ x
    sparse = interval.matrix.tocoo()
    return jnp.zeros(sparse.shape[0]).at[sparse.row].add(sparse.data * x[sparse.col])


def if_callable(value: Any) -> Any:
    """A derivative that the script computes, as opposed to the name of a scheme to estimate it."""
    return value if callable(value) else None


def _as_interval(constraint: Any, size: int) -> Interval:
    if isinstance(constraint, dict):
        return _from_dict(constraint)
    linear = hasattr(constraint, "A")
    if not hasattr(constraint, "lb") or not (linear or hasattr(constraint, "fun")):
        raise TypeError(
            "constraints must hold dicts, LinearConstraint or NonlinearConstraint objects, "
            f"not {type(constraint).__name__}."
        )
    if np.any(constraint.keep_feasible):
        warn("keep_feasible is ignored for constraints. Only bounds hold at every iterate.")
    lower, upper = np.broadcast_arrays(np.ravel(constraint.lb) * 1.0, np.ravel(constraint.ub) * 1.0)
    if not np.all(lower <= upper):
        raise ValueError("A constraint has lb > ub, or NaN. Give lb <= ub, with inf for no limit.")
    if not linear:
        derivatives = if_callable(constraint.jac), if_callable(constraint.hess)
        return Interval(constraint.fun, lower, upper, *derivatives)
    matrix = constraint.A if hasattr(constraint.A, "tocoo") else np.asarray(constraint.A, float)
    if matrix.shape[1] != size:
        raise ValueError(
            f"A LinearConstraint has {matrix.shape[1]} columns, but x0 has {size} entries."
        )
    return Interval(lambda x: matrix @ x, lower, upper, lambda _: matrix, matrix=matrix)


def _from_dict(constraint: dict[str, Any]) -> Interval:
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError(
            "A dict in constraints needs 'type' ('eq' or 'ineq') and a function 'fun'."
        )
    args = constraint.get("args", ())
    args = args if np.iterable(args) else (args,)
    jacobian = if_callable(constraint.get("jac"))
    return Interval(
        lambda x: constraint["fun"](x, *args),
        np.zeros(1),
        np.full(1, 0.0 if kind == "eq" else np.inf),
        jacobian and (lambda x: jacobian(x, *args)),
    )
