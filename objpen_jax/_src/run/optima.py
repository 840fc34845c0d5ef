"""The distinct optima among the solves of one problem from many starts."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, flatten_members, is_traced
from objpen_jax._src.derivative.sensitivity import nan_derivative_unless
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


@jax.jit
def rank(results: Result, starts: Any, separation: Array) -> tuple[Result, Array]:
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
def with_nan_derivatives(result: Result) -> Result:
    fields = {
        "x": result.x,
        "fun": result.fun,
        "multipliers": result.multipliers,
        "constraints": result.constraints,
        "aux": result.aux,
    }

    def mark(leaf: Array) -> Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return nan_derivative_unless(result.success, leaf) if inexact else leaf

    marked = jax.tree.map(mark, fields)
    return dataclasses.replace(result, **marked)
