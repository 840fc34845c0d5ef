"""What a step says of the iterate that it starts from: the KKT test, saddles and infeasibility."""

import jax.numpy as jnp

from objpen_jax._src.base.arrays import select, when
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.solve import restoration
from objpen_jax._src.solve.candidate import Findings
from objpen_jax._src.solve.certificate import KKTTest
from objpen_jax._src.solve.protocol import Step
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import State


def examine(step: Step, state: State, options: Options) -> Findings:
    evaluation, stall = step.evaluation, state.stall
    point, check = KKTTest(step, options.relaxation).run(
        # Only the whole KKT error can tell slow progress from a stall.
        thorough=stall.idle_steps > 0,
        noisy=step.sees_curvature and stall.is_noisy,
    )
    problem, least_violation = evaluation.derivatives.problem, jnp.asarray(False)
    if problem.has_rows:
        phase = state.restoration
        infeasible = phase.active & evaluation.usable & (check.feasibility > 1)
        least_violation = when(
            infeasible, lambda: restoration.is_stationary(step, phase.weights), least_violation
        )
        # The KKT test fits the multipliers to ∇f. Those that prove a conflict know nothing of f.
        _, rows, bounds, _ = step.estimates
        proof = point._replace(
            multipliers=jnp.where(problem.is_equality | (rows > 0), rows, 0),
            bound_multipliers=jnp.maximum(bounds, 0),
        )
        point = select(least_violation, proof, point)

    negative = step.negative_curvature((evaluation.usable & (check.error <= 1)) | least_violation)
    is_saddle = negative.curvature < -jnp.sqrt(options.tolerance) / SHARED.decisive
    return Findings(point, check, least_violation & ~is_saddle, negative, is_saddle)
