"""The values, derivatives and scales at an iterate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Options, Problem, Scales
from objpen_jax._src.problem.reach import Reach, survey
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import OBJECTIVE_VALUE, Culprits
from objpen_jax._src.xla.kernels import any_of, inf_norm, last_index


class Evaluation(NamedTuple):
    derivatives: Linearisation
    scales: Scales
    reach: Reach
    rescaled: Array
    """Whether the scales have just been cut, so that earlier tests were too lax."""
    culprits: Culprits
    undefined: Array
    """Whether f has not been finite yet, and is set aside until the rows lead to where it is."""
    blind: Array
    """Whether the derivatives here say nothing, so that x must move aside."""
    usable: Array
    """Whether a step can be made from here."""


def evaluate(
    problem: Problem, inner: InnerSolver, options: Options, x: Array, state: State
) -> Evaluation:
    record, first = state.record, state.record.steps == 0
    derivatives = inner.linearise(problem, x)
    culprits, undefined = _culprits(derivatives), jnp.asarray(False)
    if derivatives.rows.size:
        violated = inf_norm(problem.violations(derivatives.rows)) > 0
        undefined = (culprits.bits == OBJECTIVE_VALUE) & (record.undefined | (first & violated))
        derivatives.set_objective_aside(undefined)
    finite = (culprits.bits == 0) | undefined
    (scales, *_), reach, rescaled = survey(derivatives, state.reach, options.tolerance, finite)

    # A start is often symmetric: a saddle, or the tip of a norm.
    cold_start = first & (state.stall.retreats == 0) & ~state.warm
    unseen = problem.has_norms or not inner.sees_curvature
    blind = ~finite | (cold_start & (unseen | (inf_norm(derivatives.gradient) == 0)))
    # Only now that the scales are known can a start be seen to be too near a bound.
    margin = SHARED.least_push * scales.variables[None]
    cramped = cold_start & any_of(problem.box.present & (problem.box.distance(x) < margin))
    return Evaluation(
        derivatives, scales, reach, rescaled, culprits, undefined, blind, usable=~(blind | cramped)
    )


def _culprits(derivatives: Linearisation) -> Culprits:
    is_equality, rows, value = derivatives.problem.is_equality, derivatives.rows, derivatives.value

    def is_finite(slopes: Array, values: Array) -> Array:
        """`capture.singularities` puts a huge number in place of an infinite slope."""
        return slopes / jnp.maximum(jnp.abs(values), 1) < jnp.finfo(slopes.dtype).max ** 0.5

    of_slopes = jnp.where(is_equality, jnp.int32(32), 16)
    row_bits = jnp.where(
        jnp.isfinite(rows),
        jnp.where(is_finite(derivatives.row_terms, rows), jnp.int32(0), of_slopes),
        jnp.where(is_equality, jnp.int32(8), 4),
    )
    # A variable in tiny units has a slope as large as they are small.
    units = jnp.where(derivatives.x == 0, 1, jnp.minimum(jnp.abs(derivatives.x), 1))
    own = jnp.where(is_finite(inf_norm(derivatives.gradient * units), value), jnp.int32(0), 2)
    bits = jnp.where(jnp.isfinite(value), own, OBJECTIVE_VALUE) | any_of(row_bits)
    # One infinite slope can spoil those of all rows, so a value that is not finite comes first.
    of_values = last_index(~jnp.isfinite(rows))
    return Culprits(bits, jnp.where(of_values < 0, last_index(row_bits > 0), of_values))
