"""The derivative of a solution, from the KKT conditions by the implicit function theorem.

With the active rows A and the variables held at bounds kept as they are, a change in the
parameters moves the solution by

    [ H  Aᵀ ] [ dx ]     [ ∂(∇L)/∂p ]
    [ A  0  ] [ dλ ] = - [ ∂c/∂p    ] dp.

The rule is a `custom_jvp` over a transposable linear solve, in terms of the differentiable
solution itself, so reverse mode and higher derivatives follow from it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from objpen_jax._src.base.arrays import dot
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.derivative import kkt_system
from objpen_jax._src.derivative.drift import drift
from objpen_jax._src.outer.certificate import Candidate
from objpen_jax._src.outer.driver import Solution
from objpen_jax._src.outer.status import Status
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import Stencil
from objpen_jax._src.problem.linearisation import DenseLinearisation, Linearisation
from objpen_jax._src.problem.problem import Settings
from objpen_jax._src.problem.scaling import Scales
from objpen_jax._src.xla import single_kernel

# A weakly active constraint ends with a multiplier and a slack of about one size, when both
# are scaled. To count as active the multiplier must be clearly the larger.
_CLEARLY = 100


def implicit(
    run: Callable[[Any], Solution],
    functions: Functions,
    linearisation: type[Linearisation],
    failure_derivative: str,
) -> Callable[[Parameters, Array, Array, Settings], Solution]:
    """Make a solve differentiable in its parameters and bounds."""

    @jax.custom_jvp
    def solve(parameters: Parameters, limits: Array, start: Array, settings: Settings) -> Solution:
        return run((parameters, limits, start, settings))

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
        solution = _shielded(solve)(*primals)
        success = solution.status == Status.SUCCESS
        inputs = primals[:2]
        changes = {
            index: change
            for index, change in enumerate(jax.tree.leaves(tangents[0]))
            if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
        }
        shift = None if isinstance(tangents[1], SymbolicZero) else tangents[1]

        # A failed solve may hold NaN anywhere, and 0·NaN is NaN, so it is cut off by
        # selection on the way in and on the way out.
        def kept(change: Array) -> Array:
            return jnp.where(success, change, jnp.zeros_like(change))

        if failure_derivative == "zero":
            inputs = jax.tree.map(lambda leaf: _frozen_unless(success, leaf), inputs)
            changes, shift = jax.tree.map(kept, (changes, shift))
        moved = _tangent(
            functions, linearisation, *inputs, changes, shift, solution, primals[3].tolerance
        )
        if failure_derivative == "zero":
            moved = jax.tree.map(kept, moved)
        else:
            moved = jax.tree.map(lambda change: _poisoned(change, success), moved)
        zeros = jax.tree.map(_zero_tangent, solution)
        return solution, zeros._replace(point=zeros.point._replace(**moved))

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


def _shielded(solve: Callable[..., Solution]) -> Callable[..., Solution]:
    """Keep the solve's derivative rule for a second derivative through `lax.scan`.

    Before 0.12, JAX drops a `custom_jvp` when it hoists constants out of a differentiated
    scan, and would then differentiate the iterations. It does not look inside a checkpoint.
    The first derivative uses up one, so there are two. Neither recomputes anything.
    """
    if jax.__version_info__ >= (0, 12):
        return solve
    policy = jax.checkpoint_policies.everything_saveable
    return jax.checkpoint(jax.checkpoint(solve, policy=policy), policy=policy)


def _frozen_unless(success: Array, value: Array) -> Array:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.where(success, value, lax.stop_gradient(value)) if inexact else value


def _poisoned(change: Array, success: Array) -> Array:
    poison = jnp.where(success, 1, jnp.nan).astype(change.dtype)
    return jnp.expand_dims(poison, range(success.ndim, change.ndim)) * change


@jax.custom_jvp
def nan_derivative_unless(success: Array, value: Array) -> Array:
    """`value`, with a NaN derivative in the members that did not succeed."""
    return value


nan_derivative_unless.defjvps(None, lambda change, _, success, value: _poisoned(change, success))


def _zero_tangent(value: Array) -> Any:
    floating = jnp.issubdtype(value.dtype, jnp.floating)
    return jnp.zeros_like(value) if floating else np.zeros(value.shape, jax.dtypes.float0)


def _active_set(
    derivatives: Linearisation, point: Candidate, scales: Scales, tolerance: Array
) -> tuple[Array, Array]:
    """The rows and the sides of the box that are strongly active."""
    problem, box = derivatives.problem, derivatives.problem.box

    def presses(multiplier: Array, slack: Array, size: Array, felt: Array) -> Array:
        return multiplier * size / felt > _CLEARLY * jnp.maximum(slack / size, tolerance / 100)

    rows = presses(point.multipliers, jnp.abs(derivatives.rows), scales.rows, scales.objective)
    walls, size = point.bound_multipliers, scales.variables[None]
    sides = box.present & presses(walls, box.distance(point.x), size, scales.objective)
    # A fixed variable follows the bound that presses on it.
    pressing = jnp.stack([walls[:1] >= walls[1:], walls[:1] < walls[1:]]).reshape(walls.shape)
    return problem.is_equality | rows, jnp.where(box.fixed[None], pressing, sides)


@jax.numpy_dtype_promotion("standard")
def _tangent(
    functions: Functions,
    linearisation: type[Linearisation],
    parameters: Parameters,
    limits: Array,
    changes: dict[int, Array],
    shift: Array | None,
    solution: Solution,
    tolerance: Array,
) -> dict[str, Array]:
    """The change in each differentiable field of the point that `changes` in `values` cause."""
    point = solution.point

    def analyse(frozen: tuple[Any, ...]) -> tuple[Array, Array, kkt_system.System]:
        given, point, scales, tolerance = frozen
        derivatives = linearisation(functions.bind(*given), point.x)
        active, sides = _active_set(derivatives, point, scales, tolerance)
        multipliers, free = jnp.where(active, point.multipliers, 0), ~Box.total(sides)
        return active, sides, kkt_system.prepare(derivatives, multipliers, scales, free, active)

    frozen = lax.stop_gradient(((parameters, limits), point, solution.scales, tolerance))
    if linearisation is DenseLinearisation:
        active, sides, system = single_kernel.call(jax.jit(analyse), frozen)
    else:
        active, sides, system = analyse(frozen)
    problem = functions.bind(parameters, lax.stop_gradient(limits))
    box, free, x = problem.box, ~Box.total(sides), point.x
    multipliers = jnp.where(active, point.multipliers, 0)
    scale = lax.stop_gradient(solution.scales.variables)
    stencil = Stencil(box, scale, problem.rounding, moves_fixed=True)
    moved = drift(functions, parameters, changes, x, multipliers, stencil)
    shift = jnp.zeros_like(limits) if shift is None else jnp.where(sides, box.inward * shift, 0)
    own = problem.objective.curvature(x, jnp.ones((), x.dtype), stencil)
    bends, linear = problem.rows.curvature(x, multipliers, stencil), problem.rows.linearise(x)

    # One vector, because JAX cannot transpose a solve whose right side has a constant leaf.
    def join(top: Array, rows: Array, walls: Array) -> Array:
        return jnp.concatenate(
            [top, jnp.where(active, rows, 0), jnp.where(sides, walls, 0).ravel()]
        )

    def split(vector: Array) -> tuple[Array, Array, Array]:
        top, rows, walls = lax.split(vector, [x.size, active.size, sides.size])
        return top, jnp.where(active, rows, 0), jnp.where(sides, walls.reshape(sides.shape), 0)

    def apply(step: Array, rows: Array, walls: Array) -> tuple[Array, Array, Array]:
        top = own(step) + bends(step) + linear.backward(rows) - box.push(walls)
        return top, linear.forward(step), -box.inward * step[None]

    def solve(_: Any, right: Array) -> Array:
        top, rows, walls = split(right)
        held, no_rows = -box.push(walls), jnp.zeros_like(rows)
        pushed = apply(held, no_rows, 0 * walls) if len(sides) else (0, 0)
        rest = jnp.where(free, top - pushed[0], 0), jnp.where(active, rows - pushed[1], 0)
        step, rows = system.solve(rest)
        step = jnp.where(free, step, held)
        rows = jnp.where(active, rows, 0)
        return join(step, rows, box.inward * (apply(step, rows, 0 * walls)[0] - top)[None])

    step, by_multipliers, by_walls = split(
        lax.custom_linear_solve(
            lambda vector: join(*apply(*split(vector))),
            -join(moved.gradient, moved.rows, shift),
            solve,
            symmetric=True,
        )
    )
    # The optimal value needs no linear solve: it moves as the Lagrangian does.
    value = moved.value + dot(point.multipliers, moved.rows) + dot(point.bound_multipliers, shift)
    return {"x": step, "value": value, "multipliers": by_multipliers, "bound_multipliers": by_walls}
