"""What a solve carries from one turn of its loop to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.inner.penalty import Iterate
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer import certificate, schedule
from objpen_jax._src.outer.certificate import Candidate
from objpen_jax._src.outer.progress import Progress, Watch, blank_watch
from objpen_jax._src.outer.schedule import Report, Stage
from objpen_jax._src.problem import scaling
from objpen_jax._src.problem.problem import Problem, Settings
from objpen_jax._src.problem.scaling import Scales

# As fractions of each variable's scale: how far inside the bounds a cold solve starts, and
# the longest first step.
MARGIN = 1e-2
FIRST_RADIUS = 10.0


class State(NamedTuple):
    iterate: Iterate
    stage: Stage
    memory: Any
    progress: Progress
    watch: Watch
    least_scale: Array
    scales: Scales
    """At the point that was last examined."""
    radius: Array
    escape_length: Array
    last_finite: Array
    opening: Array
    """The next level is a first one."""
    warm: Array
    best: Candidate
    best_violation: Array
    steps: Array
    levels: Array
    trials: Array
    """The points that line searches have evaluated."""
    status: Array
    culprits: Array


def initial_state(problem: Problem, inner: InnerSolver, x: Array, settings: Settings) -> State:
    """The state before the first turn. It evaluates nothing, which keeps compiling short."""
    box, zero, count, no = problem.box, jnp.zeros((), x.dtype), jnp.int32(0), jnp.asarray(False)
    lower, upper = settings.bracket
    valid = box.is_valid() & jnp.all(jnp.isfinite(x)) & (lower < upper)
    valid &= (settings.tolerance > 0) & (settings.max_steps >= 0)
    warm = no if settings.warm_start is None else settings.warm_start.usable
    least = scaling.least_variable_scale(box, x)
    margin = jnp.where(warm, settings.tolerance / 100, MARGIN)
    inside = box.interior(x, margin * scaling.variable_scale(box, box.clip(x), least))
    distance, rows = box.distance(inside), jnp.zeros(problem.is_equality.shape, x.dtype)
    distance = jnp.where(distance > 0, distance, problem.rounding * least[None])
    unknown = zero + jnp.nan
    evidence = certificate.Evidence(valid, count, no, count, no, no, no, no, no)
    return State(
        iterate=Iterate(inside, distance, rows + 0.5, jnp.zeros_like(distance)),
        stage=schedule.blank_stage(problem, distance),
        memory=inner.init(inside),
        progress=Progress(count, zero, least, ~no, Report(no, no, no)),
        watch=blank_watch(x.dtype),
        least_scale=least,
        scales=Scales(least, zero + 1, rows + 1),
        radius=zero + FIRST_RADIUS,
        escape_length=zero + 1,
        last_finite=inside,
        opening=~no,
        warm=warm,
        best=Candidate(x, unknown, rows, jnp.zeros_like(distance), unknown, unknown, unknown),
        best_violation=zero + jnp.inf,
        steps=count,
        levels=count,
        trials=count,
        status=certificate.decide_status(evidence),
        culprits=count,
    )
