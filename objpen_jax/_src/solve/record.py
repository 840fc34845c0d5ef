"""What a solve has to show so far: its best point, its status and its counts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, when
from objpen_jax._src.problem.problem import Options, Problem, Scales
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.solve.status import RUNNING, Culprits, Status
from objpen_jax._src.xla.kernels import inf_norm


class Record(NamedTuple):
    """What a solve would return if it ended now."""

    best: Candidate
    rank: tuple[Array, Array]
    """Of `best`; the lower the better."""
    least_violation: Array
    """The sum of the violations at `best` if that is locally least, or else infinite."""
    was_feasible: Array
    """Whether any point has met the constraints."""
    start: Array
    ceiling: Array
    """f at the start if that is feasible, or else infinite. No answer may be worse."""
    ends: tuple[Array, Array]
    """What the penalty method has proved so far: values below and above the optimal one."""
    left_at: Array
    """f at the last point that passed the KKT test, and was left for a restart."""
    undefined: Array
    """As in `Evaluation`, at the point that was last examined."""
    scales: Scales
    """At the point that was last examined."""
    status: Array
    culprits: Culprits
    steps: Array
    """Of this round."""
    first_step: Array
    """What `steps` was when this call began; below zero if earlier rounds took some."""
    levels: Array
    level_steps: Array
    trials: Array
    """The points that line searches have evaluated."""


def blank_record(problem: Problem, x: Array, options: Options) -> Record:
    zero, count, (lower, upper) = jnp.zeros((), x.dtype), jnp.int32(0), options.bracket
    valid = problem.box.is_valid() & jnp.isfinite(inf_norm(x)) & (lower < upper)
    valid &= (options.tolerance > 0) & (options.max_steps >= 0)
    if options.time_limit is not None:
        valid &= options.time_limit.seconds >= 0
    if options.relaxation is not None:
        valid &= (options.relaxation >= 0) & (options.relaxation < jnp.inf)
    rows, unknown = jnp.zeros(problem.is_equality.shape, x.dtype), zero + jnp.nan
    start = problem.box.clip(x)
    unseen = jnp.asarray(False), zero + jnp.inf
    is_feasible, ceiling = when(valid, lambda: _feasible_value(problem, start), unseen)
    return Record(
        best=Candidate(
            x=x,
            value=unknown,
            multipliers=rows,
            bound_multipliers=jnp.zeros_like(problem.box.limits),
            stationarity=unknown,
            feasibility=unknown,
            complementarity=unknown,
            steepest=count - 1,
        ),
        rank=(zero + jnp.inf, zero + jnp.inf),
        least_violation=zero + jnp.inf,
        was_feasible=is_feasible,
        start=start,
        ceiling=ceiling,
        ends=(zero - jnp.inf, zero + jnp.inf),
        left_at=zero + jnp.inf,
        undefined=jnp.asarray(False),
        scales=Scales(variables=jnp.ones_like(x), objective=zero + 1, rows=rows + 1),
        status=jnp.where(valid, jnp.int32(RUNNING), jnp.int32(Status.INVALID_INPUT)),
        culprits=Culprits(count, count - 1),
        steps=count,
        first_step=count,
        levels=count,
        level_steps=count,
        trials=count,
    )


def _feasible_value(problem: Problem, x: Array) -> tuple[Array, Array]:
    value, rows = problem.as_written(x)
    is_feasible = inf_norm(problem.violations(rows)) == 0
    return is_feasible, jnp.where(is_feasible, finite_or(value, jnp.inf), jnp.inf)


def note_step(record: Record, moving: Array, opened: Array, trials: Array) -> Record:
    return record._replace(
        steps=record.steps + moving,
        levels=record.levels + (opened & moving),
        level_steps=jnp.where(opened, 0, record.level_steps) + moving,
        trials=record.trials + jnp.where(moving, trials, 0),
    )
