"""Counters that tell whether a solve still makes progress."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.problem.problem import Problem, Scales
from objpen_jax._src.solve.certificate import Check
from objpen_jax._src.solve.settings import SHARED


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
    radius: Array
    """Of the region in which Gauss-Newton curvature is trusted, as a share of each scale."""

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
            radius=jnp.full((), SHARED.first_radius, dtype),
        )

    def moved(self, travel: Array, backtracked: Array) -> "StallCounters":
        cut = jnp.maximum(travel, self.radius / SHARED.most_radius_cut)
        # A step of several scales shows a valley that is straight, and may be very long.
        grown = jnp.maximum(
            jnp.minimum(2 * self.radius, 1), jnp.clip(travel, 2, SHARED.most_move) * travel
        )
        radius = jnp.where(backtracked, cut, jnp.maximum(self.radius, grown))
        return self._replace(travel=self.travel + travel, radius=radius)

    @property
    def chases_noise(self) -> Array:
        """Newton's steps go on without gain where f cancels inside, as a factorisation does."""
        return (self.idle_steps > SHARED.polishing_steps) & (self.polishing == 0)

    def radius_for(self, problem: Problem) -> Array | None:
        """Exact curvature needs no radius, only a line search."""
        return self.radius if problem.objective.is_gauss_newton else None

    def after(
        self, check: Check, usable: Array, value: Array, tolerance: Array, scales: Scales
    ) -> "StallCounters":
        """Count a step as idle unless the KKT error, x or f has moved by more than noise."""
        moved = usable & (self.travel > SHARED.noticeable)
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
