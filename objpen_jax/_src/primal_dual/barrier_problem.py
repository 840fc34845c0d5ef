"""The barrier problem around one iterate, and its primal-dual equations; see [WB] (3) and (11).

    minimise f(x) - μ·Σ log d   subject to   t = rows(x) + s = 0

Only an inequality has a slack s. d runs over the slacks and the distances to the bounds.

The dual regularisation δc is our own. IPOPT adds it only to a singular system. Here it is always
on, and grows with a row's violation, so that rows which conflict or repeat need no special care
and no factorisation needs pivoting.
"""

import functools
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


class Aims(NamedTuple):
    """What a step is to make of each product of a multiplier and its slack or distance."""

    mu: Array
    rows: Array
    bounds: Array
    """Both are μ, unless they make up for the product of the two changes."""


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
        self._inverse = jnp.where(self.problem.is_equality, 0, 1 / iterate.multipliers)
        self._slack_over_multiplier = iterate.slack * self._inverse
        self._to_scaled = scales.rows / self.scales.objective

    def magnitude(self, residual: Array) -> Array:
        return self.restoration.magnitude(residual, self.mu)

    @property
    def central(self) -> Aims:
        return Aims(self.mu, self.mu, self.bound_mu)

    def diagonals(self) -> Pair:
        """The diagonal and δc of the scaled `System`, with s and z eliminated."""
        parameters, iterate, box = self.parameters, self.iterate, self.problem.box
        scale, unit, rows = self.scales
        sigma = iterate.bound_multipliers / unit * scale[None] * (scale[None] / iterate.distance)
        delta_c = (self._rows[0] + self._slack_over_multiplier / self._to_scaled) / rows
        return (
            jnp.where(box.fixed, 1, box.total(sigma)),
            parameters.regularisation / parameters.penalty_parameter + delta_c,
        )

    def right(self, aims: Aims) -> Pair:
        """The right side of that system."""
        scale, unit, rows = self.scales
        push = self.problem.box.transposed(aims.bounds / self.iterate.distance)
        return (push - self._slope) * (scale / unit), -(self._rows[1] + self._centring(aims)) / rows

    @functools.cached_property
    def _slope(self) -> Array:
        """Of the Lagrangian, without the bounds."""
        own = self.restoration.objective_weight * self.derivatives.gradient
        return own + self.derivatives.backward(self.iterate.multipliers)

    @functools.cached_property
    def _rows(self) -> Pair:
        return self.restoration.row_equations(
            self.residual,
            self.iterate.multipliers,
            self.mu,
            self._to_scaled,
            self.problem.machine_eps,
            usual=(jnp.abs(self.residual) / self.parameters.penalty_parameter, self.residual),
        )

    def _centring(self, aims: Aims) -> Array:
        return aims.rows * self._inverse - self.iterate.slack

    def proximal_term(self, relaxation: Array | None) -> Array:
        # A relaxed solution is where the barrier puts it.
        excess = self.mu - (0 if relaxation is None else relaxation)
        excess = self.restoration.objective_weight * excess / self.scales.objective
        pushes = self.mu / self.iterate.slack, self.central_z
        return proximal_term(self.derivatives, self.scales, self.iterate.distance, *pushes, excess)

    def newton_step(self, solution: Pair, aims: Aims) -> Iterate:
        """From a solution of the system, with the changes in s and z recovered as in [WB] (12)."""
        iterate, z = self.iterate, self.iterate.bound_multipliers
        x, multipliers = self.scales.variables * solution[0], solution[1] / self._to_scaled
        distance = self.problem.box.along(x)
        return Iterate(
            x=x,
            distance=distance,
            slack=self._centring(aims) - self._slack_over_multiplier * multipliers,
            bound_multipliers=(aims.bounds - z * distance) / iterate.distance - z,
            multipliers=multipliers,
        )

    def step(self, answer: Answer, aims: Aims) -> Iterate:
        """Our own: a variable that rests on its bound overshoots it by a hair when its z grows.

        That must not cut the whole step short, so it is sent to where the new z will hold it.
        """
        iterate, box, step = self.iterate, self.problem.box, self.newton_step(answer[:2], aims)
        over = -step.distance - iterate.distance
        slight = SETTINGS.slight_overshoot * inf_norm(answer.step) * self.scales.variables[None]
        z = iterate.bound_multipliers + step.bound_multipliers
        rest = jnp.minimum(iterate.distance / 2, self.bound_mu / z)
        rests = (over < slight) & (over > 0) & (z > 0)
        x = step.x + box.transposed(jnp.where(rests, over + rest, 0))
        return step._replace(x=x, distance=box.along(x))

    def slope(self, step: Iterate) -> Array:
        """Of the barrier objective, along a step."""
        return total(self.gradient * step.x, -self.mu * self.over_slack(step.slack))

    def over_slack(self, change: Array) -> Array:
        return jnp.where(self.problem.is_equality, 0, change / self.iterate.slack)
