"""A warm start: how it opens, and what keeps it going with next to no barrier.

These rules are our own.
"""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import Iterate
from objpen_jax._src.problem.problem import Options, Problem, Scales, WarmStart
from objpen_jax._src.solve.tolerances import objective_unit


def first_iterate(
    earlier: WarmStart, iterate: Iterate, rows: Array, scales: Scales, options: Options
) -> tuple[Array, Iterate]:
    """μ, and the iterate with the earlier multipliers and slacks to match."""
    mu = SETTINGS.warm_mu * options.tolerance * objective_unit(scales)
    if options.relaxation is not None:
        mu = jnp.maximum(mu, options.relaxation)
    old, even = earlier.multipliers, jnp.sqrt(mu * scales.objective) / scales.rows
    slack = mu / jnp.maximum(old, even)
    # A row whose multiplier is larger than its new slack is likely to stay active.
    active = old * scales.rows / scales.objective > -rows / scales.rows
    return mu, iterate._replace(
        slack=jnp.where(active, slack, jnp.maximum(slack, -rows)),
        multipliers=old,
        bound_multipliers=earlier.bound_multipliers,
    )


def with_multipliers_raised(
    problem: Problem, scales: Scales, mu: Array, iterate: Iterate
) -> Iterate:
    """A constraint that has just blocked a step has little slack and yet no multiplier.

    The next step would not feel it, so the multiplier rises toward μ over the slack. It stops
    where the two would be equal, since the slack may be absurdly small.
    """
    even = jnp.sqrt(mu * scales.objective)
    rows = jnp.minimum(mu / iterate.slack, even / scales.rows)
    rows = jnp.where(problem.is_equality, -jnp.inf, rows)
    z = jnp.minimum(mu / iterate.distance, even / scales.variables[None])
    z = jnp.where(problem.box.present, z, 0)
    return iterate._replace(
        multipliers=jnp.maximum(iterate.multipliers, rows),
        bound_multipliers=jnp.maximum(iterate.bound_multipliers, z),
    )
