"""The entry point of the global search."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from objpen_jax._src.capture import inputs
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.run import attempts, execution, searching
from objpen_jax._src.run import placement as placements
from objpen_jax._src.run import program as programs
from objpen_jax._src.run.auxiliary import split_aux
from objpen_jax._src.run.searching import GlobalResult

_OPTIONS = ("method", "inner", "tol", "max_steps", "time_limit", "failure_derivative", "lift")


def minimize_global(
    f: Callable[..., Any],
    x0: Any,
    *,
    ineq: Any = None,
    eq: Any = None,
    bounds: Any = None,
    args: Any = (),
    key: Array | None = None,
    effort: ArrayLike = 1.0,
    progress: bool = False,
    has_aux: bool = False,
    **options: Any,
) -> GlobalResult:
    """Search for the global minimum of f(x) subject to ineq(x) <= 0, eq(x) == 0 and bounds.

    This is Algorithm 7 of Lian, Meng and Wang (2018), with a population doing Step 2. It works
    under `jit`, `vmap` and `grad`, and uses all visible devices. No search can prove that its
    answer is global: `op.plot.search` shows whether more effort is likely to pay.

    Args:
        f: The objective, as in `minimize`; so are `ineq`, `eq`, `args` and `has_aux`.
        x0: It gives the structure, and is one of the starts.
        bounds: The box to search. A variable without both bounds is searched around x0.
        key: A `jax.random` key. The same key gives the same answer. The default is key 0.
        effort: Scales the work. For the same key, more is never worse.
        progress: Whether to draw a progress bar on standard error.
        **options: `time_limit` for the whole search; and for the local solves `method`, `inner`,
            `tol`, `max_steps`, `failure_derivative` and `lift`, as in `minimize`.

    Returns:
        A `Result` that also has the distinct `optima`, and the best value by level in `history`.

    Examples:
        >>> import jax, jax.numpy as jnp, objpen_jax as op
        >>> result = op.minimize_global(
        ...     lambda x: jnp.sin(3 * x) + x**2 / 9, 4.0, bounds=(-5, 5), key=jax.random.key(0)
        ... )
        >>> round(float(result.x), 2)
        -0.51
    """
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(f"minimize_global does not take {unknown[0]}. Use op.minimize for it.")
    start, (value, aux_at) = inputs.read_start(x0), split_aux(f, has_aux, "f")
    own = searching.read_inputs(key, effort)
    placement = placements.find((), (start, args, bounds, key))
    with placement.tracing():
        functions, parameters, _ = read_functions(value, ineq, eq, inputs.Layout.of(start), args)
    program, arrays = programs.prepare(functions, parameters, start, bounds=bounds, **options)
    result = attempts.of_search(
        lambda program, arrays: searching.run(program, placement, bool(progress), arrays, own),
        program,
        arrays,
        execution.is_eager((arrays, own)),
    )
    return dataclasses.replace(result, aux=aux_at(result.x, args))
