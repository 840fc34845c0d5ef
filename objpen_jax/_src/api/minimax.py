"""Minimising the worst of several functions."""

import dataclasses
from typing import Any, cast

from objpen_jax._src.capture.checks import read_constraint
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout, read_start
from objpen_jax._src.run import execution, program
from objpen_jax._src.run.auxiliary import split_aux
from objpen_jax._src.run.result import MinimaxResult, Result


def minimax(
    fs: Any,
    x0: Any,
    *,
    ineq: Any = None,
    eq: Any = None,
    bounds: Any = None,
    args: Any = (),
    warm_start: Result | None = None,
    **options: Any,
) -> MinimaxResult:
    """Minimise the largest entry of fs(x), subject to constraints.

    It batches and differentiates like `minimize`, and takes the same keywords.

    Args:
        fs: A function `fs(x, *args)` that returns the pieces as an array or a PyTree, or a
            list of functions.
        x0: The start, as in `minimize`.

    Returns:
        A `Result` with the worst value as `fun`, and with `weights` for the pieces.

    Examples:
        >>> import objpen_jax as op
        >>> result = op.minimax(lambda x: [(x - 1) ** 2, (x - 3) ** 2], 0.0)
        >>> tuple(round(float(each), 2) for each in (result.x, result.fun, result.weights[0]))
        (2.0, 1.0, 0.5)
    """
    fs, aux_at = split_aux(fs, options.pop("has_aux", False), "fs")
    pieces, start = read_constraint(fs, "fs") or (lambda *_: ()), read_start(x0)
    functions, parameters, _ = read_functions(
        pieces, ineq, eq, Layout.of(start), args, kind="worst", source=fs
    )
    if not functions.row_layout(functions.objective).size:
        raise ValueError("fs has no pieces. Pass a function that returns at least one value.")
    options |= {"bounds": bounds, "warm_start": warm_start}
    result = execution.solve(*program.prepare(functions, parameters, start, **options))
    return cast(MinimaxResult, dataclasses.replace(result, aux=aux_at(result.x, args)))
