"""A call split into its static part, which keys the compiled solve, and its arrays."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.api.choice import choose_inner, read_method
from objpen_jax._src.api.result import Multipliers, Residuals, Result
from objpen_jax._src.base.arrays import flatten, is_traced
from objpen_jax._src.capture import cache, inputs, structure
from objpen_jax._src.capture.arguments import snapshot
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.derivative import sensitivity
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.newton.solvers import Newton, StructuredNewton
from objpen_jax._src.primal_dual.method import PrimalDual
from objpen_jax._src.problem.problem import Options, WarmStart
from objpen_jax._src.solve import driver
from objpen_jax._src.solve.certificate import default_tolerance
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.protocol import Method
from objpen_jax._src.solve.status import Status
from objpen_jax._src.xla import effort, single_kernel


@dataclass(frozen=True)
class Program:
    functions: Functions
    inner: InnerSolver
    history: bool
    verbose: bool
    failure_derivative: str
    method: Method
    in_turn: bool = False
    """Whether `vmap` on a CPU must solve one member after another."""
    avoids_nan: bool = False
    """Whether the unused rows of the history hold zeros."""


class Earlier(NamedTuple):
    """The part of a `Result` that a warm start uses."""

    success: Array
    multipliers: Multipliers


class Arrays(NamedTuple):
    start: Any
    parameters: Parameters
    limits: Array
    options: Options
    earlier: Earlier | None


def prepare(
    functions: Functions,
    parameters: Parameters,
    start: Any,
    leading: tuple[int, ...] = (),
    /,
    *,
    bounds: Any = None,
    method: Any = "primal-dual",
    inner: Any = None,
    bracket: Any = None,
    warm_start: Result | None = None,
    relaxation: Any = 0.0,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    verbose: bool = False,
    failure_derivative: str = "nan",
) -> tuple[Program, Arrays]:
    """Check the options of `op.minimize`. `leading` is the batch shape of `warm_start`."""
    if failure_derivative not in ("nan", "zero"):
        raise ValueError(f"failure_derivative must be 'nan' or 'zero', not {failure_derivative!r}.")
    layout, method = functions.layout, read_method(method)
    inner = choose_inner(
        inner,
        layout.size,
        sum(functions.row_counts),
        layout.dtype,
        lambda: structure.find(functions, parameters),
    )
    tol = default_tolerance(functions.machine_eps) if tol is None else tol
    options = read_options(layout.dtype, method, inner, tol, max_steps, bracket)
    options = options._replace(relaxation=inputs.read_relaxation(relaxation, layout.dtype))
    if options.relaxation is not None and not isinstance(method, PrimalDual):
        raise ValueError(
            "relaxation is a barrier's, which only method='primal-dual' has on its constraints. "
            "Use that method, or omit relaxation."
        )
    earlier = None if warm_start is None else _read_warm_start(warm_start, functions, leading)
    # `jax_debug_nans` would take the NaN in those rows for a fault.
    avoids_nan = bool(history) and jax.debug_nans.value
    program = Program(
        functions,
        inner,
        bool(history),
        bool(verbose),
        failure_derivative,
        method,
        avoids_nan=avoids_nan,
    )
    start, earlier = jax.tree.map(snapshot, (start, earlier))
    return program, Arrays(start, parameters, inputs.read_bounds(bounds, layout), options, earlier)


def read_options(
    dtype: np.dtype,
    method: Method,
    inner: InnerSolver,
    tol: Any,
    max_steps: Any,
    bracket: Any = None,
) -> Options:
    return Options(
        inputs.read_tolerance(tol, dtype),
        inputs.read_max_steps(method.default_max_steps(inner) if max_steps is None else max_steps),
        inputs.read_bracket(bracket, dtype),
        None,
    )


def _read_warm_start(result: Result, functions: Functions, leading: tuple[int, ...]) -> Earlier:
    if not isinstance(result, Result):
        raise TypeError(
            f"warm_start must be an earlier Result, not {type(result).__name__}. "
            "To start from a point, pass it as x0."
        )
    wanted = (*functions.row_counts, functions.layout.size, functions.layout.size)
    members = int(np.prod(leading))
    found = tuple(sum(map(np.size, jax.tree.leaves(part))) / members for part in result.multipliers)
    if found != wanted or np.shape(result.success) != leading:
        raise ValueError(
            f"warm_start is for another problem: it has {found[0]:g} inequalities, {found[1]:g} "
            f"equalities, {found[2]:g} variables and batch shape {np.shape(result.success)}, where "
            f"this one has {wanted[0]}, {wanted[1]}, {wanted[2]} and {leading}. "
            "Pass a matching Result."
        )
    return Earlier(result.success, result.multipliers)


def solve(program: Program, arrays: Arrays) -> Result:
    functions = program.functions
    jaxprs = [part.jaxpr for part in functions.parts if part.jaxpr is not None]
    plain = isinstance(program.inner, Newton) and not is_traced(arrays)
    quick = plain and effort.low_effort_pays(jaxprs, functions.layout.size)
    return compiled(_solve, program, compiler_options=effort.LOW_EFFORT if quick else None)(arrays)


def compiled(function: Callable[..., Any], program: Program, *static: Any, **options: Any) -> Any:
    """`function(program, *static, ...)`, jitted and cached."""
    functions = program.functions
    shapes = functions.layout, functions.row_counts
    origin = (
        function,
        functions.source,
        shapes,
        (program.method, type(program.inner), program.history),
        static,
    )
    return cache.jitted(
        function, program, *static, origin=origin, volatile=functions.volatile, **options
    )


def _solve(program: Program, arrays: Arrays) -> Result:
    functions, dtype = program.functions, program.functions.layout.dtype
    options = arrays.options
    if arrays.earlier is not None:
        options = options._replace(warm_start=_flat_warm_start(arrays.earlier, arrays.limits))
    start, frozen = lax.stop_gradient((flatten(arrays.start, dtype), options))
    options = frozen._replace(relaxation=options.relaxation)

    def run(flat: tuple[Parameters, Array, Array, Options]) -> Solution:
        problem = functions.bind(*flat[:2])
        return driver.run(
            problem, program.method, program.inner, *flat[2:], program.history, program.verbose
        )

    # On a CPU the sparse factorisation is one native loop, which cannot run in lockstep.
    in_turn = program.in_turn or isinstance(program.inner, StructuredNewton)
    differentiable = sensitivity.implicit(
        functools.partial(single_kernel.call, jax.jit(run), in_turn=in_turn),
        functions,
        program.inner,
        program.failure_derivative,
    )
    solution = differentiable(arrays.parameters, arrays.limits, start, options)
    if program.avoids_nan:
        filled = jax.tree.map(lambda rows: jnp.where(jnp.isnan(rows), 0, rows), solution.history)
        solution = solution._replace(history=filled)
    return as_result(program, solution)


def _flat_warm_start(earlier: Earlier, limits: Array) -> WarmStart:
    ineq, eq, lower, upper = (flatten(part, limits.dtype) for part in earlier.multipliers)
    rows, z = jnp.concatenate([ineq, eq]), jnp.stack([lower, upper])[: len(limits)]
    return WarmStart(jnp.asarray(earlier.success, bool), rows, z)


def as_result(program: Program, solution: Solution) -> Result:
    functions = program.functions
    point, layout, count = solution.point, functions.layout, functions.row_counts[0]
    z = point.bound_multipliers
    lower, upper = z if len(z) else (jnp.zeros_like(point.x),) * 2
    history = solution.history
    return Result(
        x=layout.restore(point.x),
        fun=point.value,
        success=solution.status == Status.SUCCESS,
        status=solution.status,
        multipliers=Multipliers(
            functions.row_layout(functions.ineq).restore(point.multipliers[:count]),
            functions.row_layout(functions.eq).restore(point.multipliers[count:]),
            layout.restore(lower),
            layout.restore(upper),
        ),
        residuals=Residuals(point.stationarity, point.feasibility, point.complementarity),
        bracket=solution.bracket,
        levels=solution.levels,
        steps=solution.steps,
        history=history and history._replace(x=jax.vmap(layout.restore)(history.x)),
        _culprits=solution.culprits,
        _method=jnp.full_like(solution.status, program.method.code),
    )
