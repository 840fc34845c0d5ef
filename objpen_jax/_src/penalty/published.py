"""The levels of Algorithms 7, 9 and 10 with the paper's parameters: no scaling, shift or aim.

`Options.constants` is (ε₁, η, p). The departures from the text are marked here, and explained in
docs/paper.md.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.penalty import bisection
from objpen_jax._src.penalty.costs import Power, Smoothed
from objpen_jax._src.penalty.function import Penalty
from objpen_jax._src.penalty.settings import SETTINGS
from objpen_jax._src.penalty.state import State
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.solve.certificate import allowed_violation
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED

# Below this power of the machine epsilon, a step could not resolve the smoothing.
_FLOOR_POWER = 0.7
# This many widths inside, a row's p' is about 10⁻³, and 10⁻⁹.
_INSIDE_WIDTHS, _IDLE_WIDTHS = 3, 10
# A level that has not been minimised in this many steps will not be.
_LEVEL_STEPS = 100


@dataclass(frozen=True)
class Published:
    algorithm: int

    def penalty(self, problem: Problem, options: Options, state: State) -> Penalty:
        cost = Power(options.constants[2]) if self.algorithm == 10 else Smoothed(state.level.eps)
        return Penalty(problem, state.bracket.target, cost, state.level.scaling, one_sided=False)

    def is_spent(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, state: State
    ) -> Array:
        """Whether the level must end though G is not minimised."""
        zero = self._is_zero(evaluation, options, state)
        return zero | (state.record.level_steps >= _LEVEL_STEPS)

    def open(
        self,
        plan: State,
        evaluation: Evaluation,
        inner: InnerSolver,
        options: Options,
        state: State,
    ) -> State:
        """Nothing is scaled, so a plan is already the state."""
        return plan

    def first_level(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, state: State
    ) -> State:
        """Step 1. The paper minimises exactly, so the accuracy is zero."""
        none = jnp.full_like(state.level.eps, jnp.nan)
        return state._replace(
            bracket=bisection.with_level(*options.bracket, aim=none, fallback=none),
            level=state.level._replace(
                eps=options.constants[0], accuracy=jnp.zeros_like(state.level.accuracy)
            ),
        )

    def next_level(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, state: State
    ) -> State:
        """Steps 3 and 4."""
        derivatives, algorithm = evaluation.derivatives, self.algorithm
        (first_eps, eta, _), eps, target = options.constants, state.level.eps, state.bracket.target
        value = derivatives.value
        rows = derivatives.rows
        machine_eps = derivatives.problem.machine_eps
        floor, minimised = machine_eps**_FLOOR_POWER, state.outcome.minimised

        reached, size = self._is_zero(evaluation, options, state), jnp.maximum(jnp.abs(target), 1)
        # Only a row that pushes back can hold f above M, so any other gap is rounding.
        reached |= minimised & jnp.all(rows <= (0 if algorithm == 10 else -_IDLE_WIDTHS * eps))
        # Step 4 stops at a feasible point. Departure: the loop stops only once the KKT test
        # passes, so until then ε shrinks, or in Algorithm 10, which has none, a rises.
        violated = rows > allowed_violation(derivatives, evaluation.scales, options.tolerance)
        too_low = minimised & ~reached & (jnp.any(violated) | (eps <= floor) | (algorithm == 10))
        # Departure: Algorithm 9 minimises the kinked function (6) as the limit of (16).
        too_low &= (eps <= floor) | (algorithm != 9)
        reached |= too_low & (value < target)
        lower, upper = bisection.narrowed(state.bracket, reached, too_low & ~reached)

        # Departure: ε has a floor, and falls only while M stays.
        moved = reached | too_low
        finer = jnp.where(minimised & ~moved, jnp.maximum(eta * eps, floor), eps)
        finer = jnp.where(moved & (algorithm == 9), first_eps, finer)
        # x may rest for many levels while the bracket closes, which is no stall.
        progress = (moved | (finer < eps)) & (upper - lower > SHARED.decisive * machine_eps * size)
        # Estimates that have settled at a limit of p' would hide the kinks from the next level.
        least, slopes = SETTINGS.least_shifted_slope, state.iterate.slopes
        fresh = jnp.clip(slopes, least, None if algorithm == 10 else 1 - least)
        return state._replace(
            bracket=bisection.with_level(lower, upper, aim=jnp.nan * eps, fallback=target),
            level=state.level._replace(eps=finer),
            iterate=state.iterate._replace(slopes=jnp.where(moved, fresh, slopes)),
            stall=state.stall._replace(idle_steps=jnp.where(progress, 0, state.stall.idle_steps)),
        )

    def _is_zero(self, evaluation: Evaluation, options: Options, state: State) -> Array:
        """Step 3's G = 0. Departure: a feasible f at or below M, to a tolerance, shows it."""
        derivatives, target = evaluation.derivatives, state.bracket.target
        gap = (derivatives.value - target) / jnp.maximum(jnp.abs(target), 1)
        strict, loose = options.tolerance / SHARED.noise, options.tolerance * SHARED.decisive
        # Well inside the rows, only the tails of p_ε hold f above M, and x would slide for ever.
        inside = jnp.all(derivatives.rows <= -_INSIDE_WIDTHS * state.level.eps) & (gap <= loose)
        return inside | ((gap <= strict) & jnp.all(derivatives.rows <= strict))
