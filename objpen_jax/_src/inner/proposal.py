"""A proposed step, with what the model of G says about it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.inner.damping import Attempt
from objpen_jax._src.inner.penalty import Iterate, Penalty
from objpen_jax._src.linalg.system import System
from objpen_jax._src.xla.kernels import dot, largest


class Proposal(NamedTuple):
    penalty: Penalty
    system: System
    attempt: Attempt
    step: Iterate
    size: Array
    """The largest move of a variable, as a share of its scale."""
    row_change: Array
    """The linearised change in each row plus its slack."""
    energy: Array
    """The scaled curvature along the step, without the rows' own."""

    @classmethod
    def of(cls, penalty: Penalty, system: System, attempt: Attempt) -> "Proposal":
        step, scaled = penalty.step(attempt.answer), attempt.answer.step
        energy = dot(scaled, system.curvature(scaled) + attempt.factor.diagonal * scaled)
        row_change = penalty.derivatives.forward(step.x) + step.slack
        return cls(penalty, system, attempt, step, largest(scaled), row_change, energy)

    @property
    def predicted(self) -> tuple[Array, Array]:
        """The multipliers of the rows and of the bounds after the whole step."""
        iterate = self.penalty.iterate
        return iterate.multipliers + self.step.multipliers, iterate.forces + self.step.forces

    def cost(self) -> Array:
        """What the step adds to f and the barrier."""
        penalty, slack = self.penalty, self.step.slack
        bend = penalty.scales.objective * self.energy
        bend += dot(penalty.iterate.multipliers * slack, penalty.over_slack(slack))
        return penalty.slope(self.step) + jnp.maximum(bend, 0) / 2

    def gain(self, weights: Array) -> Array:
        """What it takes off the weighted rows, to first order."""
        penalty, change = self.penalty, self.row_change
        unshifted = -change * penalty.residual / penalty.magnitude(penalty.residual)
        return dot(weights, jnp.where(penalty.level.restoring, unshifted, jnp.abs(change)))

    def with_escape(self, vector: Array) -> Iterate:
        """The step, with a move along negative curvature added, in whichever sense is downhill."""
        penalty, step = self.penalty, self.step
        aside = penalty.scales.variables * vector
        aside = jnp.where(dot(penalty.pull, aside) > 0, -aside, aside)
        room = jnp.where(penalty.problem.is_equality, 0, -penalty.derivatives.forward(aside))
        distance = step.distance + penalty.problem.box.along(aside)
        return step._replace(x=step.x + aside, distance=distance, slack=step.slack + room)
