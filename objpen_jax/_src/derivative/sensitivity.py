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
from objpen_jax._src.outer.certificate import Candidate
from objpen_jax._src.outer.driver import Solution
from objpen_jax._src.outer.status import Status
from objpen_jax._src.problem.box import Box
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
        leaves, tree = jax.tree.flatten(primals[:2])
        changes = {
            index: change
            for index, change in enumerate(jax.tree.leaves(tangents[:2]))
            if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
        }
        values = {index: jnp.asarray(leaves[index]) for index in changes}

        def inputs(values: dict[int, Array]) -> tuple[Parameters, Array]:
            return jax.tree.unflatten(
                tree, [values.get(index, leaf) for index, leaf in enumerate(leaves)]
            )

        # A failed solve may hold NaN anywhere, and 0·NaN is NaN, so it is cut off by
        # selection on the way in and on the way out.
        def kept(change: Array) -> Array:
            return jnp.where(success, change, jnp.zeros_like(change))

        if failure_derivative == "zero":
            values = jax.tree.map(lambda v: jnp.where(success, v, lax.stop_gradient(v)), values)
            changes = jax.tree.map(kept, changes)
        moved = _tangent(
            functions, linearisation, inputs, values, changes, solution, primals[3].tolerance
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
    inputs: Callable[[dict[int, Array]], tuple[Parameters, Array]],
    values: dict[int, Array],
    changes: dict[int, Array],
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

    parameters, limits = lax.stop_gradient(inputs(values))
    frozen = (parameters, limits), *lax.stop_gradient((point, solution.scales, tolerance))
    if linearisation is DenseLinearisation:
        active, sides, system = single_kernel.call(jax.jit(analyse), frozen)
    else:
        active, sides, system = analyse(frozen)
    box, free = Box(limits), ~Box.total(sides)
    multipliers = jnp.where(active, point.multipliers, 0)

    def lagrangian(x: Array, multipliers: Array, values: dict[int, Array]) -> tuple[Array, Array]:
        problem = functions.bind(*inputs(values))
        rows = problem.rows(x)
        return problem.objective(x) + dot(multipliers, rows), rows

    conditions = jax.grad(lagrangian, has_aux=True)

    def held_at(values: dict[int, Array]) -> Array:
        return box.total(jnp.where(sides, inputs(values)[1], 0))

    held = jax.jvp(held_at, (values,), (changes,))[1]
    by_solution = jax.linearize(lambda *both: conditions(*both, values), point.x, multipliers)[1]
    drift = jax.jvp(lambda values: conditions(point.x, multipliers, values), (values,), (changes,))[
        1
    ]
    if len(sides):
        drift = jax.tree.map(jnp.add, drift, by_solution(held, jnp.zeros_like(multipliers)))

    # One vector, because JAX cannot transpose a solve whose right side has a constant leaf.
    def join(pair: tuple[Array, Array]) -> Array:
        return jnp.concatenate([jnp.where(free, pair[0], 0), jnp.where(active, pair[1], 0)])

    def split(vector: Array) -> tuple[Array, Array]:
        return jnp.where(free, vector[: free.size], 0), jnp.where(active, vector[free.size :], 0)

    moved = lax.custom_linear_solve(
        lambda vector: join(by_solution(*split(vector))),
        -join(drift),
        lambda _, right: join(system.solve(split(right))),
        symmetric=True,
    )
    step, by_multipliers = split(moved)
    gradient = drift[0] + by_solution(step, by_multipliers)[0]

    # The optimal value needs no linear solve: it moves as the Lagrangian does.
    def optimum(values: dict[int, Array]) -> Array:
        pressure = box.push(jnp.where(sides, point.bound_multipliers, 0))
        return lagrangian(point.x, point.multipliers, values)[0] + dot(pressure, held_at(values))

    return {
        "x": step + held,
        "value": jax.jvp(optimum, (values,), (changes,))[1],
        "multipliers": by_multipliers,
        "bound_multipliers": jnp.where(sides, box.inward * gradient[None], 0),
    }
