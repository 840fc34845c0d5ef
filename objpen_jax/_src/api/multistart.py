"""One problem from many starts, with its distinct optima."""

import dataclasses
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.api.batch import minimize_batch
from objpen_jax._src.base.arrays import finite_or, flatten_members, is_traced
from objpen_jax._src.capture.inputs import Layout, read_bounds, read_start
from objpen_jax._src.derivative.sensitivity import nan_derivative_unless
from objpen_jax._src.run.batch_inputs import read_starts
from objpen_jax._src.run.result import Result, serialisable


@serialisable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class MultistartResult:
    """The answer of `multistart`: an immutable PyTree of arrays.

    Attributes:
        best: The certified solution with the lowest f. If no start succeeded, the failed
            solve with the least violation, whose `success` is false.
        all: Every solve, as a `Result` with a leading axis.
        starts: The starts, with the same leading axis.
        labels: For each start, the index in `optima` of what it reached, or -1 if it failed.
    """

    best: Result
    all: Result
    starts: Any
    labels: Array

    @property
    def success(self) -> Array:
        """Whether any start succeeded."""
        return self.best.success

    @property
    def counts(self) -> np.ndarray:
        """How many starts reached each of `optima`."""
        labels = self._concrete_labels()
        return np.bincount(labels[labels >= 0])

    @property
    def optima(self) -> Result:
        """The distinct optima from best to worst, as a `Result` with a leading axis."""
        labels, order = self._concrete_labels(), np.argsort(np.asarray(self.all.fun), kind="stable")
        found, first = np.unique(labels[order], return_index=True)
        return jax.tree.map(lambda leaf: leaf[order[first[found >= 0]]], self.all)

    @property
    def message(self) -> str:
        """How many starts succeeded, or why none did."""
        counts, total = self.counts, len(self.labels)
        if not counts.size:
            return f"No start succeeded.\n{self.all.message}"
        return f"{counts.sum()} of {total} starts succeeded; distinct optima: {counts.size}."

    def _concrete_labels(self) -> np.ndarray:
        if is_traced(self.labels) or np.ndim(self.labels) != 1:
            raise TypeError(
                "The number of optima is known only for one finished multistart. Read optima, "
                "counts and message outside jit and vmap, or use labels."
            )
        return np.asarray(self.labels)

    def __repr__(self) -> str:
        if not isinstance(self.labels, Array) or is_traced(self) or self.labels.ndim != 1:
            return f"MultistartResult(labels={self.labels!r})"
        pairs = list(zip(np.asarray(self.optima.fun), self.counts, strict=True))
        lines = [f"f = {value:.8g} from {count} starts" for value, count in pairs[:10]]
        return "\n    ".join(
            [f"MultistartResult: {self.message}", *lines, *["..."][: len(pairs) > 10]]
        )


def multistart(
    f: Callable[..., Any],
    starts: Any,
    *,
    key: Array | None = None,
    bounds: Any = None,
    separation: float = 1e-2,
    **options: Any,
) -> MultistartResult:
    """Solve one problem from many starts, and keep the best certified solution.

    The best of many local optima is still not proved to be the global one.

    Args:
        f: The objective, as in `minimize`.
        starts: Like `x0` with a leading axis; or a count, for that many starts in a Latin
            hypercube between the bounds.
        key: A `jax.random` key, needed with a count.
        bounds: As in `minimize`. With a count they must be finite, and one side must have
            the shape of x.
        separation: Solutions are one optimum if every variable agrees to this fraction of
            its size.
        **options: The other keywords of `minimize_batch`, except `args_axes`.

    Returns:
        A result with `.best`, `.all`, `.optima`, `.counts` and `.message`.

    >>> import jax, objpen_jax as op
    >>> found = op.multistart(
    ...     lambda x: (x**2 - 1) ** 2 + x / 2, 16, key=jax.random.key(0), bounds=(-2.0, 2.0)
    ... )
    >>> round(float(found.best.x), 2), len(found.counts)
    (-1.06, 2)
    """
    if "args_axes" in options:
        raise TypeError("multistart solves one problem. For args_axes use op.minimize_batch.")
    mode = options.pop("failure_derivative", "nan")
    counted = isinstance(starts, numbers.Integral)
    starts = _latin_hypercube(int(starts), key, bounds) if counted else read_starts(starts)
    # A start that failed must not spoil the derivative of the best one, so NaN comes in later.
    inner_mode = "zero" if mode == "nan" else mode
    results = minimize_batch(f, starts, bounds=bounds, failure_derivative=inner_mode, **options)
    best, labels = _rank(results, starts, separation)
    if mode == "nan":
        best, results = _with_nan_derivatives(best), _with_nan_derivatives(results)
    return MultistartResult(best, results, starts, labels)


def _latin_hypercube(count: int, key: Array | None, bounds: Any) -> Any:
    advice = "With a count as starts, pass a count above zero, key= and finite bounds=(lo, hi)."
    if count < 1 or key is None or not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(advice)
    if any(side is None for side in jax.tree.leaves(bounds, is_leaf=lambda side: side is None)):
        raise ValueError(f"bounds has None. {advice}")
    layouts = (Layout.of(read_start(side, "bounds")) for side in bounds)
    layout = max(layouts, key=lambda layout: (layout.size, layout.tree.num_nodes, layout.shapes))
    limits = read_bounds(bounds, layout)
    if not is_traced(limits) and not np.isfinite(limits).all():
        raise ValueError(f"bounds are not all finite. {advice}")
    order_key, place_key = jax.random.split(key)
    cells = jnp.broadcast_to(jnp.arange(count, dtype=layout.dtype)[:, None], (count, layout.size))
    cells = jax.random.permutation(order_key, cells, independent=True)
    fractions = (cells + jax.random.uniform(place_key, cells.shape, layout.dtype)) / count
    return jax.vmap(layout.restore)(limits[:1] + fractions * (limits[1:] - limits[:1]))


@jax.jit
def _rank(results: Result, starts: Any, separation: Array) -> tuple[Result, Array]:
    """The best member, and each member's optimum, numbered from the best."""
    points, origins, value = lax.stop_gradient(
        (flatten_members(results.x), flatten_members(starts), results.fun)
    )
    extent = jnp.ptp(origins, axis=0, keepdims=True)
    least = jnp.where(extent > 0, jnp.minimum(extent, 1), 1)

    def waiting(labels: Array) -> Array:
        return results.success & (labels < 0)

    def label_next(labels: Array) -> Array:
        centre = points[jnp.argmin(jnp.where(waiting(labels), value, jnp.inf))][None]
        reach = jnp.maximum(separation, 0) * jnp.maximum(jnp.abs(centre), least)
        same = ~jnp.any(jnp.abs(points - centre) > reach, axis=1)
        return jnp.where(waiting(labels) & same, jnp.max(labels) + 1, labels)

    unlabelled = jnp.full(value.shape, -1, jnp.int32)
    labels = lax.while_loop(lambda labels: jnp.any(waiting(labels)), label_next, unlabelled)
    violation = jnp.where(results.success, -1, finite_or(results.residuals.feasibility, jnp.inf))
    index = jnp.argmin(
        jnp.where(
            violation == jnp.min(violation), finite_or(value, jnp.finfo(value.dtype).max), jnp.inf
        )
    )
    return jax.tree.map(lambda leaf: leaf[index], results), labels


@jax.jit
def _with_nan_derivatives(result: Result) -> Result:
    fields = {
        "x": result.x,
        "fun": result.fun,
        "multipliers": result.multipliers,
        "aux": result.aux,
    }

    def mark(leaf: Array) -> Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return nan_derivative_unless(result.success, leaf) if inexact else leaf

    marked = jax.tree.map(mark, fields)
    return dataclasses.replace(result, **marked)
