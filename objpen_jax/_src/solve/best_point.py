"""Which point a solve returns."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, select
from objpen_jax._src.solve.candidate import Findings
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.record import Record
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import Status
from objpen_jax._src.xla.kernels import dot, inf_norm, once, total


def note_point(
    state: State, evaluation: Evaluation, findings: Findings, certified: Array, kept: Array
) -> Record:
    """Keep the more useful point: the latest that is `certified`, for as long as that is `kept`.

    Otherwise it is the one with the least violation, or among nearly feasible points the least f.
    Each of those is charged twice what its violation may have gained, by its multipliers.
    A point whose violation is locally least yields only to a feasible one, or a lesser such.
    """
    record, point, violations = state.record, findings.point, evaluation.violations
    finite, near = evaluation.culprits.bits == 0, jnp.sqrt(evaluation.tolerances.tol)
    real = jnp.maximum(violations - evaluation.tolerances.noise.rows, 0)
    excess = inf_norm(real / jnp.minimum(evaluation.scales.rows, 1))
    excess = jnp.where(finite, jnp.maximum(excess, near), jnp.inf)
    merit = point.value + finite_or(2 * dot(jnp.abs(point.multipliers), violations), 0)

    # A warm start's own point is the caller's guess, and no answer. A controller that takes one
    # step a tick would otherwise never leave a plan that is feasible.
    forgotten = state.warm & (record.steps == 1) & evaluation.usable
    old = jnp.where(forgotten, jnp.inf, record.rank[0]), record.rank[1]
    better = (excess < old[0]) | (finite & (excess == old[0]) & (merit < old[1]))
    better &= (excess <= near) | (record.least_violation == jnp.inf)
    summed = total(violations)
    lesser = findings.least_violation & (summed < record.least_violation)
    better = certified | (lesser & ~record.was_feasible) | (better & ~kept)
    # `UNBOUNDED` is a statement about the current point, and the first has no rival.
    better |= record.status == Status.UNBOUNDED
    better |= (record.steps == 0) & (state.stall.retreats == 0)
    best, rank = select(once(better), (point, (excess, merit)), (record.best, old))
    least = jnp.where(lesser, summed, record.least_violation)
    return record._replace(
        best=best, rank=rank, least_violation=least, culprits=evaluation.culprits
    )
