"""The search direction, with what the local model says about it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.linalg.system import System
from objpen_jax._src.newton.fitting import Arc
from objpen_jax._src.newton.inertia import Attempt
from objpen_jax._src.primal_dual.barrier_problem import BarrierProblem, Iterate
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.examination import Estimates, LinearSolve
from objpen_jax._src.solve.infeasibility import is_stationary
from objpen_jax._src.xla.kernels import dot, inf_norm


class Direction(NamedTuple):
    barrier: BarrierProblem
    system: System
    attempt: Attempt
    step: Iterate
    size: Array
    """The largest move of a variable, as a share of its scale."""
    residual_change: Array
    """The linearised change in each row plus its slack."""
    curvature: Array
    """dᵀWd, scaled, with the bounds' curvature and δw."""
    arc: Arc | None = None

    @classmethod
    def of(
        cls, barrier: BarrierProblem, system: System, attempt: Attempt, arc: Arc | None = None
    ) -> "Direction":
        step = barrier.step(attempt.answer, attempt.aims or barrier.central)
        scaled = attempt.answer.step
        return cls(
            barrier=barrier,
            system=system,
            attempt=attempt,
            step=step,
            size=inf_norm(scaled),
            residual_change=barrier.derivatives.forward(step.x) + step.slack,
            curvature=dot(scaled, system.curvature(scaled) + attempt.factor.diagonal * scaled),
            arc=arc,
        )

    def move(self, length: Array) -> tuple[Array, Array]:
        """The changes in x and in its distances to the bounds, for this share of the step."""
        x, distance = length * self.step.x, length * self.step.distance
        if self.arc is None:
            return x, distance
        box, bend = self.barrier.problem.box, length**2 * self.arc.bend
        # It takes at most half of the room that the step leaves.
        over = -box.along(bend) - (self.barrier.iterate.distance + distance) / 2
        bend += box.transposed(jnp.maximum(over, 0))
        return x + bend, distance + box.along(bend)

    @property
    def multipliers(self) -> Array:
        """After the whole step."""
        return self.barrier.iterate.multipliers + self.step.multipliers

    @property
    def bound_multipliers(self) -> Array:
        """After the whole step."""
        return self.barrier.iterate.bound_multipliers + self.step.bound_multipliers

    def estimates(self, evaluation: Evaluation) -> Estimates:
        barrier, iterate, restoration = self.barrier, self.barrier.iterate, self.barrier.restoration
        unit, sizes = barrier.scales.objective, self.system.curvature_sizes
        predicted = self.multipliers, self.bound_multipliers, iterate.distance
        return Estimates(
            self.step.x,
            *predicted,
            scales=barrier.scales,
            curvature=lambda: sizes() * unit,
            without_f=restoration.active,
            is_least_violation=lambda: is_stationary(
                evaluation, restoration.weights, *predicted, sizes()
            ),
            solve=LinearSolve(
                self.system,
                self.attempt,
                self.size,
                unit,
                hessian_weights=(restoration.objective_weight, iterate.multipliers),
                z=iterate.bound_multipliers,
                z_change=self.step.bound_multipliers,
            ),
        )

    def unit_curvature(self) -> Array:
        """The size of `curvature`, for a step of length 1."""
        scaled = self.attempt.answer.step
        return jnp.abs(self.curvature) / dot(scaled, scaled)

    def objective_increase(self) -> Array:
        """What the step adds to the barrier objective: the numerator of [NW] (18.36)."""
        barrier, slack = self.barrier, self.step.slack
        curvature = barrier.scales.objective * self.curvature
        curvature += dot(barrier.iterate.multipliers * slack, barrier.over_slack(slack))
        return barrier.slope(self.step) + jnp.maximum(curvature, 0) / 2

    def violation_decrease(self, weights: Array) -> Array:
        """What it takes off the weighted rows, to first order."""
        barrier, change = self.barrier, self.residual_change
        return dot(
            weights, barrier.restoration.violation_decrease(barrier.residual, change, barrier.mu)
        )

    def with_negative_curvature(self, vector: Array) -> Iterate:
        """The step, with a move along `vector` added, in whichever sense is downhill."""
        barrier, step = self.barrier, self.step
        aside = barrier.scales.variables * vector
        aside = jnp.where(dot(barrier.gradient, aside) > 0, -aside, aside)
        room = jnp.where(barrier.problem.is_equality, 0, -barrier.derivatives.forward(aside))
        distance = step.distance + barrier.problem.box.along(aside)
        return step._replace(x=step.x + aside, distance=distance, slack=step.slack + room)
