"""What a fit reports besides its solution: its residuals and its covariance."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, flatten, moderate_or
from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.capture.residuals import join_complex, robust
from objpen_jax._src.linalg.columns import matrix_of
from objpen_jax._src.linalg.square_root import DEPENDENT
from objpen_jax._src.run import conversion
from objpen_jax._src.run.result import Result
from objpen_jax._src.transforms.between import Between

# It is a dense matrix, from dense Jacobians. These many entries and products take about a second.
_MOST_ENTRIES, _MOST_PRODUCTS = 2e7, 3e9


@solver_arithmetic()
def statistics(
    functions: Functions,
    loss: str,
    parameters: Parameters,
    limits: Array,
    result: Result,
    f_scale: Array,
) -> tuple[Any, Array | None]:
    x, layout = flatten(result.x, limits.dtype), functions.row_layout(functions.objective)
    misses = join_complex(layout.restore(functions.evaluate(0, parameters, x, residuals=True)))
    parameters, limits, result, f_scale = lax.stop_gradient((parameters, limits, result, f_scale))
    return misses, _covariance(functions, parameters, limits, result, loss, f_scale)


def _covariance(
    functions: Functions,
    parameters: Parameters,
    limits: Array,
    result: Result,
    loss: str,
    f_scale: Array,
) -> Array | None:
    """`functions` has the plain residuals. A robust loss weighs them as in SciPy's `curve_fit`."""
    x = flatten(result.x, limits.dtype)
    entries = x.size * (
        x.size + functions.row_layout(functions.objective).size + sum(functions.row_counts)
    )
    if entries > _MOST_ENTRIES or entries * x.size > _MOST_PRODUCTS:
        return None
    function = functions.differentiated(0, parameters, residuals=True)
    values, forward, _ = function.linearise(x)
    jacobian = moderate_or(matrix_of(forward, x, function.vectorises), 0)

    def cost(values: Array) -> Array:
        return jnp.sum(robust(values, loss, f_scale.astype(x.dtype)) ** 2) / 2

    curvature = jax.jvp(jax.grad(cost), (values,), (jnp.ones_like(values),))[1]
    jacobian *= jnp.sqrt(jnp.maximum(curvature, 0))[:, None]
    # In these units each parameter moves the residuals about equally.
    largest = jnp.max(jnp.abs(jacobian), axis=0)
    scale = jnp.where(largest > 0, 1 / largest, 1)
    scale *= finite_or(1 / jnp.linalg.norm(jacobian * scale[None], axis=0), 1)
    free = _free_directions(functions, parameters, limits, result, scale)
    # On a GPU, the SVD of a tall matrix would hold a square one of that height.
    triangle = jnp.linalg.qr((jacobian * scale[None]) @ free, mode="r")
    _, sizes, directions = jnp.linalg.svd(triangle, full_matrices=False)
    count = jnp.round(jnp.trace(free))
    inverse = jnp.where(jnp.arange(sizes.size) < count, 1 / sizes, 0)
    noise = jnp.sqrt(2 * cost(values) / (values.size - count))
    root = noise * inverse[:, None] * (directions @ free) * scale[None]
    determined = (values.size > count) & (jnp.max(inverse) * functions.machine_eps * DEPENDENT < 1)
    return jnp.where(determined, root.T @ root, jnp.inf)


def _free_directions(
    functions: Functions, parameters: Parameters, limits: Array, result: Result, scale: Array
) -> Array:
    """The projection on to the moves that keep the active constraints, in variables over `scale`.

    In those units the curvature is about 1, so a constraint is active if its multiplier is larger
    than its slack.
    """
    problem, x = functions.bind(parameters, limits, exact=False), flatten(result.x, limits.dtype)
    multipliers, bound_multipliers = conversion.flat_multipliers(result.multipliers, limits)
    if between := Between.of(functions):
        multipliers = between.rows(multipliers)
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
    normals = jnp.linalg.qr(normals, mode="r")
    return jnp.diag(free) - jnp.linalg.pinv(normals) @ normals
