"""What every solve carries from one iteration to the next. Each method adds its own fields."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.problem.reach import Reach
from objpen_jax._src.problem.scaling import plain_scale
from objpen_jax._src.solve.record import Record, blank_record
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.stall import StallCounters


class Position(NamedTuple):
    x: Array
    distance: Array
    """To each bound. Kept apart from x, because it may be finer than x can resolve."""


class Restoration(NamedTuple):
    active: Array
    weights: Array
    """Of the rows, in the ℓ1 violation."""
    aim: Array
    """f returns once the violation is down to this."""


@dataclasses.dataclass(frozen=True)
class State:
    iterate: Any
    """A `Position`, to which a method adds its estimates of the multipliers."""
    memory: Any
    """What a step learns for the next. It depends on the inner solver."""
    stall: StallCounters
    record: Record
    reach: Reach
    restoration: Restoration
    last_finite: Array
    opening: Array
    """Whether the method has still to set its parameters and multipliers."""
    warm: Array
    tuning: Any
    """What the transforms have chosen for this round."""

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


def first_state(problem: Problem, x: Array, options: Options, tuning: Any = None) -> State:
    """A cold solve begins at x itself, except in the variables that are not inside their bounds.

    This takes no derivative, which keeps compiling short. The first iteration does the rest.
    """
    box, earlier = problem.box, options.warm_start
    warm = jnp.asarray(False) if earlier is None else earlier.is_usable()
    reach, clipped = Reach.guessed(box, x, problem.equalities.size, warm), box.clip(x)
    # How far x is from zero says nothing yet of how far it may be moved.
    plain = jnp.minimum(plain_scale(box), reach.variables)
    outside = box.total(box.present & (box.distance(clipped) <= 0)) != 0
    push = jnp.maximum(SHARED.bound_push * plain, 2 * problem.machine_eps * jnp.abs(clipped))
    warm_push = SHARED.warm_bound_push * options.tolerance * plain
    inside = box.interior(clipped, jnp.where(warm, warm_push, jnp.where(outside, push, 0)))
    return State(
        iterate=Position(inside, box.positive_distance(inside, problem.machine_eps * plain[None])),
        memory=None,
        stall=StallCounters.zero(x.dtype),
        record=blank_record(problem, x, options),
        reach=reach,
        restoration=Restoration(jnp.asarray(False), reach.rows + 1, reach.objective + jnp.inf),
        last_finite=inside,
        opening=jnp.asarray(True),
        warm=warm,
        tuning=tuning,
    )
