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
    """That of an inequality falls no further than this, so that it can soon come back."""
    most_gain: float = 0.04
    """A shift moves by this much in a step, at first. The optimiser must be able to follow."""
    settling: float = 100.0
    """After this many steps the gain falls as 1/k, which averages the noise (Robbins and Monro)."""
    persistent: float = 0.3
    """A mean of this share of a row's size is four standard errors, so its weight is still off."""
    recovery: float = 0.02
    """The gain then grows by this share in each step, in the manner of Kesten (1958)."""
    memory: float = 100.0
    """The steps over which a row's mean and size are taken."""
    stiffness: float = 0.15
    """The batch's own row, over its size, adds this to the shift. Less would let the weight swing,
    and more would pass the batch's noise on to the model."""


SETTINGS = Settings()


class Shifts(NamedTuple):
    """Each has an entry for each row."""

    unit: Array
    """The weight at a shift of zero, or zero while that is unknown."""
    shift: Array
    age: Array
    """The steps that have lowered the gain."""
    seen: Array
    """The values seen, up to the length of the memory."""
    mean: Array
    size: Array
    """The root of the mean square."""

    @classmethod
    def first(cls, unit: Array) -> "Shifts":
        # Each is an array of its own, so that the state can be donated.
        return cls(unit, *(jnp.zeros_like(unit) for _ in cls._fields[1:]))

    def weights(self, equalities: np.ndarray, rows: Array | float = 0.0) -> Array:
        """The slope of each row's term, where the rows have these values."""
        # No outlier counts for more than it can add to a running size.
        size = jnp.maximum(self.size, jnp.abs(rows) / SETTINGS.memory**0.5)
        t = self.shift + SETTINGS.stiffness * finite_or(rows / size, 0)
        # As in G, an equality is two inequalities.
        return self.unit * (_slope(t) - jnp.where(equalities, _slope(-t), 0))

    def after(self, rows: Array, value: Array, equalities: np.ndarray) -> "Shifts":
        """A row that is not finite stays as it was. `value` is f's."""
        seen = jnp.minimum(self.seen + 1, SETTINGS.memory)
        mean = self.mean + (rows - self.mean) / seen
        size = jnp.hypot(self.size * jnp.sqrt(1 - 1 / seen), rows / jnp.sqrt(seen))
        inverse = jnp.where(size > 0, 1 / size, 0)
        persists = jnp.abs(mean) * inverse > SETTINGS.persistent
        age = jnp.where(persists, self.age * (1 - SETTINGS.recovery), self.age) + 1
        gain = SETTINGS.most_gain * jnp.minimum(1, SETTINGS.settling / age)
        lowest = -jnp.where(equalities, SETTINGS.span, SETTINGS.idle_span).astype(rows.dtype)
        following = Shifts(
            unit=jnp.where(
                self.unit > 0, self.unit, finite_or(FIRST_SHARE * jnp.abs(value) * inverse, 0)
            ),
            shift=jnp.clip(self.shift + gain * rows * inverse, lowest, SETTINGS.span),
            age=age,
            seen=seen,
            mean=mean,
            size=size,
        )
        return select(jnp.isfinite(rows), following, self)


def _slope(shift: Array) -> Array:
    """p'_ε at t = (shift - span)·ε/2, over its value at a shift of zero."""
    slope = jax.grad(lambda t: jnp.sum(smooth_plus(t, 2.0)))(shift - SETTINGS.span)
    return slope * (2 * jnp.exp(SETTINGS.span))
