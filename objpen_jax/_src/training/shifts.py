"""The rule that moves each row's shift in p_ε, from noisy values of the row.

A row's weight is a multiple of p'_ε at its shift. The shifts lie on the exponential branch, so a
shift that integrates the row changes the weight by a factor, whatever the units: this is the
exponential method of multipliers (Bertsekas 1982, Chapter 5). ε follows the row's running size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import finite_or, select
from objpen_jax._src.problem.smoothing import smooth_plus
from objpen_jax._src.training.guess import FIRST_SHARE


@dataclass(frozen=True)
class Settings:
    """One set for all problems. Rows are in units of their size, and shifts in units of ε/2."""

    span: float = 16.0
    """A weight stays below e to this power of its first guess: a factor of ten million."""
    idle_span: float = 7.0
    """An inequality's shift stops here, so that it can soon come back. Its weight is then zero."""
    most_gain: float = 0.02
    """A shift moves by this much in a step, at first. The optimiser must be able to follow."""
    settling: float = 100.0
    """After this many steps the gain falls as 1/k, which averages the noise (Robbins and Monro)."""
    significance: float = 2.0
    """A mean of this many standard errors shows that a row's weight is still off."""
    recovery: float = 0.015
    """The gain then grows by this share in each step, in the manner of Kesten (1958)."""
    memory: float = 100.0
    """The steps over which a row's mean is taken, and the fewest for its drift and its size."""
    short_memory: float = 10.0
    """A mean over these, beside that one, shows which way a row or f is going."""
    most_premium: float = 2.5
    """While a row comes closer to zero, its weight stays within this factor of its price in f."""
    most_move: float = 0.5
    """Of a shift in one step. Only a value far beyond all earlier ones would ask for more."""
    stiffness: float = 0.4
    """The row's recent mean, over its size, adds this to the shift. Less would let the weight
    swing, and more would pass the batches' noise on to the model."""


SETTINGS = Settings()


class Trend(NamedTuple):
    """Two running means."""

    seen: Array
    """The values so far."""
    mean: Array
    recent: Array

    @property
    def change(self) -> Array:
        return self.recent - self.mean

    def after(self, values: Array) -> "Trend":
        seen = self.seen + 1
        return Trend(
            seen,
            self.mean + (values - self.mean) / jnp.minimum(seen, SETTINGS.memory),
            self.recent + (values - self.recent) / jnp.minimum(seen, SETTINGS.short_memory),
        )


class Shifts(NamedTuple):
    """All but the last have an entry for each row."""

    unit: Array
    """The weight at a shift of zero, or zero while that is unknown."""
    shift: Array
    age: Array
    """The steps that have lowered the gain."""
    drift: Array
    """The mean over that many steps, which sees a small excess of rare values."""
    size: Array
    """The root of their mean square."""
    rows: Trend
    objective: Trend

    @classmethod
    def first(cls, unit: Array) -> "Shifts":
        def zeros(count: int, shape: tuple[int, ...]) -> list[Array]:
            # Each is an array of its own, so that the state can be donated.
            return [jnp.zeros(shape, unit.dtype) for _ in range(count)]

        shift, age, drift, size = zeros(4, unit.shape)
        return cls(
            unit, shift, age, drift, size, Trend(*zeros(3, unit.shape)), Trend(*zeros(3, ()))
        )

    def weights(self, equalities: np.ndarray) -> Array:
        """The slope of each row's term. A batch has no say in its own, or rare values would count
        for more or less than their share.
        """
        recent = finite_or(self.rows.recent / self.size, 0)
        return self._replace(shift=self.shift + SETTINGS.stiffness * recent).multipliers(equalities)

    def multipliers(self, equalities: np.ndarray) -> Array:
        """The weights without the noise of the last few batches."""
        t = self.shift
        # As in G, an equality is two inequalities.
        slope = _slope(t) - _slope(jnp.where(equalities, -t, -SETTINGS.idle_span))
        return self.unit * jnp.where(equalities | (t > -SETTINGS.idle_span), slope, 0)

    def after(self, rows: Array, value: Array, equalities: np.ndarray) -> "Shifts":
        """A row that is not finite stays as it was. `value` is f's.

        The move is linear in the batch's row, with a factor that only earlier batches have set. So
        the shift comes to rest where the row's mean is zero, however rare its large values are.
        """
        inverse = finite_or(1 / jnp.where(self.size > 0, self.size, jnp.abs(rows)), 0)
        window = jnp.minimum(self.rows.seen + 1, jnp.maximum(self.age, SETTINGS.memory))
        errors = jnp.abs(self.drift) * inverse * jnp.sqrt(2 * jnp.maximum(window, SETTINGS.memory))
        persists = errors > SETTINGS.significance
        waits = persists & self._is_on_its_way(equalities)
        age = jnp.where(persists & ~waits, self.age * (1 - SETTINGS.recovery), self.age) + 1
        gain = jnp.where(waits, 0, SETTINGS.most_gain * jnp.minimum(1, SETTINGS.settling / age))
        move = jnp.clip(gain * rows * inverse, -SETTINGS.most_move, SETTINGS.most_move)
        lowest = -jnp.where(equalities, SETTINGS.span, SETTINGS.idle_span).astype(rows.dtype)
        guess = finite_or(FIRST_SHARE * jnp.abs(value) * inverse, 0)
        following = self._replace(
            unit=jnp.where(self.unit > 0, self.unit, guess),
            shift=jnp.clip(self.shift + move, lowest, SETTINGS.span),
            age=age,
            drift=self.drift + (rows - self.drift) / window,
            size=jnp.hypot(self.size * jnp.sqrt(1 - 1 / window), rows / jnp.sqrt(window)),
            rows=self.rows.after(rows),
        )
        objective = select(jnp.isfinite(value), self.objective.after(value), self.objective)
        return select(jnp.isfinite(rows), following, self)._replace(objective=objective)

    def _is_on_its_way(self, equalities: np.ndarray) -> Array:
        """Whether a row nears zero, and a further move of its weight would only wind that up.

        Its *price* is the change in f for each change in the row, which at a solution is its
        multiplier. A weight far above that would not hurry an optimiser such as Adam, and one far
        below has no effect left to lose.
        """
        weights, row = self.weights(equalities), self.rows
        premium = jnp.abs(weights * row.change / self.objective.change)
        is_past = jnp.where(
            weights * row.recent > 0,
            premium > SETTINGS.most_premium,
            premium < 1 / SETTINGS.most_premium,
        )
        return is_past & (row.change * row.recent < 0)


def _slope(shift: Array) -> Array:
    """p'_ε at t = (shift - span)·ε/2, over its value at a shift of zero."""
    slope = jax.grad(lambda t: jnp.sum(smooth_plus(t, 2.0)))(shift - SETTINGS.span)
    return slope * (2 * jnp.exp(SETTINGS.span))
