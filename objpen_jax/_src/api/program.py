"""A call split into its static part, which keys the compiled solve, and its arrays."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.api import slices
from objpen_jax._src.api.callback import on_host, wants_to_stop
from objpen_jax._src.api.choice import choose_inner, read_method
from objpen_jax._src.api.result import Multipliers, Residuals, Result, checkpoint_of
from objpen_jax._src.base.arrays import flatten, is_traced
from objpen_jax._src.capture import cache, inputs, structure
from objpen_jax._src.capture.arguments import snapshot
from objpen_jax._src.capture.between import is_two_sided
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.derivative import sensitivity
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.newton.solvers import Newton, StructuredNewton
from objpen_jax._src.primal_dual.method import PrimalDual
from objpen_jax._src.problem.problem import Options, Pause, Resume, TimeLimit, WarmStart
from objpen_jax._src.solve import checkpoint, driver
from objpen_jax._src.solve.certificate import default_tolerance
from objpen_jax._src.solve.checkpoint import Marks
from objpen_jax._src.solve.driver import Reports, Solution
from objpen_jax._src.solve.history import History, blank
from objpen_jax._src.solve.protocol import Method
from objpen_jax._src.solve.status import Status
from objpen_jax._src.xla import effort, single_kernel

# A small solve of up to this many steps is over before anyone could press Ctrl-C.
_FEW_STEPS = 10_000


@dataclass(frozen=True)
class Program:
    functions: Functions
    method: Method
    inner: InnerSolver
    history: bool
    verbose: bool
    callback: Callable[..., Any] | None
    failure_derivative: str
    memory_size: int
    """Of the checkpoint's second vector."""
    in_turn: bool = False
    """Whether `vmap` on a CPU must solve one member after another."""
    avoids_nan: bool = False
    """Whether the unused rows of the history hold zeros."""

    def blank_checkpoint(self) -> tuple[Any, Any]:
        layout, rows = self.functions.layout, sum(self.functions.row_counts)
        return checkpoint.blank(layout.size, rows, layout.dtype, self.memory_size)


class Earlier(NamedTuple):
    """The part of a `Result` that a warm start uses."""

    success: Array
    status: Array
    multipliers: Multipliers
    checkpoint: tuple[Array, Array] | None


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
    time_limit: Any = None,
    callback: Callable[..., Any] | None = None,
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
    if time_limit is not None:
        options = options._replace(time_limit=TimeLimit(inputs.read_time_limit(time_limit)))
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}.")
    earlier = None if warm_start is None else _read_warm_start(warm_start, functions, leading)
    # L-BFGS's pairs are saved only by a call that may well be cut short. A warm start's structure
    # is kept in any case, so that a result can be the carry of a loop.
    limited = any(each is not None for each in (max_steps, time_limit, callback))
    memory_size = inner.memory_size(layout.size) if limited else 0
    if earlier is not None and earlier.checkpoint is not None:
        memory_size = earlier.checkpoint[1].shape[-1]
    program = Program(
        functions=functions,
        method=method,
        inner=inner,
        history=bool(history),
        verbose=bool(verbose),
        callback=callback,
        failure_derivative=failure_derivative,
        memory_size=memory_size,
        # `jax_debug_nans` would take the NaN in those rows for a fault.
        avoids_nan=bool(history) and jax.debug_nans.value,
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
    inequalities = sum(
        node.sides.layout.size if is_two_sided(node) else node.size
        for node in jax.tree.leaves(_ineq_template(functions), is_two_sided)
    )
    wanted = (inequalities, functions.row_counts[1], functions.layout.size, functions.layout.size)
    members = int(np.prod(leading))
    found = tuple(sum(map(np.size, jax.tree.leaves(part))) / members for part in result.multipliers)
    if found != wanted or np.shape(result.success) != leading:
        raise ValueError(
            f"warm_start is for another problem: it has {found[0]:g} inequalities, {found[1]:g} "
            f"equalities, {found[2]:g} variables and batch shape {np.shape(result.success)}, where "
            f"this one has {wanted[0]}, {wanted[1]}, {wanted[2]} and {leading}. "
            "Pass a matching Result."
        )
    saved, layout = checkpoint_of(result), functions.layout
    like = checkpoint.blank(layout.size, sum(functions.row_counts), layout.dtype, leading=leading)[
        0
    ]
    if saved is not None and (saved[0].shape, saved[0].dtype) != (like.shape, like.dtype):
        saved = None
    return Earlier(result.success, result.status, result.multipliers, saved)


def _ineq_template(functions: Functions) -> Any:
    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in functions.ineq.output_shapes)
    return functions.ineq.output_tree.unflatten(shapes)


def is_eager(arrays: Any) -> bool:
    """Whether the call is from plain Python, with no transformation around it.

    Several processes do not count, for each would cut the work into slices of its own.
    """
    return not is_traced(arrays) and not effort.is_staged() and jax.process_count() == 1


def solve(program: Program, arrays: Arrays) -> Result:
    functions = program.functions
    if not is_eager(arrays):
        return compiled(_solve, program)(arrays)[0]
    quick = isinstance(program.inner, Newton) and effort.low_effort_pays(
        functions.jaxprs, functions.layout.size
    )
    options = {"compiler_options": effort.LOW_EFFORT if quick else None}
    watched = program.callback is not None or arrays.options.time_limit is not None
    if quick and not watched and arrays.options.max_steps <= _FEW_STEPS:
        return compiled(_solve, program, **options)(arrays)[0]
    return _in_slices(program, arrays, options)


def _in_slices(program: Program, arrays: Arrays, options: dict[str, Any]) -> Result:
    """Each slice resumes from the checkpoint of the one before."""
    layout, limit, callback = program.functions.layout, arrays.options.time_limit, program.callback
    whole = dataclasses.replace(
        program, callback=None, memory_size=program.inner.memory_size(layout.size)
    )
    advance, saved = compiled(_solve, whole, **options), whole.blank_checkpoint()
    if arrays.earlier is not None and (given := arrays.earlier.checkpoint) is not None:
        saved = given[0], given[1] if given[1].shape == saved[1].shape else saved[1]
        arrays = arrays._replace(earlier=arrays.earlier._replace(checkpoint=None))
    kept = blank(np.zeros(layout.size, layout.dtype), np) if program.history else None
    for number, count in enumerate(slices.sizes(limit and float(limit.seconds))):
        pause = Pause(np.int32(count), np.bool_(callback is not None), kept)
        resume = Resume(saved, np.bool_(number > 0))
        sliced = arrays.options._replace(time_limit=None, resume=resume, pause=pause)
        result, kept, (level, row) = advance(arrays._replace(options=sliced))
        saved, stop = checkpoint_of(result), int(result.status) != Status.STOPPED
        if callback is not None and level:
            stop |= wants_to_stop(callback, layout, level, row.f, row.violation, row.x)
        if stop:
            break
    if saved[1].size != program.memory_size:
        saved = saved[0], jax.device_put(program.blank_checkpoint()[1])
    return dataclasses.replace(result, _checkpoint=saved)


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


def _solve(program: Program, arrays: Arrays) -> tuple[Result, History | None, Any]:
    """Also what a further slice needs: the flat history, and the level that has just ended."""
    functions, dtype = program.functions, program.functions.layout.dtype
    options, earlier = arrays.options, arrays.earlier
    if earlier is not None:
        unfinished = (earlier.status == Status.MAX_STEPS) | (earlier.status == Status.STOPPED)
        flat = flat_multipliers(functions, earlier.multipliers, arrays.limits)
        options = options._replace(
            warm_start=WarmStart(jnp.asarray(earlier.success, bool) | unfinished, *flat)
        )
        if earlier.checkpoint is not None:
            options = options._replace(resume=Resume(earlier.checkpoint, jnp.asarray(False)))
    start, frozen = lax.stop_gradient((flatten(arrays.start, dtype), options))
    options = frozen._replace(relaxation=options.relaxation)
    reports = Reports(
        history=program.history,
        verbose=program.verbose,
        callback=program.callback and on_host(program.callback, functions.layout),
        checkpoint=tuple(part.size for part in program.blank_checkpoint()),
    )

    def run(flat: tuple[Parameters, Array, Array, Options]) -> Solution:
        parameters, limits, start, options = flat
        data = parameters, limits, options.relaxation
        marks = Marks(checkpoint.checksum(data, dtype), checkpoint.checksum(start, dtype))
        problem = functions.bind(parameters, limits, exact=False)
        return driver.run(problem, program.method, program.inner, start, options, reports, marks)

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
    return as_result(program, solution), options.pause and solution.history, solution.extra


def flat_multipliers(
    functions: Functions, multipliers: Multipliers, limits: Array
) -> tuple[Array, Array]:
    """Of the rows, and of the bounds."""
    dtype, template = limits.dtype, _ineq_template(functions)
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
            jax.tree.map(
                lambda node: node.signed() if is_two_sided(node) else node,
                ineq,
                is_leaf=is_two_sided,
            ),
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
