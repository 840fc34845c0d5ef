"""One Newton step on a method's subproblem: its direction, what that shows, and its length."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.linalg.system import NegativeCurvature
from objpen_jax._src.newton import inertia
from objpen_jax._src.newton.fitting import Arc, fitted
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.solve.candidate import Candidate, Findings
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.protocol import Estimates, Move, Outlook, Step
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.weak_direction import WeakDirection
from objpen_jax._src.step import line_search
from objpen_jax._src.step.line_search import Correction, Path
from objpen_jax._src.step.subproblem import Solved, Subproblem
from objpen_jax._src.xla.kernels import any_of, dot, inf_norm


class NewtonStep(Step):
    """A method's `state` has a `damping` and a `memory` for it."""

    def __init__(
        self, evaluation: Evaluation, inner: InnerSolver, subproblem: Subproblem, state: Any
    ) -> None:
        derivatives, barrier, damping = evaluation.derivatives, subproblem.barrier, state.damping
        self.subproblem, self.is_fit = subproblem, derivatives.problem.objective.is_gauss_newton
        weight, multipliers = subproblem.weights
        self.weights = jnp.where(evaluation.without_f, 0, weight), multipliers
        system, self.memory = inner.system(derivatives, *self.weights, barrier.scales, state.memory)

        equations = subproblem.equations(system)
        floor = 0 if self.is_fit else damping.least_delta_w
        equations = equations._replace(
            diagonal=barrier.curvature() + equations.diagonal,
            least_delta_w=jnp.maximum(equations.least_delta_w, floor),
            last_delta_w=damping.last_delta_w,
            radius=damping.radius if self.is_fit else None,
        )
        self.arc: Arc | None = None
        if self.is_fit and inner.sees_curvature:
            system, attempt, self.arc = fitted(
                derivatives, self.weights, barrier.scales, system, equations
            )
        else:
            attempt = inertia.corrected_step(system, equations)
        step = attempt.answer.step
        curvature = dot(step, system.curvature(step) + attempt.factor.diagonal * step)
        self.solved = Solved(system, attempt, curvature)
        self.direction = subproblem.direction(self.solved)

        move, rows, bounds, _, inverse = self.direction.prediction
        estimates = Estimates(move, inverse * rows, inverse * bounds, barrier.distance)
        super().__init__(evaluation, estimates, inner.sees_curvature)
        self.is_damped, self.matches_pattern = attempt.delta_w > 0, system.matches_pattern
        # The change in f that 1 stands for in the system.
        self.unit = inverse * barrier.scales.objective

    def take(self, state: Any, findings: Findings, moving: Array) -> Move:
        (system, attempt, curvature), derivatives = self.solved, self.evaluation.derivatives
        direction, aside, bending = self._with_negative_curvature(findings, state.damping)
        corrects = self.subproblem.corrects_rows and derivatives.problem.has_rows
        path = Path(
            derivatives,
            direction.barrier,
            move=self.estimates.move + aside,
            curvature=bending,
            arc=self.arc,
            correction=Correction(system, attempt.factor) if corrects else None,
        )
        found = line_search.backtrack(path, direction, moving, state.last_finite)

        curvature = jnp.abs(curvature) / dot(attempt.answer.step, attempt.answer.step)
        damping = state.damping.after(
            attempt.delta_w, curvature, found, self.subproblem.damping_memory
        )
        damping = damping.with_radius_after(found) if self.is_fit else damping
        state = direction.next_state(state, found, findings)
        state = state._replace(damping=damping, memory=self.memory)
        return Move(state, found.trials, found.length, found.travel)

    def _with_negative_curvature(
        self, findings: Findings, damping: Any
    ) -> tuple[Any, Array, Array]:
        """The direction; the move that has joined it; and the merit's curvature along that."""
        direction, (scale, unit, _) = self.direction, self.direction.barrier.scales
        length = jnp.where(findings.is_saddle, damping.curvature_step, 0)
        curvature = length**2 * findings.negative.curvature * unit
        # The line search cuts both parts alike, so poor negative curvature must not join the step.
        turns = -curvature > jnp.abs(direction.slope)
        aside = jnp.where(turns, length * scale * findings.negative.vector, 0)
        aside = jnp.where(dot(direction.gradient, aside) > 0, -aside, aside)
        return direction.turned(turns, aside), aside, jnp.where(turns, curvature, 0)

    def negative_curvature(self, is_stationary: Array) -> NegativeCurvature:
        system, attempt, _ = self.solved
        stuck = is_stationary | (attempt.indefinite & (self.size < SHARED.significant))
        free = self.evaluation.scales.variables > 0
        return inertia.find_negative_curvature(system, attempt, free, stuck)

    def curvature_sizes(self) -> Array:
        return self.solved.system.curvature_sizes() * self.unit

    def credible_curvature(self, multipliers: Array) -> Array:
        """A Hessian that was formed with far larger multipliers is not that of these.

        Nor are second derivatives that do not add up, as at a guarded 0/0.
        """
        scales, (weight, used) = self.evaluation.scales, self.weights
        formed = jnp.maximum(weight * scales.objective, inf_norm(used * scales.rows))
        formed *= self.direction.prediction.inverse_weight
        credible = jnp.maximum(scales.objective, inf_norm(multipliers * scales.rows))
        share = jnp.minimum(SHARED.decisive * credible / formed, 1)
        return jnp.where(self.matches_pattern, self.curvature_sizes(), 0) * share

    def outlook(self, previous: Array) -> Outlook:
        evaluation, move = self.evaluation, self.estimates.move
        settled, undecided = self._of_bounds()
        falls = dot(evaluation.derivatives.gradient, move) < -evaluation.tolerances.noise.objective
        if self.solved.system.has_root:
            falls |= self._follows_floor(previous)
        sliding = falls & (self.size > SHARED.significant)
        return Outlook(evaluation.is_negligible(move) & settled, sliding, undecided)

    def _of_bounds(self) -> tuple[Array, Array]:
        """Whether each variable off its bound has settled, relatively; and `Outlook.undecided`."""
        barrier, scales = self.direction.barrier, self.evaluation.scales
        z, change = barrier.z, jnp.abs(self.direction.prediction.z_change)
        moved = jnp.abs(barrier.box.along(self.estimates.move)) / barrier.distance
        inactive = 2 * moved * z < change
        negligible = SHARED.inactive_move * self.evaluation.tolerances.step
        undecided = (moved > SHARED.significant) & (change > SHARED.significant * z)
        change = change * self.direction.prediction.inverse_weight * scales.variables[None]
        undecided &= change > SHARED.least_bound_change * scales.objective
        return inf_norm(jnp.where(inactive, moved, 0)) <= negligible, any_of(undecided)

    def _follows_floor(self, previous: Array) -> Array:
        """Whether a fit's step has next to no curvature, and goes the way that the last did.

        The floor of a valley may slope by less than f can show, and yet steepen further on. Among
        solutions that are truly level the steps come from rounding, and turn back half the time.
        """
        derivatives, system = self.evaluation.derivatives, self.solved.system
        step, scale = self.solved.attempt.answer.step, self.evaluation.scales.variables
        rounding = derivatives.problem.machine_eps * system.curvature_terms(step)
        onward = dot(step, finite_or((derivatives.x - previous) / scale, 0)) > 0
        return (dot(step, system.curvature(step)) < rounding) & onward

    def weak_direction(self, point: Candidate) -> WeakDirection:
        if not self.sees_curvature:
            return super().weak_direction(point)
        return WeakDirection.of(self.evaluation.scales, *self.solved[:2], self.unit)
