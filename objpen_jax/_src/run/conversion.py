"""Between the solver's flat arrays and a `Result`, which has the user's structures."""

import jax
import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import flatten
from objpen_jax._src.problem.problem import Options, WarmStart
from objpen_jax._src.run.program import Arrays, Program
from objpen_jax._src.run.result import MinimaxResult, Multipliers, Residuals, Result, fields_of
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.status import Status
from objpen_jax._src.transforms.between import entry_layout


def flat_multipliers(multipliers: Multipliers, limits: Array) -> tuple[Array, Array]:
    """Of the constraints, and of the bounds."""
    ineq, eq, lower, upper = (flatten(part, limits.dtype) for part in multipliers)
    return jnp.concatenate([ineq, eq]), jnp.stack([lower, upper])[: len(limits)]


def flat_start(program: Program, arrays: Arrays) -> tuple[Array, Options]:
    """x0, and the options with what an earlier result hands on."""
    options, earlier, dtype = arrays.options, arrays.earlier, program.functions.layout.dtype
    if earlier is not None:
        unfinished = (earlier.status == Status.MAX_STEPS) | (earlier.status == Status.STOPPED)
        flat = flat_multipliers(earlier.multipliers, arrays.limits)
        weights = None if earlier.weights is None else flatten(earlier.weights, dtype)
        warm = WarmStart(jnp.asarray(earlier.success, bool) | unfinished, *flat, weights)
        options = options._replace(warm_start=warm, resume=earlier.checkpoint)
    return flatten(arrays.start, dtype), options


def as_result(program: Program, solution: Solution) -> Result:
    functions, point, rows = program.model.written, solution.point, solution.history
    if program.avoids_nan:
        rows = jax.tree.map(lambda column: jnp.where(jnp.isnan(column), 0, column), rows)
    layout, ineq, z = functions.layout, entry_layout(functions), point.bound_multipliers
    lower, upper = z if len(z) else (jnp.zeros_like(point.x),) * 2
    multipliers, weights = program.model.lower((solution.lifted or solution).point.multipliers)
    result = Result(
        x=layout.restore(point.x),
        fun=point.value,
        success=solution.status == Status.SUCCESS,
        status=solution.status,
        multipliers=Multipliers(
            ineq.restore(multipliers),
            functions.row_layout(functions.eq).restore(multipliers[ineq.size :]),
            layout.restore(lower),
            layout.restore(upper),
        ),
        residuals=Residuals(point.stationarity, point.feasibility, point.complementarity),
        bracket=solution.bracket,
        levels=solution.levels,
        steps=solution.steps,
        history=rows and rows._replace(x=jax.vmap(layout.restore)(rows.x)),
        _culprits=solution.culprits,
        _method=jnp.full_like(solution.status, program.method.code),
        _checkpoint=solution.checkpoint,
    )
    if weights is None:
        return result
    pieces = functions.row_layout(functions.objective)
    return MinimaxResult(**fields_of(result), weights=pieces.restore(weights))
