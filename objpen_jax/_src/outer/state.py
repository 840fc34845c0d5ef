"""What a solve carries from one turn of its loop to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.inner.damping import SLIGHT
from objpen_jax._src.inner.penalty import Iterate, Level
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer.bisection import Bracket
from objpen_jax._src.outer.progress import Record, Watch, blank_record, blank_watch
from objpen_jax._src.problem import scaling
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Scales, Settings

# How far inside the bounds a cold solve starts, as a share of each variable's scale.
MARGIN = 3e-3


class Here(NamedTuple):
    """What one turn knows of its point."""

    derivatives: Linearisation
    scales: Scales
    culprits: Array
    usable: Array
    """Whether a step can be made from it."""


class Caution(NamedTuple):
    """What earlier steps have taught about the next."""

    length: Array
    """The share of the last step that was taken."""
    short_steps: Array
    """How many in a row went next to nowhere."""
    hint: Array
    """The last damping that was needed."""
    least_damping: Array
    escape_length: Array
    weights: Array
    """Of the rows, when G judges a step."""


class State(NamedTuple):
    iterate: Iterate
    level: Level
    bracket: Bracket
    caution: Caution
    memory: Any
    """The inner solver's."""
    watch: Watch
    record: Record
    least_scale: Array
    last_finite: Array
    opening: Array
    """Whether the next level is a first one."""
    warm: Array


def fresh_caution(rows: Array) -> Caution:
    one = jnp.ones((), rows.dtype)
    return Caution(one, jnp.int32(0), SLIGHT * one, 0 * one, one, jnp.zeros_like(rows))


def initial_state(problem: Problem, inner: InnerSolver, x: Array, settings: Settings) -> State:
    """The state before the first turn. It evaluates nothing, which keeps compiling short."""
    box, one, no = problem.box, jnp.ones((), x.dtype), jnp.asarray(False)
    warm = no if settings.warm_start is None else settings.warm_start.is_usable()
    least = scaling.least_variable_scale(box, x)
    margin = jnp.where(warm, settings.tolerance / 100, MARGIN)
    inside = box.interior(x, margin * scaling.variable_scale(box, box.clip(x), least))
    distance, rows = box.distance(inside), jnp.ones(problem.is_equality.shape, x.dtype)
    distance = jnp.where(distance > 0, distance, problem.rounding * least[None])
    return State(
        iterate=Iterate(inside, distance, rows, distance, rows),
        level=Level(one, one, one, no, rows, 0 * rows, one),
        bracket=Bracket(-jnp.inf * one, jnp.inf * one, one, one),
        caution=fresh_caution(rows),
        memory=inner.first_memory(inside),
        watch=blank_watch(x.dtype),
        record=blank_record(problem, x, settings),
        least_scale=least,
        last_finite=inside,
        opening=~no,
        warm=warm,
    )
