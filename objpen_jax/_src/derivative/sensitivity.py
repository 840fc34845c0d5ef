"""The solve as a `custom_jvp`, with the derivative of a failure made plain."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture.functions import Parameters
from objpen_jax._src.derivative.parameters import parameter_derivative
from objpen_jax._src.derivative.tangent import Change, poisoned, tangent
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import Stencil
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.status import Status
from objpen_jax._src.transforms.model import Bound, Model
from objpen_jax._src.xla.shield import shielded


def implicit(
    run: Callable[[Any], Solution],
    model: Model,
    inner: InnerSolver,
    failure_derivative: str,
) -> Callable[[Parameters, Array, Any, Options], Solution]:
    """Make a solve differentiable in its parameters, its bounds and its relaxation.

    A `failure_derivative` of "deferred" is "nan", but for a failed solve, which gets zero: another
    attempt may take its place.
    """
    unsettled = "zero" if failure_derivative == "zero" else "nan"

    @jax.custom_jvp
    @solver_arithmetic()
    def solve(parameters: Parameters, limits: Array, start: Any, options: Options) -> Solution:
        return run((parameters, limits, start, options))

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
        solution = shielded(solve)(*primals)
        inputs = primals[0], primals[1], primals[3].relaxation
        change = Change(
            moving_leaves(tangents[0]),
            *(leaf if _moves(leaf) else None for leaf in (tangents[1], tangents[3].relaxation)),
        )
        success = solution.status == Status.SUCCESS
        # A failed solve may hold NaN anywhere, and 0·NaN is NaN, so it is cut off by
        # selection on the way in and on the way out.
        if failure_derivative != "nan":
            inputs = jax.tree.map(lambda leaf: frozen_unless(success, leaf), inputs)
            change = _kept(success, change)
        else:
            # On the way in too, or in reverse mode an inactive row would mask the NaN.
            change = jax.tree.map(lambda leaf: poisoned(leaf, success), change)
        moved = _moved(model, inner, inputs, change, solution, unsettled)
        if failure_derivative != "nan":
            moved = _kept(success, moved)
        else:
            moved = jax.tree.map(lambda leaf: poisoned(leaf, success), moved)
        zeros = jax.tree.map(_zero_tangent, solution)
        point, lifted = zeros.point._replace(**moved), zeros.lifted
        if lifted is None:
            return solution, zeros._replace(point=point)
        own = Bound(model, *primals[:2]).cut(point)
        return solution, zeros._replace(point=own, lifted=lifted._replace(point=point))

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


def _moved(
    model: Model,
    inner: InnerSolver,
    inputs: tuple[Parameters, Array, Array | None],
    change: Change,
    solution: Solution,
    failure_derivative: str,
) -> dict[str, Array]:
    """The tangent of the lifted solution, if there is one."""
    if solution.lifted is None:
        return tangent(model.functions, inner, *inputs, change, *solution[:2], failure_derivative)
    (parameters, limits, relaxation), (point, scales, tuning) = inputs, solution.lifted
    tuning = lax.stop_gradient(tuning)
    lifted = parameters._replace(tuning=tuning), model.limits(limits, tuning), relaxation
    if change.limits is not None:
        widths = zip(lifted[1].shape, limits.shape, strict=True)
        change = change._replace(
            limits=jnp.pad(change.limits, [(0, new - old) for new, old in widths])
        )
    task = Bound(model, *lax.stop_gradient((parameters, limits)))
    is_valid = task.has_derivative(tuning, lax.stop_gradient(point.x))
    moved = tangent(
        model.functions, inner, *lifted, change, point, scales, failure_derivative, is_valid
    )
    if relaxation is not None:
        # A relaxed solution lies inside its kinks, so the user's f is not the lifted one.
        x, own = solution.point.x, model.written.differentiated(0, parameters)
        stencil = Stencil(Box(limits), solution.scales.variables, model.written.machine_eps, True)
        none = 0 * solution.point.multipliers
        value = parameter_derivative(
            model.written, parameters, change.parameters, x, none, stencil
        ).value
        value += jnp.sum(own.linearise(x).backward(jnp.ones((), x.dtype)) * moved["x"][: x.size])
        moved["value"] = jnp.where(relaxation > 0, value, moved["value"])
    return moved


def moving_leaves(tangents: Any) -> dict[int, Array]:
    """Those that are not known to be zero, by their numbers."""
    return {at: leaf for at, leaf in enumerate(jax.tree.leaves(tangents)) if _moves(leaf)}


def _moves(change: Any) -> bool:
    return (
        change is not None
        and not isinstance(change, SymbolicZero)
        and change.dtype != jax.dtypes.float0
    )


def _kept(success: Array, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(success, leaf, jnp.zeros_like(leaf)), tree)


def frozen_unless(success: Array, value: Array) -> Array:
    inexact = jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)
    return jnp.where(success, value, lax.stop_gradient(value)) if inexact else value


@jax.custom_jvp
def nan_derivative_unless(success: Array, value: Array) -> Array:
    """`value`, with a NaN derivative in the members that did not succeed."""
    return value


nan_derivative_unless.defjvps(None, lambda change, _, success, value: poisoned(change, success))


@jax.custom_jvp
def nan_slope_unless(success: Array, inputs: Any) -> Array:
    """Zero, whose derivative in the `inputs` is zero after a success, and otherwise NaN."""
    return jnp.zeros(())


@functools.partial(nan_slope_unless.defjvp, symbolic_zeros=True)
def _nan_slope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    zero, changes = nan_slope_unless(*primals), moving_leaves(tangents[1]).values()
    change: Any = 0 * sum(jnp.sum(leaf).real.astype(zero.dtype) for leaf in changes)
    return zero, poisoned(change, primals[0]) if changes else zero


def _zero_tangent(value: Array) -> Any:
    floating = jnp.issubdtype(value.dtype, jnp.floating)
    return jnp.zeros_like(value) if floating else np.zeros(value.shape, jax.dtypes.float0)
