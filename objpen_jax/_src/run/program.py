"""A call split into its static part, which keys the compiled solve, and its arrays."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from objpen_jax._src.capture import inputs, structure
from objpen_jax._src.capture.arguments import snapshot
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual.method import PrimalDual
from objpen_jax._src.problem.problem import Options, TimeLimit
from objpen_jax._src.problem.structure import Structure
from objpen_jax._src.report.notes import Notes
from objpen_jax._src.run.choice import choose_inner, read_method
from objpen_jax._src.run.result import Multipliers, Result, checkpoint_of
from objpen_jax._src.solve import checkpoint
from objpen_jax._src.solve.protocol import Method
from objpen_jax._src.solve.tolerances import default_tolerance
from objpen_jax._src.transforms import respelling
from objpen_jax._src.transforms.between import entry_layout
from objpen_jax._src.transforms.model import Model, as_fit, model_of


@dataclass(frozen=True)
class Program:
    model: Model
    method: Method
    inner: InnerSolver
    history: bool
    verbose: bool
    callback: Callable[..., Any] | None
    failure_derivative: str
    memory_size: int
    """Of the checkpoint's second vector."""
    functions_given: Functions = field(compare=False)
    """Of this call. Those of `model` are equal, but may have been written on other lines."""
    in_turn: bool = False
    """Whether `vmap` on a CPU must solve one member after another."""
    avoids_nan: bool = False
    """Whether the unused rows of the history hold zeros."""
    may_lift_more: bool = False
    """Whether `with_second` may find anything."""
    asked_inner: InnerSolver | None = None
    """Only if it forms no matrix. Which of the others suits a lifted problem is ours to choose."""
    second: "Program | None" = None
    """For the second of `attempts`."""

    @property
    def functions(self) -> Functions:
        """What the driver solves."""
        return self.model.functions

    @property
    def origin(self) -> Hashable:
        """What stays the same when only the computation inside the user's functions changes."""
        written = self.model.written
        how = self.method, type(self.inner), self.history
        return written.source, written.layout, written.row_counts, how

    @property
    def checkpoint_sizes(self) -> tuple[int, int]:
        core, memory = self.blank_checkpoint()
        return core.size, memory.size

    def blank_checkpoint(self) -> tuple[Any, Any]:
        return _blank_checkpoint(self.model, self.memory_size)


def _blank_checkpoint(model: Model, memory: int, leading: tuple[int, ...] = ()) -> tuple[Any, Any]:
    layout, rows = model.functions.layout, sum(model.functions.row_counts)
    return checkpoint.blank(layout.size, rows, layout.dtype, memory, leading, model.tuning_size)


class Earlier(NamedTuple):
    """The part of a `Result` that a warm start uses."""

    success: Any
    status: Any
    multipliers: Multipliers
    weights: Any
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
    lift: bool = True,
) -> tuple[Program, Arrays]:
    """Check the options of `op.minimize`. `leading` is the batch shape of `warm_start`."""
    if failure_derivative not in ("nan", "zero"):
        raise ValueError(f"failure_derivative must be 'nan' or 'zero', not {failure_derivative!r}.")
    asked_inner, (model, inner) = inner, choose_model(functions, parameters, inner, lift)
    layout, method = functions.layout, read_method(method, inner)
    tol = default_tolerance(functions.machine_eps) if tol is None else tol
    options = read_options(layout.dtype, method, inner, tol, max_steps, bracket)
    options = options._replace(relaxation=inputs.read_relaxation(relaxation, layout.dtype))
    if options.relaxation is not None and not isinstance(method, PrimalDual):
        raise ValueError(
            "relaxation is a barrier's, which only method='primal-dual' has on its constraints. "
            "Use that method, or omit relaxation."
        )
    notes = Notes(model.roughness, functions.given.renamed)
    options = options._replace(notes=np.int32(notes.code()))
    if time_limit is not None:
        options = options._replace(time_limit=TimeLimit(inputs.read_time_limit(time_limit)))
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}.")
    earlier = None if warm_start is None else _read_warm_start(warm_start, model, leading)
    # L-BFGS's pairs are saved only by a call that may well be cut short. A warm start's structure
    # is kept in any case, so that a result can be the carry of a loop.
    limited = any(each is not None for each in (max_steps, time_limit, callback))
    memory_size = inner.memory_size(model.functions.layout.size) if limited else 0
    if earlier is not None and earlier.checkpoint is not None:
        memory_size = earlier.checkpoint[1].shape[-1]
    program = Program(
        model=model,
        method=method,
        inner=inner,
        history=bool(history),
        verbose=bool(verbose),
        callback=callback,
        failure_derivative=failure_derivative,
        memory_size=memory_size,
        functions_given=functions,
        # `jax_debug_nans` would take the NaN in those rows for a fault.
        avoids_nan=bool(history) and jax.debug_nans.value,
        may_lift_more=bool(lift) and respelling.may_apply(functions),
        asked_inner=None if inner.factorises else asked_inner,
    )
    start, earlier = jax.tree.map(snapshot, (start, earlier))
    return program, Arrays(start, parameters, inputs.read_bounds(bounds, layout), options, earlier)


def with_second(program: Program, parameters: Parameters) -> Program:
    """With the program that lifts tables, sorting and eigenvalues too, if that lifts any."""
    if not program.may_lift_more:
        return program
    program, functions = replace(program, may_lift_more=False), program.functions_given
    model, inner = choose_model(functions, parameters, program.asked_inner, True, ties=True)
    if not model.lifting or model.lifted == program.model.lifted:
        return program
    return replace(program, second=replace(program, model=model, inner=inner, memory_size=0))


def choose_model(
    functions: Functions, parameters: Parameters, inner: Any, lift: Any, ties: bool = False
) -> tuple[Model, InnerSolver]:
    """States stand for a running sum only if that leaves the problem sparse."""
    if not isinstance(lift, bool | np.bool_):
        raise TypeError(f"lift must be True or False, not {lift!r}.")
    for sums in (True, False) if inner is None else (getattr(inner, "is_sparse", False),):
        model = model_of(functions, bool(lift), sums, ties)
        layout, rows = model.functions.layout, sum(model.functions.row_counts)
        find = functools.partial(structure_of, model, parameters)
        chosen = choose_inner(inner, layout.size, rows, layout.dtype, find)
        if chosen.is_sparse or "cumsum" not in model.lifted:
            break
    return (as_fit(model) if lift and chosen.is_dense else model), chosen


def structure_of(model: Model, parameters: Parameters) -> Structure | str:
    return structure.find(model.functions, parameters._replace(tuning=model.tuning_types))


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
        inputs.read_count(
            method.default_max_steps(inner) if max_steps is None else max_steps, "max_steps"
        ),
        inputs.read_bracket(bracket, dtype),
        None,
    )


def _read_warm_start(result: Result, model: Model, leading: tuple[int, ...]) -> Earlier:
    if not isinstance(result, Result):
        raise TypeError(
            f"warm_start must be an earlier Result, not {type(result).__name__}. "
            "To start from a point, pass it as x0."
        )
    functions, weights = model.written, getattr(result, "weights", None)
    if functions.kind == "worst" and weights is None:
        raise TypeError("warm_start must be an earlier result of op.minimax. Pass a point as x0.")
    wanted = (entry_layout(functions).size, functions.row_counts[1], *[functions.layout.size] * 2)
    members = int(np.prod(leading))
    found = tuple(sum(map(np.size, jax.tree.leaves(part))) / members for part in result.multipliers)
    if found != wanted or np.shape(result.success) != leading:
        raise ValueError(
            f"warm_start is for another problem: it has {found[0]:g} inequalities, {found[1]:g} "
            f"equalities, {found[2]:g} variables and batch shape {np.shape(result.success)}, where "
            f"this one has {wanted[0]}, {wanted[1]}, {wanted[2]} and {leading}. "
            "Pass a matching Result."
        )
    if functions.kind != "worst":
        weights = None
    elif (
        sum(map(np.size, jax.tree.leaves(weights)))
        != functions.row_layout(functions.objective).size
    ):
        raise ValueError("warm_start has another number of pieces than fs. Pass a matching Result.")
    saved, like = checkpoint_of(result), _blank_checkpoint(model, 0, leading)[0]
    if saved is not None and (saved[0].shape, saved[0].dtype) != (like.shape, like.dtype):
        saved = None
    return Earlier(result.success, result.status, result.multipliers, weights, saved)
