"""Algorithms 7, 9 and 10 as schemes for the shared loop: unscaled, unshifted, by midpoints.

`Settings.constants` is (ε₁, η, p). The departures from the text are marked here, and
explained in docs/paper.md.
"""

import functools

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import largest, select
from objpen_jax._src.inner.penalty import Iterate, Level, Penalty
from objpen_jax._src.inner.protocol import Model
from objpen_jax._src.outer.bisection import Bracket
from objpen_jax._src.outer.certificate import allowed_violation
from objpen_jax._src.outer.loop import Scheme
from objpen_jax._src.outer.schedule import Report, Stage
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Settings
from objpen_jax._src.problem.scaling import Scales


def _is_zero(derivatives: Linearisation, target: Array, tolerance: Array) -> Array:
    """Step 3's G(x, M) = 0. Departure: a feasible f at or below M, to a tolerance, shows it."""
    gap = (derivatives.value - target) / jnp.maximum(jnp.abs(target), 1)
    return (gap <= tolerance / 10) & jnp.all(derivatives.rows <= tolerance / 10)


class _Smoothed(Penalty):
    """Function (16), whose square is two-sided."""

    def __init__(
        self, derivatives: Linearisation, level: Level, iterate: Iterate, settings: Settings
    ) -> None:
        self.settings = settings
        super().__init__(derivatives, level, iterate)

    def _square(self) -> tuple[Array, Array]:
        return 2 * (self.derivatives.value - self.level.target), self.level.steepness

    def _square_change(self, value: Array) -> Array:
        rise = value - self.derivatives.value
        return rise * (self.weight + rise)

    def model(self, scale: Array, radius: Array, unit: Array, least_weight: Array) -> Model:
        # Below M the true Hessian is slightly indefinite, which would send steps along f = M.
        model = super().model(scale, radius, unit, least_weight)
        return model._replace(weight=jnp.maximum(model.weight, 0))

    def is_nearly_minimised(self, promised: Array, unit: Array) -> Array:
        """The paper minimises exactly, so only rounding or G = 0 ends a level."""
        return _is_zero(self.derivatives, self.level.target, self.settings.tolerance)


class _Power(_Smoothed):
    """Function (4). The secant serves here too, since t₊ᵖ has no curvature left of zero."""

    def _cost(self, shifted: Array) -> Array:
        return jnp.maximum(shifted, 0) ** self.settings.constants[2]

    def _slopes_and_secants(self) -> tuple[Array, Array]:
        power, estimate = self.settings.constants[2], self.iterate.slopes
        slopes = power * jnp.maximum(self.shifted, 0) ** (power - 1)
        matching = jnp.maximum((estimate / power) ** (1 / (power - 1)), self.problem.rounding**4)
        run = self.shifted - matching
        tangent = (power - 1) * estimate / matching
        return slopes, jnp.where(jnp.abs(run) <= matching / 100, tangent, (slopes - estimate) / run)

    def next_slopes(self, predicted: Array) -> Array:
        return jnp.maximum(predicted, jnp.maximum(self.iterate.slopes / 20, self.problem.rounding))


def _next_stage(
    algorithm: int,
    stage: Stage,
    report: Report,
    derivatives: Linearisation,
    iterate: Iterate,
    scales: Scales,
    settings: Settings,
    opening: Array,
    warm: Array,
) -> tuple[Stage, Iterate]:
    first_smoothing, rate, _ = settings.constants
    (lower, upper, target, _), smoothing = stage.bracket, stage.level.smoothing
    value, rounding = derivatives.value, derivatives.problem.rounding
    floor = rounding**0.7
    allowed = allowed_violation(scales, settings.tolerance, rounding)

    reached = _is_zero(derivatives, target, settings.tolerance)
    # Only a row that pushes back can hold f above M, so any other gap is rounding.
    reached |= jnp.all(derivatives.rows <= (0 if algorithm == 10 else -10 * smoothing))
    reached &= report.solved
    # Departure: Algorithm 9 minimises the kinked function (6) as the limit of (16).
    minimised = report.solved & (smoothing <= floor if algorithm == 9 else True)
    # Step 4 stops at a feasible point. Departure: the loop stops only once the KKT test
    # passes, so until then ε shrinks, or in Algorithm 10, which has none, a rises.
    too_low = jnp.any(derivatives.rows > allowed) | (smoothing <= floor) | (algorithm == 10)
    too_low &= minimised & ~reached
    too_high = reached | (too_low & (value < target))
    lower = jnp.where(too_low & ~too_high, target, lower)  # Step 4
    upper = jnp.where(too_high, target, upper)  # Step 3
    lower, upper = select(opening, settings.bracket, (lower, upper))  # Step 1
    midpoint = (lower + upper) / 2

    # Departure: ε has a floor, and falls only while M stays.
    moved = opening | reached | too_low
    finer = jnp.where(report.solved & ~moved, jnp.maximum(rate * smoothing, floor), smoothing)
    finer = jnp.where(moved if algorithm == 9 else opening, first_smoothing, finer)
    width = (upper - lower) / jnp.maximum(jnp.abs(midpoint), 1)
    level = stage.level._replace(
        target=midpoint,
        steepness=jnp.full_like(value, 2**0.5),
        smoothing=finer,
        widths=jnp.full_like(derivatives.rows, finer),
        shifts=jnp.zeros_like(derivatives.rows),
    )
    weight = jnp.maximum(2 * jnp.abs(value - midpoint), settings.tolerance)
    following = stage._replace(
        bracket=Bracket(lower, upper, midpoint, reached),
        level=level,
        opening_weight=weight,
        unit=jnp.maximum(weight * scales.objective, largest(iterate.slopes * scales.rows)),
        progressed=(moved | (finer < smoothing)) & (width > 100 * rounding),
    )
    # Estimates that have settled at 0 or 1 would hide the kinks from the next level.
    slopes = jnp.clip(iterate.slopes, 1e-3, jnp.inf if algorithm == 10 else 1 - 1e-3)
    return following, iterate._replace(slopes=jnp.where(moved, slopes, iterate.slopes))


SCHEMES = {
    7: Scheme(_Smoothed, functools.partial(_next_stage, 7), level_steps=100),
    9: Scheme(_Smoothed, functools.partial(_next_stage, 9), level_steps=100),
    10: Scheme(_Power, functools.partial(_next_stage, 10), level_steps=100),
}
