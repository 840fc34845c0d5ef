"""Minimising the worst of several functions, as: minimise t subject to fs(x) <= t."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.api.minimize import minimize
from objpen_jax._src.base.arrays import finite_or, flatten
from objpen_jax._src.capture import cache
from objpen_jax._src.capture.checks import read_constraint
from objpen_jax._src.capture.functions import Functions, Parameters, read_functions
from objpen_jax._src.capture.inputs import Layout, read_bounds, read_start
from objpen_jax._src.problem.reach import Reach
from objpen_jax._src.run.auxiliary import split_aux
from objpen_jax._src.run.result import Multipliers, Result, fields_of, serialisable
from objpen_jax._src.xla.kernels import inf_norm


@serialisable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class MinimaxResult(Result):
    """A `Result` whose `fun` is the worst value.

    Attributes:
        weights: The multiplier of each piece, in the structure of the pieces. They are at
            least zero, sum to one, and are zero for a piece below the worst.
    """

    weights: Any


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

    >>> import objpen_jax as op
    >>> result = op.minimax(lambda x: [(x - 1) ** 2, (x - 3) ** 2], 0.0)
    >>> round(float(result.x), 2), round(float(result.fun), 2), round(float(result.weights[0]), 2)
    (2.0, 1.0, 0.5)
    """
    fs, aux_at = split_aux(fs, options.pop("has_aux", False), "fs")
    pieces = read_constraint(fs, "fs")
    start = read_start(x0)
    layout = Layout.of(start)
    limits = read_bounds(bounds, layout)
    traced, parameters, _ = read_functions(lambda *_: 0.0, pieces, None, layout, args, "fs")
    ineq, eq = read_constraint(ineq, "ineq"), read_constraint(eq, "eq")
    if pieces is None or not traced.row_counts[0]:
        raise ValueError("fs has no pieces. Pass a function that returns at least one value.")
    worst, unit = cache.jitted(_survey, traced, volatile=traced.volatile)(parameters, limits, start)

    # The extra variable is t / unit, so that small pieces are solved as finely as large ones.
    def below_worst(both: tuple[Any, Array], *args: Any) -> Any:
        values = traced.outputs(1, parameters, jax.tree.leaves(both[0]))
        excess = traced.ineq.output_tree.unflatten([piece - unit * both[1] for piece in values])
        return excess, jnp.zeros(0, layout.dtype) if ineq is None else ineq(both[0], *args)

    if callable(callback := options.get("callback")):
        options["callback"] = lambda seen: callback(seen._replace(x=seen.x[0]))
    sides = None if bounds is None else tuple((layout.restore(side), None) for side in limits)
    result = minimize(
        lambda both, *_: unit * both[1],
        (start, worst / unit),
        ineq=below_worst,
        eq=eq and (lambda both, *args: eq(both[0], *args)),
        bounds=sides,
        args=args,
        warm_start=warm_start and _with_extra_variable(warm_start),
        **options,
    )
    finish = cache.jitted(_without_extra_variable, traced, volatile=traced.volatile)
    result = finish(parameters, limits, result)
    return dataclasses.replace(result, aux=aux_at(result.x, args))


def _survey(
    pieces: Functions, parameters: Parameters, limits: Array, start: Any
) -> tuple[Array, Array]:
    """The worst value near the start, and the size of the pieces if that is below one."""
    parameters, limits, x = lax.stop_gradient((parameters, limits, flatten(start, limits.dtype)))
    problem = pieces.bind(parameters, limits)
    box = problem.box
    scale = Reach.guessed(box, x, 0, jnp.asarray(False)).scale(
        box, box.clip(x), problem.machine_eps
    )
    values, _, backward = problem.rows.linearise(box.interior(x, jnp.minimum(scale, 1) / 100))
    worst = jnp.max(values)
    slope = backward(
        (values == worst).astype(values.dtype) / jnp.sum(values == worst, dtype=values.dtype)
    )
    size = jnp.maximum(jnp.abs(worst), inf_norm(finite_or(slope * scale, 0)))
    return finite_or(worst, 0), jnp.where(size > 0, jnp.minimum(size, 1), 1)


def _with_extra_variable(earlier: Result) -> Result:
    if not isinstance(earlier, MinimaxResult):
        raise TypeError("warm_start must be an earlier result of op.minimax. Pass a point as x0.")
    ineq, eq, lower, upper = earlier.multipliers
    zero = jnp.zeros_like(earlier.fun)
    multipliers = Multipliers((earlier.weights, ineq), eq, (lower, zero), (upper, zero))
    return dataclasses.replace(earlier, multipliers=multipliers)


def _without_extra_variable(
    pieces: Functions, parameters: Parameters, limits: Array, result: Result
) -> MinimaxResult:
    (weights, ineq), eq, lower, upper = result.multipliers
    problem = pieces.bind(*lax.stop_gradient((parameters, limits)))
    worst = jnp.max(problem.rows(lax.stop_gradient(flatten(result.x[0], limits.dtype))))
    fields = fields_of(result)
    fields.update(
        x=result.x[0],
        # The value is the true worst, even after a failure. The derivative is that of t.
        fun=worst + (result.fun - lax.stop_gradient(result.fun)),
        multipliers=Multipliers(ineq, eq, lower[0], upper[0]),
        history=result.history and result.history._replace(x=result.history.x[0]),
    )
    return MinimaxResult(**fields, weights=weights)
