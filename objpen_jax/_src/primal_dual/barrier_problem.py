"""The barrier problem around one iterate, and its primal-dual equations; see [WB] (3) and (11).

    minimise f(x) - μ·Σ log d   subject to   t = rows(x) + s = 0

Only an inequality has a slack s. d runs over the slacks and the distances to the bounds.

The dual regularisation δc is our own. IPOPT adds it only to a singular system. Here it is always
on, and grows with a row's violation, so that rows which conflict or repeat need no special care
and no factorisation needs pivoting.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.linalg.system import Answer, Pair
from objpen_jax._src.primal_dual.restoration import Restoration
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.solve.proximal import proximal_term
from objpen_jax._src.xla.kernels import inf_norm, total


class Iterate(NamedTuple):
    """A point with its slacks and multipliers, in the user's units; or a change in one."""

    x: Array
    distance: Array
    """To each bound. Kept apart from x, because it may be finer than x can resolve."""
    slack: Array
    """Zero for an equality."""
    bound_multipliers: Array
    """z."""
    multipliers: Array


class Parameters(NamedTuple):
    """What defines the barrier problem and its regularisation."""

    mu: Array
    regularisation: Array
    penalty_parameter: Array
    """A scaled row's δc is `regularisation` plus its violation, over this."""
    margins: Any
    """How far inside each inequality is aimed, so that rounding hides no violation.

    Each iteration finds them anew, so between two they are None.
    """
    restoration: Restoration

    def residual(self, rows: Array, slack: Array) -> Array:
        """t."""
        return rows + self.margins + slack


class BarrierProblem:
    def __init__(
        self, derivatives: Linearisation, scales: Scales, parameters: Parameters, iterate: Iterate
    ) -> None:
        self.problem, self.derivatives = derivatives.problem, derivatives
        self.parameters, self.iterate = parameters, iterate
        self.restoration, self.mu = parameters.restoration, parameters.mu
        self.scales = self.restoration.scales(scales)
        self.residual = parameters.residual(derivatives.rows, iterate.slack)
        self.bound_mu = jnp.where(self.problem.box.present, self.mu, 0)
        self.central_z = self.problem.box.transposed(self.bound_mu / iterate.distance)
        # Of f and the bounds' barrier.
        self.gradient = self.restoration.objective_weight * derivatives.gradient - self.central_z
        inverse = jnp.where(self.problem.is_equality, 0, 1 / iterate.multipliers)
        self._centring = self.mu * inverse - iterate.slack
        self._slack_over_multiplier = iterate.slack * inverse
        self._to_scaled = scales.rows / self.scales.objective

    def magnitude(self, residual: Array) -> Array:
        return self.restoration.magnitude(residual, self.mu)

    def equations(self) -> tuple[Array, Array, Pair]:
        """The diagonal, δc and the right side of the scaled `System`, with s and z eliminated."""
        parameters, iterate, box = self.parameters, self.iterate, self.problem.box
        scale, unit, rows = self.scales
        sigma = iterate.bound_multipliers / unit * scale[None] * (scale[None] / iterate.distance)
        gradient = self.gradient + self.derivatives.backward(iterate.multipliers)
        delta_c, residual = self.restoration.row_equations(
            self.residual,
            iterate.multipliers,
            self.mu,
            self._to_scaled,
            self.problem.machine_eps,
            usual=(jnp.abs(self.residual) / parameters.penalty_parameter, self.residual),
        )
        delta_c = (delta_c + self._slack_over_multiplier / self._to_scaled) / rows
        return (
            jnp.where(box.fixed, 1, box.total(sigma)),
            parameters.regularisation / parameters.penalty_parameter + delta_c,
            (-gradient * (scale / unit), -(residual + self._centring) / rows),
        )

    def proximal_term(self, relaxation: Array | None) -> Array:
        # A relaxed solution is where the barrier puts it.
        excess = self.mu - (0 if relaxation is None else relaxation)
        excess = self.restoration.objective_weight * excess / self.scales.objective
        pushes = self.mu / self.iterate.slack, self.central_z
        return proximal_term(self.derivatives, self.scales, self.iterate.distance, *pushes, excess)

    def step(self, answer: Answer) -> Iterate:
        """The whole step, with the changes in s and z recovered as in [WB] (12)."""
        iterate, box, z = self.iterate, self.problem.box, self.iterate.bound_multipliers
        x, multipliers = self.scales.variables * answer.step, answer.multipliers / self._to_scaled
        distance = box.along(x)
        z_change = (self.bound_mu - z * distance) / iterate.distance - z
        # Our own: a variable that rests on its bound overshoots it by a hair when its z grows.
        # That must not cut the whole step short, so it is sent to where the new z will hold it.
        over = -distance - iterate.distance
        slight = SETTINGS.slight_overshoot * inf_norm(answer.step) * self.scales.variables[None]
        rest = jnp.minimum(iterate.distance / 2, self.bound_mu / (z + z_change))
        x += box.transposed(jnp.where((over < slight) & (over > 0), over + rest, 0))
        return Iterate(
            x=x,
            distance=box.along(x),
            slack=self._centring - self._slack_over_multiplier * multipliers,
            bound_multipliers=z_change,
            multipliers=multipliers,
        )

    def slope(self, step: Iterate) -> Array:
        """Of the barrier objective, along a step."""
        return total(self.gradient * step.x, -self.mu * self.over_slack(step.slack))

    def over_slack(self, change: Array) -> Array:
        return jnp.where(self.problem.is_equality, 0, change / self.iterate.slack)
