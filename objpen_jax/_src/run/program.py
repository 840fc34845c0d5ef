"""A call split into its static part, which keys the compiled solve, and its arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from objpen_jax._src.capture import inputs, structure
from objpen_jax._src.capture.arguments import snapshot
from objpen_jax._src.capture.between import is_two_sided
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual.method import PrimalDual
from objpen_jax._src.problem.problem import Options, TimeLimit
from objpen_jax._src.run.choice import choose_inner, read_method
from objpen_jax._src.run.result import Multipliers, Result, checkpoint_of
from objpen_jax._src.solve import checkpoint
from objpen_jax._src.solve.certificate import default_tolerance
from objpen_jax._src.solve.protocol import Method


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
        for node in jax.tree.leaves(functions.ineq_template, is_two_sided)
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
