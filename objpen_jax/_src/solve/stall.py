"""Counters that tell whether a solve still makes progress."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.solve.candidate import Check
from objpen_jax._src.solve.settings import SHARED


class StallCounters(NamedTuple):
    retreats: Array
    """Points in a row at which a value or a gradient was not finite."""
    passes: Array
    """Points near this one that passed the KKT test."""
    polishing: Array
    """Iterations since one of them was certified."""
    short_steps: Array
    """How many in a row went next to nowhere."""
    idle_steps: Array
    error: Array
    """The least KKT error since x last moved noticeably."""
    value: Array
    """The least f since then."""
    travel: Array
    """Since the last step that made progress."""

    @classmethod
    def zero(cls, dtype: np.dtype) -> "StallCounters":
        count, endless = jnp.int32(0), jnp.full((), jnp.inf, dtype)
        return cls(
            retreats=count,
            passes=count,
            polishing=count,
            short_steps=count,
            idle_steps=count,
            error=endless,
            value=endless,
            travel=jnp.zeros((), dtype),
        )

    def moved(self, length: Array, travel: Array) -> "StallCounters":
        """After the share `length` of a step."""
        short = (length < SHARED.short_step) & (travel < SHARED.short_travel)
        short_steps = jnp.where(short, self.short_steps + 1, 0)
        return self._replace(travel=self.travel + travel, short_steps=short_steps)

    @property
    def is_noisy(self) -> Array:
        """Newton's steps go on without gain where f cancels inside, as a factorisation does."""
        return (self.idle_steps > SHARED.polishing_steps) & (self.polishing == 0)

    def after(
        self, check: Check, usable: Array, value: Array, tolerance: Array, scales: Scales
    ) -> "StallCounters":
        """Count a step as idle unless the KKT error, x or f has moved by more than noise."""
        moved = usable & (self.travel > SHARED.significant)
        closer = moved | (usable & (check.error < self.error / 2) & (self.error > 1))
        # At the end of a narrow valley, f is far below its own scale.
        size = jnp.clip(jnp.abs(value), tolerance * scales.objective, scales.objective)
        lower = moved | (usable & (value < self.value - tolerance * size))
        passes = self.passes + (usable & (check.error <= 1))
        return self._replace(
            retreats=jnp.where(usable, 0, self.retreats + 1),
            passes=jnp.where(check.error < SHARED.nearly_passing, passes, 0),
            idle_steps=jnp.where(closer | lower, 0, self.idle_steps + 1),
            error=jnp.where(closer, check.error, self.error),
            value=jnp.where(lower, value, self.value),
            travel=jnp.where(closer | lower, 0, self.travel),
        )
