"""The feasibility restoration phase of [WB], Section 3.3.

When the rows cannot be met, f is set aside and the weighted ℓ1 violation is minimised, until that
has fallen or is shown to be locally least. [WB] (30) adds elastic variables under the barrier.
Here they are eliminated, which rounds off each |t| and bounds each multiplier by its weight.

A nested solve would double the compiled program, so both phases run in one loop. All that differs
between them is in `Restoration`, and nothing else tests which phase is on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.solve import infeasibility
from objpen_jax._src.solve.certificate import has_diverged, is_nearly_feasible
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.xla.kernels import inf_norm


class Restoration(NamedTuple):
    active: Array
    weights: Array
    """Of the rows, in the ℓ1 violation."""
    first_violation: Array
    """When this phase began."""

    # Entering and leaving.

    @classmethod
    def inactive(cls, rows: Array) -> "Restoration":
        one = jnp.ones((), rows.dtype)
        return cls(active=jnp.asarray(False), weights=jnp.ones_like(rows), first_violation=one)

    def should_switch(
        self, evaluation: Evaluation, multipliers: Array, short_steps: Array, tolerance: Array
    ) -> Array:
        """Whether to set f aside, or to bring it back."""
        derivatives, scales = evaluation.derivatives, evaluation.scales
        feasible = is_nearly_feasible(derivatives, scales, tolerance)
        # A runaway x shows the problem to be unbounded only once it has been made feasible.
        diverged = has_diverged(derivatives, scales)
        runaway = (
            inf_norm(multipliers * scales.rows) > SETTINGS.runaway_multiplier * scales.objective
        )
        stuck = runaway | (short_steps >= SETTINGS.most_short_steps) | diverged
        violation = infeasibility.violation(derivatives, self.weights)
        restored = violation <= SETTINGS.restored_share * self.first_violation
        return jnp.where(self.active, feasible | (restored & ~diverged), stuck & ~feasible)

    def restarted(self, evaluation: Evaluation, switching: Array) -> "Restoration":
        weights = infeasibility.equal_weights(evaluation)
        return Restoration(
            active=self.active ^ switching,
            weights=weights,
            first_violation=infeasibility.violation(evaluation.derivatives, weights),
        )

    def first_multipliers(self, usual: Array) -> Array:
        return jnp.where(self.active, self.weights / 2, usual)

    # The problem that is solved.

    @property
    def objective_weight(self) -> Array:
        return jnp.where(self.active, 0, jnp.ones_like(self.first_violation))

    def of_objective(self, term: Array) -> Array:
        """A term that exists only while f counts."""
        return jnp.where(self.active, 0, term)

    def scales(self, usual: Scales) -> Scales:
        """The weights give the violation unit size."""
        return usual._replace(objective=jnp.where(self.active, 1, usual.objective))

    def magnitude(self, residual: Array, mu: Array) -> Array:
        """|t|, which is rounded off in this phase, so that a step can follow a curved row."""
        width = jnp.where(self.active, mu / self.weights, 0)
        return jnp.where(self.active, jnp.sqrt(residual**2 + width**2), jnp.abs(residual))

    # The step.

    def proximal_weight(self, mu: Array) -> Array:
        """ζ of [WB] (29). Without f, nothing else holds the variables that the rows leave free."""
        return jnp.where(self.active, mu, 0)

    def row_equations(
        self,
        residual: Array,
        multipliers: Array,
        mu: Array,
        to_scaled: Array,
        machine_eps: float,
        usual: tuple[Array, Array],
    ) -> tuple[Array, Array]:
        """Each row's share of δc, and its residual: here of weight·t = multiplier·|t|."""
        size = self.magnitude(residual, mu)
        spare = self.weights - multipliers * residual / size
        spare = jnp.maximum(spare, machine_eps**SETTINGS.gap_power * self.weights)
        own = size / spare / to_scaled, (self.weights * residual - multipliers * size) / spare
        return select(self.active, own, usual)

    def limited(self, old: Array, new: Array) -> Array:
        """New multipliers, which keep the fraction-to-the-boundary rule toward ±weights."""
        ends = (
            old + SETTINGS.fraction_to_boundary * (end - old)
            for end in (-self.weights, self.weights)
        )
        return jnp.where(self.active, jnp.clip(new, *ends), new)

    # The merit function, which is then the violation itself.

    def merit_weights(self, usual: Array) -> Array:
        return jnp.where(self.active, self.weights, usual)

    def merit_divisor(self, sigma: Array) -> Array:
        return jnp.where(self.active, 1, sigma)

    def violation_decrease(self, residual: Array, change: Array, mu: Array) -> Array:
        """What a `change` in t takes off each row's term of the merit, to first order."""
        own = -change * residual / self.magnitude(residual, mu)
        return jnp.where(self.active, own, jnp.abs(change))
