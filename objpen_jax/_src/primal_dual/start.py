"""The starting point of Mehrotra (1992), Section 7; see [NW], Section 14.2.

A start that is close to its bounds, and far from the rows, blocks one step after another. So the
first predictor is taken whole, whatever it crosses. Then all slacks and distances are raised by one
amount, and all multipliers by another, until they are positive and their products are alike.
"""

import jax
import jax.numpy as jnp
from jax import Array

from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import Iterate
from objpen_jax._src.problem.problem import Problem, Scales
from objpen_jax._src.xla.kernels import dot, inf_norm, total


def centred(problem: Problem, scales: Scales, here: Iterate, predictor: Iterate) -> Iterate:
    """x stays inside its bounds, so a narrow box may give a distance less than its share."""
    there, box = jax.tree.map(jnp.add, here, predictor), problem.box

    def paired(of_sides: Array, of_rows: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(of_sides, box.present.shape).ravel(), of_rows])

    present, sizes = (
        paired(box.present, ~problem.is_equality),
        paired(scales.variables[None], scales.rows),
    )

    def made_positive(values: Array) -> tuple[Array, Array]:
        shift = SETTINGS.start_shift * inf_norm(jnp.where(present & (values < 0), values, 0))
        return shift, jnp.where(present, values + shift, 0)

    room, primal = made_positive(paired(there.distance, there.slack) / sizes)
    force, dual = made_positive(paired(there.bound_multipliers, there.multipliers) * sizes)
    half = dot(primal, dual) / 2
    room, force = room + half / total(dual), force + half / total(primal)

    x = box.interior(there.x, room * scales.variables)
    z = there.bound_multipliers + force / scales.variables[None]
    return Iterate(
        x=x,
        distance=box.positive_distance(x, here.distance),
        slack=jnp.where(problem.is_equality, 0, there.slack + room * scales.rows),
        bound_multipliers=jnp.where(box.present, z, 0),
        multipliers=there.multipliers + jnp.where(problem.is_equality, 0, force / scales.rows),
    )
