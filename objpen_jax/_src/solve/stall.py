"""Counters that tell whether a solve still makes progress."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.solve.certificate import Check
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import inf_norm


class StallCounters(NamedTuple):
    retreats: Array
    """Points in a row at which a value or a gradient was not finite."""
    passes: Array
    """Points near this one that passed the KKT test."""
    polishing: Array
    """Iterations since one of them was certified."""
    retrying: Array
    """Whether this point's violation is locally least, and the solve is to start once more."""
    idle_steps: Array
    error: Array
    """The least KKT error since x last moved noticeably."""
    value: Array
    """The least f since then."""
    travel: Array
    """Since the last step that made progress."""
    majorant: Array
    """The share of a norm's curvature that is its majorant's, which frees steps at its tip."""

    @classmethod
    def zero(cls, dtype: np.dtype) -> "StallCounters":
        count, endless = jnp.int32(0), jnp.full((), jnp.inf, dtype)
        return cls(
            retreats=count,
            passes=count,
            polishing=count,
            retrying=jnp.asarray(False),
            idle_steps=count,
            error=endless,
            value=endless,
            travel=jnp.zeros((), dtype),
            majorant=jnp.zeros((), dtype),
        )

    def moved(self, travel: Array, backtracked: Array) -> "StallCounters":
        """The majorant comes in after a step that was cut or idle."""
        majorant = jnp.where(backtracked | (self.idle_steps > 0), 1, self.majorant)
        return self._replace(travel=self.travel + travel, majorant=majorant)

    def after(
        self, check: Check, usable: Array, value: Array, tolerance: Array, scales: Scales
    ) -> "StallCounters":
        """Count a step as idle unless the KKT error, x or f has moved by more than noise."""
        moved = usable & (self.travel > SHARED.noticeable)
        closer = moved | (usable & (check.error < self.error / 2) & (self.error > 1))
        lower = moved | (usable & (value < self.value - tolerance * scales.objective))
        passes = self.passes + (usable & (check.error <= 1))
        # At a tip no gradient vanishes. Where one does, Newton's own curvature is faster.
        smooth = (check.stationarity > 0) & (check.stationarity * tolerance < SHARED.noticeable)
        return self._replace(
            majorant=jnp.where(smooth, 0, jnp.where(check.error > self.error, 1, self.majorant)),
            retreats=jnp.where(usable, 0, self.retreats + 1),
            passes=jnp.where(check.error < SHARED.nearly_passing, passes, 0),
            idle_steps=jnp.where(closer | lower, 0, self.idle_steps + 1),
            error=jnp.where(closer, check.error, self.error),
            value=jnp.where(lower, value, self.value),
            travel=jnp.where(closer | lower, 0, self.travel),
        )


def relative_size(move: Array, scales: Scales) -> Array:
    """The largest move of a variable, as a share of its scale."""
    return inf_norm(move / jnp.where(scales.variables > 0, scales.variables, 1))
