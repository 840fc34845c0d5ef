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

from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.derivative import active_set, flatness
from objpen_jax._src.derivative.active_set import ActiveSet
from objpen_jax._src.derivative.parameters import parameter_derivative
from objpen_jax._src.linalg import exact
from objpen_jax._src.linalg.system import System
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import Stencil
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.xla import single_kernel

Triple = tuple[Array, Array, Array]


class Change(NamedTuple):
    """The tangents that are not known to be zero."""

    parameters: dict[int, Array]
    """By the number of the leaf."""
    limits: Array | None
    relaxation: Array | None


def poisoned(change: Array, valid: Array) -> Array:
    """NaN unless `valid`. It is a product, so that reverse mode gives NaN too."""
    poison = jnp.where(valid, 1, jnp.nan).astype(change.dtype)
    return jnp.expand_dims(poison, range(valid.ndim, change.ndim)) * change


@solver_arithmetic()
def tangent(
    functions: Functions,
    inner: InnerSolver,
    parameters: Parameters,
    limits: Array,
    relaxation: Array | None,
    change: Change,
    point: Candidate,
    scales: Scales,
    failure_derivative: str,
    is_valid: Array | bool = True,
) -> dict[str, Array]:
    """The change in each differentiable field of the solution's point."""
    x = point.x
    frozen = lax.stop_gradient((parameters, limits, relaxation, point, scales))

    def analyse(frozen: tuple[Any, ...]) -> tuple[Scales, System, ActiveSet]:
        parameters, limits, relaxation, point, scales = frozen
        derivatives = inner.linearise(functions.bind(parameters, limits), point.x)
        scales = _equilibrated(scales, derivatives, point.multipliers)
        system = derivatives.system(jnp.ones_like(point.value), point.multipliers, scales)
        found = active_set.find(derivatives, system, point, scales, relaxation)
        unsure = flatness.is_falsely_flat(derivatives, system, found, point.multipliers, scales)
        unsure |= jnp.logical_not(system.matches_pattern)
        return scales, system, found._replace(settled=found.settled & ~unsure)

    if inner.factorises:
        scales, system, found = single_kernel.call(jax.jit(analyse), frozen)
    else:
        scales, system, found = analyse(frozen)
    found = found._replace(settled=found.settled & is_valid)
    problem = functions.bind(parameters, frozen[1])
    box, active, sides = problem.box, found.rows, found.sides
    multipliers = jnp.where(active, point.multipliers, 0)
    stencil = Stencil(box, scales.variables, problem.machine_eps, moves_fixed=True)
    moved = parameter_derivative(functions, parameters, change.parameters, x, multipliers, stencil)
    shift = (
        jnp.zeros_like(limits)
        if change.limits is None
        else jnp.where(sides, box.inward * change.limits, 0)
    )

    # Differentiating slack·λ = κ gives δc = κ/λ², and dκ/λ on the right.
    relaxed = jnp.asarray(False) if relaxation is None else relaxation > 0
    soft = relaxed & active & ~problem.is_equality, relaxed & box.present
    inverse_rows, inverse_bounds = (
        jnp.where(flags, 1 / jnp.where(flags, values, 1), 0)
        for flags, values in zip(soft, (multipliers, point.bound_multipliers), strict=True)
    )
    level = jnp.zeros((), x.dtype) if relaxation is None else relaxation
    right = [moved.gradient, moved.rows, shift]
    if change.relaxation is not None:
        right[1:] = (
            moved.rows + change.relaxation * inverse_rows,
            shift + change.relaxation * inverse_bounds,
        )
    if failure_derivative == "nan":
        # Before the inactive rows are masked, since reverse mode would give those a zero.
        # On a kink the gradient may not depend on the parameters at all, so they are tied in.
        right[0] += sum(
            0 * jnp.sum(leaf).real.astype(x.dtype) for leaf in change.parameters.values()
        )
        right = [poisoned(part, found.settled) for part in right]

    own = problem.objective.curvature(x, jnp.ones((), x.dtype), stencil)
    row_curvature = problem.rows.curvature(x, multipliers, stencil)
    linear = problem.rows.linearise(x)
    bound_delta_c = level * inverse_bounds * inverse_bounds

    def apply(step: Array, rows: Array, bounds: Array) -> Triple:
        top = own(step) + row_curvature(step) + linear.backward(rows) - box.transposed(bounds)
        middle = linear.forward(step) - level * inverse_rows * inverse_rows * rows
        return top, middle, -box.inward * step[None] - bound_delta_c * bounds

    # One vector, because JAX cannot transpose a solve whose right side has a constant leaf.
    def join(top: Array, rows: Array, bounds: Array) -> Array:
        return jnp.concatenate(
            [top, jnp.where(active, rows, 0), jnp.where(sides, bounds, 0).ravel()]
        )

    def split(vector: Array) -> Triple:
        top, rows, bounds = lax.split(vector, [x.size, active.size, sides.size])
        return top, jnp.where(active, rows, 0), jnp.where(sides, bounds.reshape(sides.shape), 0)

    def solve(_: Any, vector: Array) -> Array:
        answer = join(
            *_solve(
                apply, system, found, scales, box, lax.stop_gradient(bound_delta_c), split(vector)
            )
        )
        return jnp.where(found.settled, answer, 0 if failure_derivative == "zero" else jnp.nan)

    step, by_rows, by_bounds = split(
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
        "bound_multipliers": by_bounds,
    }


def _equilibrated(scales: Scales, derivatives: Linearisation, multipliers: Array) -> Scales:
    """With each row's size lowered toward its slope, as far as its multiplier shows it to hold f.

    The solver's sizes include curvature. Against that the slope of a small ball is so slight that
    the linear solve would take the row for a redundant one, and leave it out.
    """
    slope = derivatives.row_sizes(scales.variables)
    held = jnp.maximum(scales.objective / jnp.abs(multipliers), slope)
    return scales._replace(rows=jnp.fmin(held, scales.rows))


def _solve(
    apply: Any,
    system: System,
    found: ActiveSet,
    scales: Scales,
    box: Box,
    bound_delta_c: Array,
    right: Triple,
) -> Triple:
    """With the bounds' equations eliminated: an active one fixes x, a relaxed one adds z/d."""
    (top, rows, bounds), (scale, unit, sizes) = right, scales
    soft, no_bounds = bound_delta_c > 0, jnp.zeros_like(bounds)
    rest, held = (top, rows), -box.transposed(jnp.where(soft, 0, bounds))
    if len(bounds):
        pushed = apply(held, jnp.zeros_like(rows), no_bounds)
        rest = (
            top - pushed[0] - box.transposed(jnp.where(soft, bounds / bound_delta_c, 0)),
            rows - pushed[1],
        )
    scaled = scale / unit * rest[0], rest[1] / sizes
    if system.factorises:
        work = jax.jit(lambda inputs: exact.solve(*inputs))
        step, change = single_kernel.call(work, (system, found.exact, found.factor, scaled))
    else:
        step, change = exact.solve(system, found.exact, found.factor, scaled)
    step, change = held + scale * step, change * unit / sizes
    if not len(bounds):
        return step, change, no_bounds
    of_soft_bounds = jnp.where(soft, (-box.inward * step[None] - bounds) / bound_delta_c, 0)
    return (
        step,
        change,
        jnp.where(
            soft, of_soft_bounds, box.inward * (apply(step, change, no_bounds)[0] - top)[None]
        ),
    )
