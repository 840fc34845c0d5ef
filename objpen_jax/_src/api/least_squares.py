"""Fitting under constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.api import conversion, execution, program
from objpen_jax._src.api.auxiliary import split_aux
from objpen_jax._src.api.result import Result, fields_of, serialisable
from objpen_jax._src.base.arrays import finite_or, flatten
from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture import cache
from objpen_jax._src.capture.functions import Functions, Parameters, read_functions
from objpen_jax._src.capture.inputs import Layout, read_start
from objpen_jax._src.xla.entrywise import matrix_of

# The covariance is a dense matrix, found from dense Jacobians of at most this many entries.
_MOST_ENTRIES = 2_000_000


@serialisable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class LeastSquaresResult(Result):
    """A `Result` whose `fun` is half the sum of squares.

    Attributes:
        fit_residuals: The value of the residuals at x. `residuals` holds those of the KKT test.
        covariance: Of the flattened x, with the active constraints held, and with the noise
            estimated from the fit. It is infinite if the data do not determine x, and None if
            n·(n + residuals + constraints) is over two million. It has no derivative.
    """

    fit_residuals: Any
    covariance: Array | None


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    *,
    ineq: Any = None,
    eq: Any = None,
    args: Any = (),
    has_aux: bool = False,
    **options: Any,
) -> LeastSquaresResult:
    """Minimise half the sum of squares of residuals(x), subject to constraints.

    The steps use Gauss-Newton curvature, and so only the residuals' first derivatives. The
    derivative of the solution is exact all the same. The keywords are those of `minimize`.

    Args:
        residuals: A function `residuals(x, *args)` that returns an array or a PyTree.
        x0: The start, as in `minimize`.

    Returns:
        A `Result` that also has `fit_residuals` and `covariance`.

    >>> import jax.numpy as jnp, objpen_jax as op
    >>> t, y = jnp.arange(4.0), jnp.array([1.0, 3.0, 5.0, 7.0])
    >>> fit = op.least_squares(lambda p: p[0] + p[1] * t - y, [0.0, 0.0], bounds=(None, 1.5))
    >>> [round(float(entry), 2) for entry in fit.x]
    [1.5, 1.5]
    """
    start, (values, aux_at) = read_start(x0), split_aux(residuals, has_aux, "residuals")
    functions, parameters, _ = read_functions(
        values, ineq, eq, Layout.of(start), args, squares=True
    )
    static, arrays = program.prepare(functions, parameters, start, **options)
    result = execution.solve(static, arrays)
    finish = cache.jitted(_statistics, functions, volatile=functions.volatile)
    misses, covariance = finish(parameters, arrays.limits, result)
    fields = fields_of(result)
    fields["aux"] = aux_at(result.x, args)
    return LeastSquaresResult(**fields, fit_residuals=misses, covariance=covariance)


@solver_arithmetic()
def _statistics(
    functions: Functions, parameters: Parameters, limits: Array, result: Result
) -> tuple[Any, Array | None]:
    x, layout = flatten(result.x, limits.dtype), functions.row_layout(functions.objective)
    misses = layout.restore(functions.evaluate(0, parameters, x, residuals=True))
    if x.size * (x.size + layout.size + sum(functions.row_counts)) > _MOST_ENTRIES:
        return misses, None
    parameters, limits, result, x = lax.stop_gradient((parameters, limits, result, x))
    function = functions.differentiated(0, parameters, residuals=True)
    values, forward, _ = function.linearise(x)
    jacobian = matrix_of(forward, x, function.vectorises)
    # In these units each parameter moves the residuals equally.
    norms = jnp.linalg.norm(jacobian, axis=0)
    scale = jnp.where(norms > 0, 1 / norms, 1)
    free = _free_directions(functions, parameters, limits, result, scale)

    _, sizes, directions = jnp.linalg.svd((jacobian * scale[None]) @ free, full_matrices=False)
    count = jnp.round(jnp.trace(free))
    inverse = jnp.where(jnp.arange(sizes.size) < count, 1 / sizes, 0)
    root = inverse[:, None] * (directions @ free) * scale[None]
    covariance = root.T @ root * jnp.sum(values**2) / (values.size - count)
    determined = (values.size > count) & (
        jnp.max(inverse) * functions.machine_eps * values.size < 1
    )
    return misses, jnp.where(determined, covariance, jnp.inf)


def _free_directions(
    functions: Functions, parameters: Parameters, limits: Array, result: Result, scale: Array
) -> Array:
    """The projection on to the moves that keep the active constraints, in variables over `scale`.

    In those units the curvature is about 1, so a constraint is active if its multiplier is larger
    than its slack.
    """
    problem, x = functions.bind(parameters, limits, exact=False), flatten(result.x, limits.dtype)
    multipliers, bound_multipliers = conversion.flat_multipliers(
        functions, result.multipliers, limits
    )
    box = problem.box
    pressed = bound_multipliers * scale[None] ** 2 > box.distance(x)
    free = (~box.fixed & ~box.total(box.present & pressed)).astype(x.dtype)
    if not multipliers.size:
        return jnp.diag(free)
    rows, forward, _ = problem.rows.linearise(x)
    normals = finite_or(matrix_of(forward, x, problem.rows.vectorises) * (scale * free)[None], 0)
    norms = jnp.linalg.norm(normals, axis=1)
    active = problem.is_equality | (multipliers * norms**2 > jnp.abs(rows))
    normals = jnp.where((active & (norms > 0))[:, None], normals / norms[:, None], 0)
    return jnp.diag(free) - jnp.linalg.pinv(normals) @ normals
