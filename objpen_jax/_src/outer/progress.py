"""Running counts: when a level has ended, and when a solve has stopped making progress."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import largest
from objpen_jax._src.inner.line_search import Search
from objpen_jax._src.outer.certificate import Check
from objpen_jax._src.outer.schedule import Report
from objpen_jax._src.problem.scaling import Scales


class Progress(NamedTuple):
    """The course of the current level."""

    steps: Array
    travel: Array
    scale: Array
    """The variables' scale when the level opened."""
    ended: Array
    report: Report


class Watch(NamedTuple):
    """Running counts for `certificate.decide_status`."""

    retreats: Array
    passes: Array
    idle_levels: Array
    errors: Array
    """The KKT error and its complementarity part, when a level last made progress."""
    value: Array
    """f at that time."""


def blank_watch(dtype: np.dtype) -> Watch:
    count = jnp.int32(0)
    return Watch(count, count, count, jnp.full(2, jnp.inf, dtype), jnp.full((), jnp.inf, dtype))


def update_watch(
    watch: Watch,
    progress: Progress,
    progressed: Array,
    check: Check,
    usable: Array,
    value: Array,
    negligible: Array,
) -> Watch:
    """Count a level as idle unless the KKT error, x or f moved by more than noise."""
    closing = progress.ended & usable
    errors = jnp.stack([check.error, check.complementarity])
    improved = jnp.any((errors < watch.errors / 2) & (errors > 1)) | progressed
    improved |= (progress.travel > 1e-2) | (value < watch.value - negligible)
    return Watch(
        jnp.where(usable, 0, watch.retreats + 1),
        jnp.where(check.error < 1e4, watch.passes + (usable & (check.error <= 1)), 0),
        jnp.where(closing & improved, 0, watch.idle_levels + closing),
        jnp.where(closing & improved, errors, watch.errors),
        jnp.where(closing & improved, value, watch.value),
    )


def update_progress(
    progress: Progress,
    report: Report,
    found: Search,
    scales: Scales,
    most_steps: int,
) -> Progress:
    fresh, lengths = progress.ended, jnp.where(scales.variables > 0, scales.variables, jnp.inf)
    steps = jnp.where(fresh, 0, progress.steps) + 1
    travel = jnp.where(fresh, 0, progress.travel) + largest(found.move / lengths)
    scale = jnp.where(fresh, lengths, progress.scale)
    outgrown = jnp.any(lengths > 10 * scale)
    ended = report.solved | ~found.accepted | (steps >= most_steps) | outgrown
    return Progress(steps, travel, scale, ended, report)
