"""Between the solver's flat arrays and a `Result`, which has the user's structures."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import flatten, gather
from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture.between import rows_of_entries
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.derivative.constraint_values import constraint_values
from objpen_jax._src.problem.problem import Options, WarmStart
from objpen_jax._src.report.diagnosis import Diagnosis, diagnose
from objpen_jax._src.run.program import Arrays, Program
from objpen_jax._src.run.result import (
    Constraints,
    MinimaxResult,
    Multipliers,
    Residuals,
    Result,
    fields_of,
)
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.status import Status
from objpen_jax._src.transforms.between import entry_layout
from objpen_jax._src.transforms.protocol import Data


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


def _constraints(
    functions: Functions, parameters: Parameters, limits: Array, solution: Solution
) -> tuple[Array, Diagnosis]:
    """The value of each constraint as users count them, and how it stands."""
    x, is_valid = solution.point.x, solution.status != Status.INVALID_INPUT
    frozen = lax.stop_gradient((parameters, x, limits))
    # An invalid start may lie outside the bounds, where no function may be evaluated.
    usable = Data(frozen[0], frozen[2], x).usable(frozen[1])
    x, success = jnp.where(is_valid, x, usable), solution.status == Status.SUCCESS
    values = rows = constraint_values(functions.as_shown, parameters, limits, x, success)
    if functions.entries is not None:
        rows = functions.rows(frozen[0], lax.stop_gradient(x))
    solution, rows = lax.stop_gradient((solution, jnp.where(is_valid, rows, jnp.nan)))
    found = diagnose(
        functions.machine_eps, solution, rows, jnp.asarray(functions.equalities), frozen[2]
    )
    if functions.entries is not None:
        found = _by_entry(functions, found)
    return jnp.where(is_valid, values, jnp.nan), found


def _by_entry(functions: Functions, by_row: Diagnosis) -> Diagnosis:
    """An entry of a `between` has up to two rows."""
    places, count = rows_of_entries(functions.ineq_template), functions.row_counts[0]

    def joined(numbers: Array, join: Callable[[Array, Array], Array]) -> Array:
        padded = jnp.pad(numbers[:count], (1, 0))
        return jnp.concatenate([join(*gather(padded, places + 1)), numbers[count:]])

    return Diagnosis(joined(by_row.violations, jnp.maximum), joined(by_row.flags, jnp.bitwise_or))


@solver_arithmetic()
def as_result(
    program: Program, parameters: Parameters, limits: Array, solution: Solution
) -> Result:
    functions, point, rows = program.model.written, solution.point, solution.history
    if program.avoids_nan:
        rows = jax.tree.map(lambda column: jnp.where(jnp.isnan(column), 0, column), rows)
    layout, ineq, z = functions.layout, entry_layout(functions), point.bound_multipliers
    lower, upper = z if len(z) else (jnp.zeros_like(point.x),) * 2
    multipliers, weights = program.model.lower((solution.lifted or solution).point.multipliers)
    values, diagnosis = _constraints(functions, parameters, limits, solution)
    eq = functions.row_layout(functions.eq)
    result = Result(
        x=layout.restore(point.x),
        fun=point.value,
        success=solution.status == Status.SUCCESS,
        status=solution.status,
        multipliers=Multipliers(
            ineq.restore(multipliers),
            eq.restore(multipliers[ineq.size :]),
            layout.restore(lower),
            layout.restore(upper),
        ),
        residuals=Residuals(point.stationarity, point.feasibility, point.complementarity),
        bracket=solution.bracket,
        levels=solution.levels,
        steps=solution.steps,
        history=rows and rows._replace(x=jax.vmap(layout.restore)(rows.x)),
        constraints=Constraints(ineq.restore(values), eq.restore(values[ineq.size :])),
        _diagnosis=diagnosis,
        _culprits=solution.culprits.bits,
        _method=jnp.full_like(solution.status, program.method.code),
        _checkpoint=solution.checkpoint,
    )
    if weights is None:
        return result
    pieces = functions.row_layout(functions.objective)
    return MinimaxResult(**fields_of(result), weights=pieces.restore(weights))
