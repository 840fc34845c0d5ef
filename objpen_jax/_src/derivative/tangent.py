"""The derivative of a solution, from the KKT conditions by the implicit function theorem.

With the active rows A, and with an active bound as one more row, a change in the parameters
moves the solution by

    [ H   Aᵀ ] [ dx ]     [ ∂(∇L)/∂p ]
    [ A  -S  ] [ dλ ] = - [ ∂c/∂p    ] dp.

S is zero, or with a relaxation κ it is κ/λ², and then every row counts as active. The solve is
transposable, and its matrix is written in terms of the differentiable solution itself, so reverse
mode and higher derivatives follow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.derivative import active_set
from objpen_jax._src.derivative.active_set import ActiveSet
from objpen_jax._src.derivative.drift import drift
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.linalg import exact
from objpen_jax._src.linalg.system import System
from objpen_jax._src.outer.driver import Solution
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import Stencil
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.xla import single_kernel

Triple = tuple[Array, Array, Array]


class Change(NamedTuple):
    """The tangents that are not known to be zero."""

    parameters: dict[int, Array]
    """By the number of the leaf."""
    limits: Array | None
    relaxation: Array | None


@jax.numpy_dtype_promotion("standard")
def tangent(
    functions: Functions,
    inner: InnerSolver,
    parameters: Parameters,
    limits: Array,
    relaxation: Array | None,
    change: Change,
    solution: Solution,
    failure_derivative: str,
) -> dict[str, Array]:
    """The change in each differentiable field of the solution's point."""
    point, x = solution.point, solution.point.x
    frozen = lax.stop_gradient((parameters, limits, relaxation, point, solution.scales))

    def analyse(frozen: tuple[Any, ...]) -> tuple[System, ActiveSet]:
        parameters, limits, relaxation, point, scales = frozen
        derivatives = inner.linearise(functions.bind(parameters, limits), point.x)
        system = derivatives.system(jnp.ones_like(point.value), point.multipliers, scales)
        return system, active_set.find(derivatives, system, point, scales, relaxation)

    if inner.factorises:
        system, found = single_kernel.call(jax.jit(analyse), frozen)
    else:
        system, found = analyse(frozen)
    problem, scales = functions.bind(parameters, frozen[1]), frozen[-1]
    box, active, sides = problem.box, found.rows, found.sides
    multipliers = jnp.where(active, point.multipliers, 0)
    stencil = Stencil(box, scales.variables, problem.rounding, moves_fixed=True)
    moved = drift(functions, parameters, change.parameters, x, multipliers, stencil)
    shift = (
        jnp.zeros_like(limits)
        if change.limits is None
        else jnp.where(sides, box.inward * change.limits, 0)
    )

    # Differentiating slack·λ = κ gives the softness κ/λ², and dκ/λ on the right.
    relaxed = jnp.asarray(False) if relaxation is None else relaxation > 0
    soft = relaxed & active & ~problem.is_equality, relaxed & box.present
    inverse_rows, inverse_walls = (
        jnp.where(flags, 1 / jnp.where(flags, values, 1), 0)
        for flags, values in zip(soft, (multipliers, point.bound_multipliers), strict=True)
    )
    level = jnp.zeros((), x.dtype) if relaxation is None else relaxation
    right = [moved.gradient, moved.rows, shift]
    if change.relaxation is not None:
        right[1:] = (
            moved.rows + change.relaxation * inverse_rows,
            shift + change.relaxation * inverse_walls,
        )

    own = problem.objective.curvature(x, jnp.ones((), x.dtype), stencil)
    bends, linear = problem.rows.curvature(x, multipliers, stencil), problem.rows.linearise(x)
    wall_softness = level * inverse_walls * inverse_walls

    def apply(step: Array, rows: Array, walls: Array) -> Triple:
        top = own(step) + bends(step) + linear.backward(rows) - box.push(walls)
        middle = linear.forward(step) - level * inverse_rows * inverse_rows * rows
        return top, middle, -box.inward * step[None] - wall_softness * walls

    # One vector, because JAX cannot transpose a solve whose right side has a constant leaf.
    def join(top: Array, rows: Array, walls: Array) -> Array:
        return jnp.concatenate(
            [top, jnp.where(active, rows, 0), jnp.where(sides, walls, 0).ravel()]
        )

    def split(vector: Array) -> Triple:
        top, rows, walls = lax.split(vector, [x.size, active.size, sides.size])
        return top, jnp.where(active, rows, 0), jnp.where(sides, walls.reshape(sides.shape), 0)

    def solve(_: Any, vector: Array) -> Array:
        answer = join(
            *_solve(
                apply, system, found, scales, box, lax.stop_gradient(wall_softness), split(vector)
            )
        )
        return jnp.where(found.settled, answer, 0 if failure_derivative == "zero" else jnp.nan)

    step, by_rows, by_walls = split(
        lax.custom_linear_solve(
            lambda vector: join(*apply(*split(vector))), -join(*right), solve, symmetric=True
        )
    )
    # The optimal value needs no linear solve: it moves as the Lagrangian does.
    value = jnp.sum(point.multipliers * moved.rows)
    if change.limits is not None:
        value += jnp.sum(point.bound_multipliers * box.inward * change.limits)
    if relaxation is not None:
        gradient = problem.objective.linearise(x).backward(jnp.ones((), x.dtype))
        value = jnp.where(relaxed, jnp.sum(jnp.where(relaxed, gradient, 0) * step), value)
    return {
        "x": step,
        "value": moved.value + value,
        "multipliers": by_rows,
        "bound_multipliers": by_walls,
    }


def _solve(
    apply: Any,
    system: System,
    found: ActiveSet,
    scales: Scales,
    box: Box,
    wall_softness: Array,
    right: Triple,
) -> Triple:
    """With the bounds' equations eliminated: a hard one holds its variable, a soft one bends it."""
    (top, rows, walls), (scale, unit, sizes) = right, scales
    soft, no_walls = wall_softness > 0, jnp.zeros_like(walls)
    rest, held = (top, rows), -box.push(jnp.where(soft, 0, walls))
    if len(walls):
        pushed = apply(held, jnp.zeros_like(rows), no_walls)
        rest = (
            top - pushed[0] - box.push(jnp.where(soft, walls / wall_softness, 0)),
            rows - pushed[1],
        )
    scaled = scale / unit * rest[0], rest[1] / sizes
    if system.factorises:
        work = jax.jit(lambda inputs: exact.solve(*inputs))
        step, change = single_kernel.call(work, (system, found.exact, found.factor, scaled))
    else:
        step, change = exact.solve(system, found.exact, found.factor, scaled)
    step, change = held + scale * step, change * unit / sizes
    if not len(walls):
        return step, change, no_walls
    bent = jnp.where(soft, (-box.inward * step[None] - walls) / wall_softness, 0)
    return (
        step,
        change,
        jnp.where(soft, bent, box.inward * (apply(step, change, no_walls)[0] - top)[None]),
    )
