"""The entry point for whole numbers and catalogues."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from objpen_jax._src.base.arrays import is_traced
from objpen_jax._src.capture import inputs
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.integer.domain import most_halvings, read_domain
from objpen_jax._src.run import attempts, branching, execution
from objpen_jax._src.run import program as programs
from objpen_jax._src.run.auxiliary import split_aux
from objpen_jax._src.run.branching import IntegerResult

_OPTIONS = ("method", "inner", "tol", "max_steps", "time_limit", "failure_derivative", "lift")


def minimize_integer(
    f: Callable[..., Any],
    x0: Any,
    *,
    integrality: Any = None,
    choices: Any = None,
    ineq: Any = None,
    eq: Any = None,
    bounds: Any = None,
    args: Any = (),
    gap: ArrayLike = 1e-4,
    max_nodes: ArrayLike = 100_000,
    progress: bool = False,
    has_aux: bool = False,
    **options: Any,
) -> IntegerResult:
    """Minimise f(x) subject to constraints, with some variables whole or from a catalogue.

    This is branch and bound over the solve of `minimize`, so the functions must also take the
    values in between. It proves the optimum only if the problem is convex in those. It works under
    `jit`, `vmap` and `grad`; the derivative holds the whole numbers fixed.

    Args:
        f: The objective, as in `minimize`; so are `ineq`, `eq`, `bounds`, `args` and `has_aux`.
        x0: The start, which need not be whole.
        integrality: True where a variable is a whole number: one flag, or a PyTree like `x0`.
        choices: The values that every variable may take; or a PyTree like `x0` with such a list,
            or None, for each leaf. A catalogue overrides `integrality`.
        gap: The search ends when nothing can be better than its answer by this share of |f|.
        max_nodes: A limit on the nodes, each of which is one solve.
        progress: Whether to draw the nodes and the bracket on standard error.
        **options: `time_limit` for the whole search; and for each node `method`, `inner`, `tol`,
            `max_steps`, `failure_derivative` and `lift`, as in `minimize`.

    Returns:
        A `Result` that also has `nodes`. Its `bracket` holds the optimal value.

    Examples:
        >>> import objpen_jax as op
        >>> result = op.minimize_integer(
        ...     lambda x: (x[0] - 2.6) ** 2 + (x[1] - 1.7) ** 2, [0, 0],
        ...     integrality=True, ineq=lambda x: x.sum() - 4.5,
        ... )
        >>> result.x.tolist()
        [2.0, 2.0]
    """
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(f"minimize_integer does not take {unknown[0]}. Use op.minimize for it.")
    start, (value, aux_at) = inputs.read_start(x0), split_aux(f, has_aux, "f")
    layout = inputs.Layout.of(start)
    domain, share = read_domain(integrality, choices, layout), _read_gap(gap, layout.dtype)
    most = inputs.read_count(max_nodes, "max_nodes", least=1)
    functions, parameters, _ = read_functions(value, ineq, eq, layout, args)
    bounds = (None, None) if bounds is None else bounds
    program, arrays = programs.prepare(functions, parameters, start, bounds=bounds, **options)
    sizes = branching.pool_sizes(program, most_halvings(domain, layout, arrays.limits))
    job = branching.Job(arrays, domain, share, most)
    result = attempts.of_search(
        lambda own, given: branching.run(own, sizes, bool(progress), job._replace(arrays=given)),
        program,
        arrays,
        execution.is_eager(job),
    )
    return dataclasses.replace(result, aux=aux_at(result.x, args))


def _read_gap(gap: Any, dtype: np.dtype) -> Any:
    share = inputs.read_number(gap, "gap", dtype)
    if not is_traced(share) and not 0 <= share < np.inf:
        raise ValueError(f"gap must be finite and at least zero, not {gap}. Omit it for 1e-4.")
    return jnp.fmax(share, 0) if is_traced(share) else share
