"""What a step of Step 2 has shown of the level, and of the optimal value."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.penalty.function import Penalty
from objpen_jax._src.penalty.settings import SETTINGS
from objpen_jax._src.penalty.state import State
from objpen_jax._src.solve.candidate import Findings
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.xla.kernels import dot


def with_evidence(
    state: State, G: Penalty, evaluation: Evaluation, findings: Findings, remaining: Array
) -> State:
    """G's minimum is estimated to lie `remaining` below G here; that is infinite if unknown."""
    derivatives, point, check = evaluation.derivatives, findings.point, findings.check
    least = G.least_value(derivatives.value, derivatives.rows, SETTINGS.evidence_margin * remaining)
    least = jnp.where(evaluation.without_f, -jnp.inf, least)
    # A violation within the tolerance may have bought a little of f.
    bought = finite_or(dot(jnp.abs(point.multipliers), evaluation.violations), 0)
    value = jnp.where(check.feasibility <= 1, point.value + 2 * bought, jnp.inf)
    lower, upper = jnp.fmax(state.record.ends[0], least), jnp.fmin(state.record.ends[1], value)
    # The lower end is a local claim, which a feasible point may refute.
    lower = jnp.where(lower <= upper, lower, -jnp.inf)
    return state._replace(
        record=state.record._replace(ends=(lower, upper)),
        outcome=state.outcome._replace(above_zero=least > -jnp.inf),
        rows_pass=jnp.maximum(check.feasibility, check.complementarity) <= 1,
    )
