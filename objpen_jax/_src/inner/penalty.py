"""The penalty function G around one iterate, and Newton's equations for it.

    G(x, s) = ((f - M)₊)² / (2w) + Σ rᵢ·(p_ε(tᵢ + hᵢ) + p_ε(-tᵢ - hᵢ)) - σμ·Σ log d

Here t is a row plus its slack s, which only an inequality has. d runs over the slacks and the
distances to the bounds, and σ = (f - M)/w is the weight of f. Each shift h is renewed at every
step, so that the row's term has the slope σ·y at t = 0, where y is its multiplier. All that
follows is for G/σ, which has the units of f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.linalg.system import Answer, Pair
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.xla.kernels import dot, largest, total

# A step may be bent by this share of its length, which hardly slows Newton's method.
_SLIGHT_BEND = 1e-4


class Iterate(NamedTuple):
    """A point with its slacks and multipliers, in the user's units; or a change in one."""

    x: Array
    distance: Array
    """To each bound. Kept apart from x, because it may be finer than x can resolve."""
    slack: Array
    """Zero for an equality."""
    forces: Array
    """The multipliers of the bounds."""
    multipliers: Array


class Level(NamedTuple):
    """The parameters of G, other than M."""

    barrier: Array
    """μ."""
    smoothing: Array
    """ε, as a share of each row's size."""
    strength: Array
    """ε times the curvature of a scaled row's term, which is about 2r/σ."""
    restoring: Array
    """Whether f is set aside. G is then the smoothed sum of the violations, unshifted."""
    caps: Array
    """While restoring, the weight of each violation, which bounds its multiplier."""
    margins: Array
    """How far inside each inequality is aimed, so that rounding hides no violation."""
    first_violation: Array
    """The weighted violation when this mode began."""

    @property
    def weight(self) -> Array:
        """Of f, in G/σ."""
        return jnp.where(self.restoring, 0, jnp.ones_like(self.barrier))

    def residual(self, rows: Array, slack: Array) -> Array:
        """t."""
        return rows + self.margins + slack

    def units(self, scales: Scales) -> Scales:
        """The caps are made so that the violations have unit size."""
        return scales._replace(objective=jnp.where(self.restoring, 1, scales.objective))


class Penalty:
    def __init__(
        self, derivatives: Linearisation, scales: Scales, level: Level, iterate: Iterate
    ) -> None:
        self.problem, self.derivatives = derivatives.problem, derivatives
        self.scales, self.level, self.iterate = level.units(scales), level, iterate
        self.residual = level.residual(derivatives.rows, iterate.slack)
        self.walls = jnp.where(self.problem.box.present, level.barrier, 0)
        # The gradient of f's term and of the bounds' barrier.
        pushed = self.problem.box.push(self.walls / iterate.distance)
        self.pull = level.weight * derivatives.gradient - pushed
        inverse = jnp.where(self.problem.is_equality, 0, 1 / iterate.multipliers)
        self._centring = level.barrier * inverse - iterate.slack
        self._slack_softness = iterate.slack * inverse
        self._to_scaled = scales.rows / self.scales.objective

    def magnitude(self, residual: Array) -> Array:
        """|t|, which is rounded off while restoring, so that a step can follow a curved row."""
        width = jnp.where(self.level.restoring, self.level.barrier / self.level.caps, 0)
        return jnp.where(self.level.restoring, jnp.sqrt(residual**2 + width**2), jnp.abs(residual))

    def equations(self) -> tuple[Array, Array, Pair]:
        """The diagonal, the softness and the right side of the scaled `System`.

        A row's softness is the inverse of its curvature. That follows the secant of p', not p'',
        so a row gives way in proportion to its violation. The slacks have been eliminated.
        """
        level, iterate, box = self.level, self.iterate, self.problem.box
        scale, unit, rows = self.scales
        sides = iterate.forces / unit * scale[None] * (scale[None] / iterate.distance)
        gradient = self.pull + self.derivatives.backward(iterate.multipliers)

        size = self.magnitude(self.residual)
        spare = level.caps - iterate.multipliers * self.residual / size
        spare = jnp.maximum(spare, self.problem.rounding**0.75 * level.caps)
        own = jnp.where(level.restoring, size / spare / self._to_scaled, size / level.strength)
        own = (own + self._slack_softness / self._to_scaled) / rows
        unshifted = (level.caps * self.residual - iterate.multipliers * size) / spare
        missing = jnp.where(level.restoring, unshifted, self.residual)
        return (
            jnp.where(box.fixed, 1, box.total(sides)),
            level.smoothing / level.strength + own,
            (-gradient * (scale / unit), -(missing + self._centring) / rows),
        )

    def step(self, answer: Answer) -> Iterate:
        iterate, box = self.iterate, self.problem.box
        x, multipliers = self.scales.variables * answer.step, answer.multipliers / self._to_scaled
        distance = box.along(x)
        forces = (self.walls - iterate.forces * distance) / iterate.distance - iterate.forces
        slack = self._centring - self._slack_softness * multipliers
        # A variable that rests on its bound overshoots it by a hair when the force there grows.
        # That must not cut the whole step short, so it is sent to where that force will hold it.
        over = -distance - iterate.distance
        slight = over < _SLIGHT_BEND * largest(answer.step) * self.scales.variables[None]
        rest = jnp.minimum(iterate.distance / 2, self.walls / (iterate.forces + forces))
        bend = jnp.where(slight & (over > 0), over + rest, 0)
        x += box.push(bend)
        return Iterate(x, box.along(x), slack, forces, multipliers)

    def slope(self, step: Iterate) -> Array:
        """Of f's term and the barrier, along a step."""
        return dot(self.pull, step.x) - self.level.barrier * total(self.over_slack(step.slack))

    def over_slack(self, change: Array) -> Array:
        return jnp.where(self.problem.is_equality, 0, change / self.iterate.slack)
