"""The scaled penalty function that each level minimises, and its quadratic model.

    G(x) = ((f - M)₊)² / (2w) + Σ p_ε(rᵢ·cᵢ + sᵢ) + μ·Σ (d/d₀ - log d)

Here c are the rows, r their weights, s their shifts, and d the distances to the bounds.
The term d/d₀ cancels the barrier's push at the distance d₀, so that a variable which
nothing else holds is not driven to infinity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import at_least, dot, select, within
from objpen_jax._src.inner.protocol import Direction, Model
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.problem.scaling import Scales
from objpen_jax._src.problem.smoothing import inverse_slope, slope_and_secant, tail

_DUAL_FRACTION = 0.05


class Level(NamedTuple):
    """The parameters of G, fixed while it is minimised."""

    target: Array
    """M."""
    steepness: Array
    """1/√w, since w itself overflows float32 when f is large."""
    smoothing: Array
    """ε."""
    widths: Array
    """The ε of each row, which is at least `smoothing`."""
    row_weights: Array
    shifts: Array
    barrier: Array
    """μ."""
    neutral_distance: Array
    """d₀."""

    def objective_weight(self, value: Array) -> Array:
        """σ, the derivative of G with respect to f."""
        return jnp.maximum(value - self.target, 0) * self.steepness * self.steepness

    def shifted(self, rows: Array) -> Array:
        return self.row_weights * rows + self.shifts


class Iterate(NamedTuple):
    """A point with its dual estimates."""

    x: Array
    distance: Array
    """To each bound. Kept apart from x, because it may be finer than x can resolve."""
    slopes: Array
    """The estimate u of p' for each row."""
    forces: Array
    """The estimate of μ/d for each bound."""


class Duals(NamedTuple):
    """The derivatives of G's terms, predicted for the end of a step."""

    weight: Array
    slopes: Array
    forces: Array
    row_change: Array
    """The linearised change in the rows, from which `slopes` follows."""


class Penalty:
    """G around one iterate."""

    def __init__(self, derivatives: Linearisation, level: Level, iterate: Iterate) -> None:
        self.problem: Problem = derivatives.problem
        self.derivatives, self.level, self.iterate = derivatives, level, iterate
        self.weight, self.steepness = self._square()
        self.shifted = level.shifted(derivatives.rows)
        self.slopes, self.secants = self._slopes_and_secants()
        self.barrier = jnp.where(self.problem.box.present, level.barrier, 0)

    def _square(self) -> tuple[Array, Array]:
        """The first derivative of the objective's term in f, and the root of its second."""
        weight = self.level.objective_weight(self.derivatives.value)
        return weight, jnp.where(weight > 0, self.level.steepness, 0)

    def _square_change(self, value: Array) -> Array:
        level, before = self.level, self.derivatives.value
        # The rise of (f - M)₊, without subtracting a distant M first.
        rise = jnp.maximum(value, level.target) - jnp.maximum(before, level.target)
        return rise * (self.weight + level.objective_weight(value)) / 2

    def _cost(self, shifted: Array) -> Array:
        rounded = self.level.widths / 2 * tail(shifted, self.level.widths)
        rounded = jnp.where(self.problem.is_equality, 2 * rounded, rounded)
        return self.problem.violations(shifted) + rounded

    def _slopes_and_secants(self) -> tuple[Array, Array]:
        return slope_and_secant(self.shifted, self.level.widths, self.iterate.slopes)

    def next_slopes(self, predicted: Array) -> Array:
        """The next estimates of p', which go only most of the way to 0 or 1."""
        old, rounding = self.iterate.slopes, self.problem.rounding
        slopes = within(predicted, _DUAL_FRACTION * old, 1 - _DUAL_FRACTION * (1 - old))
        return within(slopes, rounding**2, 1 - 4 * rounding)

    def is_nearly_minimised(self, promised: Array, unit: Array) -> Array:
        """Whether a step promises no more than a few times the smoothing's own error."""
        return promised <= 3 * unit * self.level.smoothing

    def multipliers(self, slopes: Array) -> Array:
        """The derivative of G with respect to each row, given p'."""
        return self.problem.signed(slopes) * self.level.row_weights

    def net_forces(self, forces: Array) -> Array:
        return forces - self.barrier / self.level.neutral_distance

    def model(self, scale: Array, radius: Array, unit: Array, least_weight: Array) -> Model:
        """The exact gradient of G, with primal-dual curvature."""
        derivatives, iterate, box = self.derivatives, self.iterate, self.problem.box
        gradient = (
            self.weight * derivatives.gradient
            + derivatives.backward(self.multipliers(self.slopes))
            - box.push(self.net_forces(self.barrier / iterate.distance))
        )
        secants = jnp.where(self.problem.is_equality, 2 * self.secants, self.secants)
        walls = box.total(iterate.forces * scale[None] * (scale[None] / iterate.distance))
        return Model(
            derivatives,
            scale,
            scale * gradient,
            self.weight,
            self.multipliers(iterate.slopes),
            self.steepness * derivatives.gradient * scale,
            secants * self.level.row_weights**2,
            jnp.where(box.fixed, unit, walls),
            radius,
            unit,
            jnp.maximum(self.weight, least_weight),
        )

    def predict(self, step: Array) -> Duals:
        """The linearised duals, which are free of the 1/ε noise that p' has at the new point."""
        iterate, row_change = self.iterate, self.derivatives.forward(step)
        return Duals(
            self.weight + self.steepness * (self.steepness * dot(self.derivatives.gradient, step)),
            self.slopes + self.secants * self.level.row_weights * row_change,
            (self.barrier - iterate.forces * self.problem.box.along(step)) / iterate.distance,
            row_change,
        )

    def corrected(
        self, model: Model, direction: Direction, duals: Duals, wanted: Array
    ) -> tuple[Direction, Duals]:
        """The step again, aimed at the rows' values that belong to the predicted p'.

        The secant was drawn to the old estimate of p', so a step falls short by the relative
        change in that estimate. Near a solution this is most of the step's error.
        """
        level, old, new = self.level, self.iterate.slopes, duals.slopes
        miss = (
            self.shifted + level.row_weights * duals.row_change - inverse_slope(new, level.widths)
        )
        steady = jnp.abs(new - old) < jnp.minimum(old, 1 - old) / 2
        extra = jnp.where(wanted & steady, self.secants * miss, 0)
        shares = jnp.where(self.problem.is_equality, 2 * extra, extra)
        pull = model.scale * self.derivatives.backward(shares * level.row_weights)
        step = direction.step - direction.solve(pull)
        ahead = self.predict(model.scale * step)
        ahead = ahead._replace(slopes=ahead.slopes + extra)
        downhill = dot(model.gradient, step) < dot(model.gradient, direction.step) / 2
        step, duals = select(downhill, (step, ahead), (direction.step, duals))
        return direction._replace(step=step), duals

    def noise(self, scales: Scales) -> Array:
        """The rounding error of G, below which a change means nothing."""
        multipliers = self.multipliers(at_least(self.slopes, self.iterate.slopes))
        objective = self.weight * (jnp.abs(self.derivatives.value) + scales.objective)
        return 10 * self.problem.rounding * (objective + dot(jnp.abs(multipliers), scales.rows))

    def change(self, value: Array, rows: Array, distance_change: Array) -> Array:
        """G at a trial point minus G here, term by term so that the square swamps nothing."""
        level = self.level
        walls = distance_change / level.neutral_distance
        walls -= jnp.log1p(distance_change / self.iterate.distance)
        total = self._square_change(value) + jnp.sum(
            self._cost(level.shifted(rows)) - self._cost(self.shifted)
        )
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(rows))
        return jnp.where(finite, total + jnp.sum(self.barrier * walls), jnp.nan)
