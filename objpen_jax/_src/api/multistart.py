"""One problem from many starts, with its distinct optima."""

import numbers
from collections.abc import Callable
from typing import Any

from jax import Array

from objpen_jax._src.api.batch import minimize_batch
from objpen_jax._src.run.batch_inputs import latin_hypercube, read_starts
from objpen_jax._src.run.optima import MultistartResult, rank, with_nan_derivatives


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

    Examples:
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
    starts = latin_hypercube(int(starts), key, bounds) if counted else read_starts(starts)
    # A start that failed must not spoil the derivative of the best one, so NaN comes in later.
    inner_mode = "zero" if mode == "nan" else mode
    results = minimize_batch(f, starts, bounds=bounds, failure_derivative=inner_mode, **options)
    best, labels = rank(results, starts, separation)
    if mode == "nan":
        best, results = with_nan_derivatives(best), with_nan_derivatives(results)
    return MultistartResult(best, results, starts, labels)
