"""Two-sided constraints."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import flatten, gather, is_array, is_traced
from objpen_jax._src.capture import inputs
from objpen_jax._src.capture.inputs import Layout


@dataclass(frozen=True)
class Sides:
    """Which entries of a function's value have a row. The rows lie in this order."""

    layout: Layout
    lower: tuple[int, ...]
    upper: tuple[int, ...]
    equal: tuple[int, ...]

    @property
    def entries(self) -> np.ndarray:
        return np.array([*self.lower, *self.upper, *self.equal], int)

    @property
    def signs(self) -> np.ndarray:
        """Of the function's value, in each row."""
        return np.where(np.arange(self.entries.size) < len(self.lower), -1, 1).astype(np.int8)

    @property
    def places(self) -> np.ndarray:
        """For each entry, the rows of its two sides. A side with no row is one past the last."""
        places = np.full((2, self.layout.size), self.entries.size)
        places[(self.signs > 0).astype(int), self.entries] = np.arange(self.entries.size)
        return places

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.entries.size) >= len(self.lower) + len(self.upper)


@jax.tree_util.register_dataclass
@dataclass
class TwoSided:
    """A number for each row of one `between`."""

    rows: Any
    sides: Sides = field(metadata={"static": True})
    value: Any = None
    """Of the function, until `rows_and_values` has taken it out."""

    def signed(self) -> Any:
        """From the rows' multipliers, one for each entry: above zero at hi, and below at lo."""
        sides = self.sides
        rows = jnp.append(self.sides.signs.astype(self.rows.dtype) * self.rows, 0)
        both = gather(rows, sides.places[0]) + gather(rows, sides.places[1])
        return jax.tree.map(lambda leaf: leaf.astype(self.rows.dtype), sides.layout.restore(both))

    def unsigned(self, signed: Any, dtype: np.dtype) -> Array:
        """The reverse."""
        rows = self.sides.signs.astype(dtype) * gather(flatten(signed, dtype), self.sides.entries)
        return jnp.where(self.sides.is_equality, rows, jnp.maximum(rows, 0))


def is_two_sided(node: Any) -> bool:
    return isinstance(node, TwoSided)


def rows_and_values(ineq: Any) -> tuple[Any, Any]:
    """What `ineq` returned: with each `between` as its rows, and as its function's value."""

    def mapped(change: Callable[[TwoSided], Any]) -> Any:
        either = lambda node: change(node) if is_two_sided(node) else node  # noqa: E731
        return jax.tree.map(either, ineq, is_leaf=is_two_sided)

    return mapped(lambda node: TwoSided(node.rows, node.sides)), mapped(lambda node: node.value)


def rows_of_entries(ineq: Any) -> np.ndarray:
    """For each constraint as users count them, its two rows. They may be one, or -1 for none."""
    columns, first = [np.zeros((2, 0), int)], 0
    for node in jax.tree.leaves(ineq, is_two_sided):
        if is_two_sided(node):
            places, count = node.sides.places, node.sides.entries.size
        else:
            count = math.prod(np.shape(node))
            places = np.tile(np.arange(count), (2, 1))
        columns.append(np.where(places < count, first + places, -1))
        first += count
    return np.concatenate(columns, axis=1)


def equalities_of(ineq: Any) -> np.ndarray:
    """For each row of a value of `ineq`, or of its shapes, whether it is one."""
    marks = [
        node.sides.is_equality if is_two_sided(node) else np.zeros(math.prod(np.shape(node)), bool)
        for node in jax.tree.leaves(ineq, is_two_sided)
    ]
    return np.concatenate([np.zeros(0, bool), *marks])


def signed(multipliers: Any) -> Any:
    """Those of `ineq`, with each `between`'s in the structure of its function's value."""
    return jax.tree.map(
        lambda node: node.signed() if is_two_sided(node) else node,
        multipliers,
        is_leaf=is_two_sided,
    )


def _widened(leaf: Any) -> Any:
    """A model may compute in 16 bits."""
    narrow = is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize < 4
    return leaf.astype(np.float32) if narrow else leaf


def _excess(values: Array, entries: tuple[int, ...], limits: Any, sign: int) -> Array:
    """One limit for all stays one number, so that a row on all the eigenvalues can be lifted."""
    if len(entries) < values.size:
        values, limits = gather(values, np.array(entries)), limits[np.array(entries)]
    is_known = not is_traced(limits)
    limits = jnp.asarray(limits[0] if is_known and np.ptp(limits) == 0 else limits, values.dtype)
    excess = values - limits if sign > 0 else limits - values
    # A traced limit may turn out to be infinite.
    return excess if is_known else jnp.where(sign * limits == jnp.inf, -1, excess)


def between(lo: Any, fn: Callable[..., Any], hi: Any) -> Callable[..., Any]:
    """The constraints lo <= fn(x, *args) <= hi, to pass as `ineq` or as one of its list.

    `fn` is evaluated once. Its multipliers have the structure of its value: above zero where `hi`
    holds it back, and below zero where `lo` does.

    Args:
        lo: A scalar, or an array or a PyTree like the value of `fn`. None or -inf is no limit.
        fn: A function that returns a scalar, an array or a PyTree.
        hi: The same. An entry with `lo == hi` is an equality. If either is traced that cannot be
            seen, and the entry is two inequalities, which take more steps.

    Examples:
        >>> import objpen_jax as op
        >>> result = op.minimize(lambda x: x @ x, [3.0, 0.0], ineq=op.between(2, sum, 5))
        >>> [round(float(entry), 3) for entry in (*result.x, result.multipliers.ineq)]
        [1.0, 1.0, -2.0]
    """
    if not callable(fn):
        raise TypeError(f"between(lo, fn, hi) needs a function in the middle, not {fn!r}.")

    def rows(*arguments: Any) -> TwoSided:
        value = inputs.read_start(
            jax.tree.map(_widened, fn(*arguments)), "the value of between's fn"
        )
        layout = Layout.of(value)
        lower = inputs.read_side(lo, layout, -np.inf, "between's lo", "the value of fn")
        upper = inputs.read_side(hi, layout, np.inf, "between's hi", "the value of fn")
        equal = np.zeros(layout.size, bool)
        if not is_traced((lower, upper)):
            if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
                raise ValueError("between needs lo <= hi, with no NaN. Pass None for no limit.")
            equal = lower == upper
        present = (~equal & (is_traced(side) or np.isfinite(side)) for side in (lower, upper))
        chosen = (tuple(np.flatnonzero(flags).tolist()) for flags in (*present, equal))
        sides, flat = Sides(layout, *chosen), flatten(value, layout.dtype)
        kinds = (sides.lower, lower, -1), (sides.upper, upper, 1), (sides.equal, upper, 1)
        excess = [_excess(flat, *kind) for kind in kinds if kind[0]]
        return TwoSided(jnp.concatenate(excess or [flat[:0]]), sides, value)

    rows.__name__ = getattr(fn, "__name__", "")
    return rows
