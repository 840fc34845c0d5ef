"""Between the solver's flat arrays and a `Result`, which has the user's structures."""

import jax
import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import flatten
from objpen_jax._src.capture.between import is_two_sided, signed
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.run.program import Program
from objpen_jax._src.run.result import Multipliers, Residuals, Result
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.status import Status


def flat_multipliers(
    functions: Functions, multipliers: Multipliers, limits: Array
) -> tuple[Array, Array]:
    """Of the rows, and of the bounds."""
    dtype, template = limits.dtype, functions.ineq_template
    if any(map(is_two_sided, jax.tree.leaves(template, is_two_sided))):
        multipliers = multipliers._replace(
            ineq=jax.tree.map(
                lambda node, given: node.unsigned(given, dtype) if is_two_sided(node) else given,
                template,
                multipliers.ineq,
                is_leaf=is_two_sided,
            )
        )
    ineq, eq, lower, upper = (flatten(part, dtype) for part in multipliers)
    return jnp.concatenate([ineq, eq]), jnp.stack([lower, upper])[: len(limits)]


def as_result(program: Program, solution: Solution) -> Result:
    functions = program.functions
    point, layout, count = solution.point, functions.layout, functions.row_counts[0]
    z = point.bound_multipliers
    lower, upper = z if len(z) else (jnp.zeros_like(point.x),) * 2
    rows = solution.history
    ineq = functions.row_layout(functions.ineq).restore(point.multipliers[:count])
    return Result(
        x=layout.restore(point.x),
        fun=point.value,
        success=solution.status == Status.SUCCESS,
        status=solution.status,
        multipliers=Multipliers(
            signed(ineq),
            functions.row_layout(functions.eq).restore(point.multipliers[count:]),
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
