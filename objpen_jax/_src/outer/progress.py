"""Running accounts: whether a solve still makes progress, and what it has to show so far."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import finite_or, select
from objpen_jax._src.outer.certificate import NEARLY_THERE, Candidate, Check
from objpen_jax._src.outer.status import RUNNING, Status
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Scales, Settings
from objpen_jax._src.xla.kernels import dot, largest, once

# A change of this share is a real one, and not the tail of a convergence.
NOTICEABLE = 1e-2


class Watch(NamedTuple):
    """Running counts for `status.decide`."""

    retreats: Array
    """Points in a row at which a value or a gradient was not finite."""
    passes: Array
    """Points near this one that passed the KKT test."""
    sharpening: Array
    """Turns since one of them was certified."""
    idle_steps: Array
    error: Array
    """The least KKT error since x last moved noticeably."""
    value: Array
    """The least f since then."""
    travel: Array
    """Since the last step that made progress."""


def blank_watch(dtype: np.dtype) -> Watch:
    count, endless = jnp.int32(0), jnp.full((), jnp.inf, dtype)
    return Watch(count, count, count, count, endless, endless, jnp.zeros((), dtype))


def distance(move: Array, scales: Scales) -> Array:
    return largest(move / jnp.where(scales.variables > 0, scales.variables, 1))


def update_watch(
    watch: Watch, check: Check, usable: Array, value: Array, negligible: Array
) -> Watch:
    """Count a step as idle unless the KKT error, x or f has moved by more than noise."""
    moved = usable & (watch.travel > NOTICEABLE)
    closer = moved | (usable & (check.error < watch.error / 2) & (watch.error > 1))
    lower = moved | (usable & (value < watch.value - negligible))
    passes = watch.passes + (usable & (check.error <= 1))
    return watch._replace(
        retreats=jnp.where(usable, 0, watch.retreats + 1),
        passes=jnp.where(check.error < NEARLY_THERE, passes, 0),
        idle_steps=jnp.where(closer | lower, 0, watch.idle_steps + 1),
        error=jnp.where(closer, check.error, watch.error),
        value=jnp.where(lower, value, watch.value),
        travel=jnp.where(closer | lower, 0, watch.travel),
    )


class Record(NamedTuple):
    """What a solve would return if it ended now."""

    best: Candidate
    rank: tuple[Array, Array]
    """Of `best`; the lower the better."""
    scales: Scales
    """At the point that was last examined."""
    status: Array
    culprits: Array
    steps: Array
    levels: Array
    level_steps: Array
    trials: Array
    """The points that line searches have evaluated."""


def blank_record(problem: Problem, x: Array, settings: Settings) -> Record:
    zero, count, (lower, upper) = jnp.zeros((), x.dtype), jnp.int32(0), settings.bracket
    valid = problem.box.is_valid() & jnp.isfinite(largest(x)) & (lower < upper)
    valid &= (settings.tolerance > 0) & (settings.max_steps >= 0)
    if settings.relaxation is not None:
        valid &= (settings.relaxation >= 0) & (settings.relaxation < jnp.inf)
    rows, unknown = jnp.zeros(problem.is_equality.shape, x.dtype), zero + jnp.nan
    return Record(
        Candidate(x, unknown, rows, jnp.zeros_like(problem.box.limits), unknown, unknown, unknown),
        (zero + jnp.inf, zero + jnp.inf),
        Scales(jnp.ones_like(x), zero + 1, rows + 1),
        jnp.where(valid, jnp.int32(RUNNING), jnp.int32(Status.INVALID_INPUT)),
        *[count] * 5,
    )


def note_point(
    record: Record,
    derivatives: Linearisation,
    point: Candidate,
    culprits: Array,
    tolerance: Array,
    certified: Array,
    kept: Array,
) -> Record:
    """Keep the more useful point: the latest that is `certified`, for as long as that is `kept`.

    Otherwise it is the one with the least violation, or among nearly feasible points the least f.
    Each of those is charged twice what its violation may have gained, by its multipliers.
    """
    violations = derivatives.problem.violations(derivatives.rows)
    excess = largest(violations / jnp.minimum(record.scales.rows, 1))
    excess = jnp.where(culprits == 0, jnp.maximum(excess, jnp.sqrt(tolerance)), jnp.inf)
    merit = point.value + finite_or(2 * dot(jnp.abs(point.multipliers), violations), 0)
    tied = (excess == record.rank[0]) & (culprits == 0)
    better = (excess < record.rank[0]) | (tied & (merit < record.rank[1]))
    better = certified | (better & ~kept)
    # These statuses are statements about the current point.
    better |= (record.status == Status.INFEASIBLE) | (record.status == Status.UNBOUNDED)
    better |= jnp.isnan(record.best.value) & (record.culprits == 0)
    best, rank = select(once(better), (point, (excess, merit)), (record.best, record.rank))
    return record._replace(best=best, rank=rank, culprits=culprits)


def note_step(record: Record, moving: Array, opened: Array, trials: Array) -> Record:
    return record._replace(
        steps=record.steps + moving,
        levels=record.levels + (opened & moving),
        level_steps=jnp.where(opened, 0, record.level_steps) + moving,
        trials=record.trials + jnp.where(moving, trials, 0),
    )
