"""The last look at a solve that is about to succeed.

A small gradient and a small step prove little where the curvature is small too: on the floor of a
narrow valley, at an inflection, or on a plateau. So such directions are walked along. Nor is a
point an answer if the start was feasible and better.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import entry, finite_or, select, when
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.problem.scaling import relative_size, widest_scale
from objpen_jax._src.solve import status
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.protocol import Step
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.termination import Decision
from objpen_jax._src.solve.weak_direction import WeakDirection
from objpen_jax._src.xla.kernels import any_of, dot, once, total


class Restart(NamedTuple):
    wanted: Array
    x: Array
    scale: Array


class Verdict(NamedTuple):
    withdrawn: Array
    restart: Restart

    @classmethod
    def stands(cls, evaluation: Evaluation) -> "Verdict":
        no = jnp.asarray(False)
        return cls(no, Restart(no, evaluation.derivatives.x, evaluation.scales.variables))


class _Stride(NamedTuple):
    length: Array
    rising: Array
    fall: Array
    """The greatest so far, at `x`."""
    x: Array


def review(step: Step, point: Candidate, decision: Decision, options: Options) -> Verdict:
    evaluation, record = step.evaluation, decision.state.record
    derivatives, scales, box = (
        evaluation.derivatives,
        evaluation.scales,
        evaluation.derivatives.problem.box,
    )
    # A relaxed solution is meant to be worse than the best.
    exact = jnp.asarray(True) if options.relaxation is None else options.relaxation == 0
    # A barrier leaves a slope and a fall of about its own products.
    products = jnp.where(box.present, point.bound_multipliers * box.distance(point.x), 0)
    allowed = total(jnp.abs(point.multipliers * derivatives.rows), products)
    allowed += SHARED.review_margin * evaluation.tolerances.gain
    blur = allowed + evaluation.blur(point.multipliers)

    is_unsure = ~has_converged_fast(step, decision) | walls_may_hide_slope(evaluation, allowed)
    move, length, gain = when(
        exact & is_unsure & evaluation.usable,
        lambda: _downhill(evaluation, point, step.weak_direction(point), options.tolerance),
        (jnp.zeros_like(point.x), 0 * blur, 0 * blur),
    )
    back = jnp.where(exact, way_back(step, record.start), 0)
    # At an inflection, what is left of the barrier may have given the slope its sign.
    strides = jnp.stack([move, back, -move]), jnp.stack([length, 0 * length, 0 * length])
    falls, points = lax.map(lambda pair: walk(evaluation, point, pair[0], pair[1], blur), strides)
    lower = entry(points, jnp.argmax(falls))
    # A restart that has only led back here followed a false fall, made by the bending of the rows.
    escapes = any_of(falls > blur) & (point.value < record.left_at - blur)

    gap = SHARED.noise * evaluation.tolerances.gap
    overshot = exact & (record.best.value > record.ceiling + blur + gap)
    # Long steps and a strong barrier led here, and must not do so again.
    scale = jnp.where(back == 0, scales.variables, jnp.minimum(scales.variables, jnp.abs(back)))
    # But a method that sees no curvature may meet a saddle by any steps, and never lifts a scale.
    misled = overshot | (escapes & (step.sees_curvature | (falls[1] > blur)))
    scale = jnp.where(misled, scale / SHARED.restart_cut, scales.variables)
    restart = Restart(overshot | escapes, jnp.where(overshot, record.start, lower), scale)
    # A valley that bends has no lower point on a straight line, and yet its floor slopes.
    return Verdict((gain > allowed) | restart.wanted, restart)


def reviewed(decision: Decision, verdict: Verdict) -> State:
    state, evidence, withdrawn = decision.state, decision.evidence, verdict.withdrawn
    record = state.record._replace(
        status=status.decide(evidence._replace(certified=evidence.certified & ~withdrawn)),
        left_at=jnp.where(verdict.restart.wanted, state.record.best.value, state.record.left_at),
    )
    stall = state.stall._replace(polishing=jnp.where(withdrawn, 0, state.stall.polishing))
    return state._replace(record=record, stall=stall)


def has_converged_fast(step: Step, decision: Decision) -> Array:
    """Whether the last steps shrank as they do where every direction has curvature."""
    evaluation, state = step.evaluation, decision.state
    if not step.sees_curvature:
        return jnp.asarray(False)  # Even fast steps may have led to a saddle.
    last = relative_size(evaluation.derivatives.x - state.last_finite, evaluation.scales)
    fast = (step.size <= SHARED.superlinear * last) | (state.warm & (last == 0))
    is_undamped = jnp.logical_not(step.is_damped) | (step.size == 0)
    return decision.is_sharp & fast & (step.size <= evaluation.tolerances.step) & is_undamped


def walls_may_hide_slope(evaluation: Evaluation, allowed: Array) -> Array:
    """Where the rounding of a valley's walls could, a short step may be mere rounding too."""
    derivatives = evaluation.derivatives
    of_walls = jnp.sqrt(jnp.abs(derivatives.value) * evaluation.scales.objective)
    hidden = SHARED.rounding_errors * derivatives.problem.machine_eps * of_walls
    return SHARED.valley_length * hidden > allowed


def way_back(step: Step, start: Array) -> Array:
    """In the variables that f no longer feels, which may have been carried on to a plateau."""
    back = start - step.evaluation.derivatives.x
    return jnp.where(jnp.abs(back) < SHARED.significant * step.mattering(), back, 0)


def _downhill(
    evaluation: Evaluation, point: Candidate, weak: WeakDirection, tolerance: Array
) -> tuple[Array, Array, Array]:
    """The move in the sense that lowers the Lagrangian; Newton's share of it; and its gain."""
    derivatives, scales = evaluation.derivatives, evaluation.scales
    problem, of_rows = derivatives.problem, derivatives.backward(point.multipliers)
    residual = derivatives.gradient + of_rows - problem.box.transposed(point.bound_multipliers)
    slope = dot(residual, weak.move)
    terms = dot(jnp.abs(derivatives.gradient) + jnp.abs(of_rows), jnp.abs(weak.move))
    # A sum of squares has terms of this size in its gradient, though they cancel.
    of_walls = jnp.sqrt(jnp.abs(point.value) * weak.terms)
    rounding = SHARED.rounding_errors * problem.machine_eps
    real = jnp.maximum(jnp.abs(slope) - rounding * (terms + of_walls), 0)
    # Rounding puts x beside the floor of a valley that bends, where the wall adds curvature.
    of_wall = SHARED.wall_curvature * problem.machine_eps * weak.terms
    curvature = jnp.maximum(weak.curvature - (0 if weak.is_exact else of_wall), 0)
    # The scales are those of its width, and it may run on far beyond them.
    widest = scales._replace(variables=widest_scale(problem.box, point.x))
    longest = 1 / relative_size(weak.move, widest)
    length = finite_or(jnp.minimum(real / curvature, longest), 0)
    # A slope that the walls' rounding could hide must not matter either. A flat face has no walls.
    most = jnp.maximum(jnp.abs(slope) - rounding * terms, 0) + rounding * of_walls
    hidden = most * jnp.minimum(most / curvature, jnp.minimum(longest, SHARED.valley_length))
    gain = jnp.maximum(real * length, finite_or(hidden, 0)) / 2
    # However slight a slope is, it is no minimum's if it steepens.
    doubt = of_wall + jnp.sqrt(tolerance) * dot(jnp.abs(of_rows), jnp.abs(weak.move))
    gain = jnp.where((real > 0) & (weak.curvature < -doubt), jnp.inf, gain)
    return jnp.where(slope > 0, -weak.move, weak.move), jnp.minimum(length, 1), gain


def walk(
    evaluation: Evaluation, point: Candidate, move: Array, length: Array, blur: Array
) -> tuple[Array, Array]:
    """The greatest fall of the augmented Lagrangian before it rises by `blur`, and where it is."""
    derivatives, scales = evaluation.derivatives, evaluation.scales
    problem, box = derivatives.problem, derivatives.problem.box
    # No function is evaluated on a bound, where it may be undefined.
    margin = jnp.minimum(point.x - box.lower, box.upper - point.x)
    margin = jnp.minimum(margin, SHARED.bound_push * jnp.minimum(scales.variables, jnp.abs(move)))

    def stride(last: _Stride) -> _Stride:
        x = once(box.interior(point.x + last.length * move, margin))
        rows = problem.rows(x)
        rise = problem.objective(x) - point.value + dot(point.multipliers, rows - derivatives.rows)
        misses = problem.violations(rows) / scales.rows
        rise += SHARED.stride_stiffness * scales.objective * dot(misses, misses)
        fall, x = select(-rise > last.fall, (-rise, x), (last.fall, last.x))
        # The strides double, and then halve what is left of the move.
        length = jnp.minimum(2 * last.length, (1 + last.length) / 2)
        length = jnp.where((last.length < 1) & (length > 1 - SHARED.first_stride), 1, length)
        return _Stride(length, ~(rise + fall <= blur) | (last.length >= 1), fall, x)

    first = _Stride(
        jnp.clip(length, SHARED.first_stride, SHARED.significant),
        ~any_of(move != 0),
        0 * blur,
        point.x,
    )
    return lax.while_loop(lambda last: ~last.rising, stride, first)[2:]
