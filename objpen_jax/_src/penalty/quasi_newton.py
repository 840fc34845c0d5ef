"""Step 2 by Optax's L-BFGS on G itself, from gradients alone and with no linear solve.

The bounds are kept by projection (Bertsekas 1982, "Projected Newton methods"): a variable that the
gradient presses against one is held there, and L-BFGS works on the others.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, select
from objpen_jax._src.newton.lbfgs import first_pairs, rescaled, with_pair
from objpen_jax._src.penalty.evidence import with_evidence
from objpen_jax._src.penalty.function import Penalty
from objpen_jax._src.penalty.settings import SETTINGS
from objpen_jax._src.penalty.state import Iterate, State
from objpen_jax._src.problem import scaling
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.scaling import relative_size
from objpen_jax._src.solve.candidate import Findings
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.protocol import Estimates, Move, Step
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import any_of, dot, inf_norm, once


class Memory(NamedTuple):
    pairs: optax.ScaleByLBFGSState
    """In the user's units, which unlike the scaled ones stay the same from step to step."""
    step: Array
    change: Array
    """In ∇G over that step. Optax stores the pair as it finds the next direction."""
    curvature: Array
    """How fast each entry of ∇f changed over that step."""

    @classmethod
    def first(cls, inner: Any, x: Array) -> "Memory":
        zeros = jnp.zeros_like(x)
        return cls(first_pairs(inner.memory, x), step=zeros, change=zeros, curvature=zeros)


class _Trial(NamedTuple):
    x: Array
    gradient: Array
    objective_gradient: Array
    slopes: Array


class _Search(NamedTuple):
    trials: Array
    done: Array
    length: Array
    too_short: Array
    """The longest length at which G fell, and still sloped steeply down."""
    too_long: Array
    best: _Trial
    """At the last length at which G fell."""


class QuasiNewtonStep(Step):
    """The L-BFGS step on G, from the iterate of `state`."""

    def __init__(self, G: Penalty, evaluation: Evaluation, state: State) -> None:
        derivatives, (scale, size, row_sizes) = evaluation.derivatives, evaluation.scales
        self.G, self.evaluation, self.state = G, evaluation, state
        problem, box, memory = G.problem, G.problem.box, state.memory
        self.slopes = slopes = G.slopes(derivatives)
        self.unit = jnp.maximum(jnp.abs(slopes.sigma) * size, inf_norm(slopes.rows * row_sizes))
        self.distance = box.distance(derivatives.x)
        inward = box.inward * slopes.gradient[None]
        # x keeps a margin that closes with the accuracy. On a bound, a gradient may be infinite,
        # or vanish at a maximum.
        share = SHARED.bound_push * (state.level.accuracy / SETTINGS.first_eps) ** 2
        margin = jnp.minimum(share * scale[None], self.distance)
        self.inner_box = Box(box.limits + box.inward * jnp.where(box.present, margin, 0))
        reach = jnp.clip(2 * share / SETTINGS.eta**2, problem.machine_eps, 2 * SHARED.bound_push)
        held = box.present & (self.distance <= reach * scale[None]) & (inward > 0)
        self.bound_slopes = jnp.where(held, inward, 0)
        free = jnp.where(box.total(held), 0, scale)
        self.gradient = free * slopes.gradient

        inverse = jnp.where(free > 0, 1 / free, 0)
        pair = inverse * memory.step, free * memory.change
        direction, _ = with_pair(rescaled(memory.pairs, inverse, free), *pair, self.gradient)
        _, pairs = with_pair(memory.pairs, memory.step, memory.change, self.gradient)
        self.pairs = select(dot(memory.step, memory.change) > 0, pairs, memory.pairs)
        # Without a pair that is of use, the step is the steepest one.
        downhill = (dot(*pair) > 0) & (dot(direction, self.gradient) > 0)
        steepest = self.gradient / jnp.maximum(inf_norm(self.gradient), self.unit)
        self.informed = downhill & jnp.isfinite(inf_norm(direction))
        self.step = -free * jnp.where(
            self.informed, direction, state.level.eps * finite_or(steepest, 0)
        )
        self.step += box.transposed(jnp.where(held, margin - self.distance, 0))
        self.noise = 2 * evaluation.tolerances.noise.of(jnp.abs(slopes.sigma), slopes.rows)

        sigma = jnp.where(state.restoration.active, 1, slopes.sigma)
        inverse = jnp.where(sigma > 0, 1 / sigma, 0)
        # A p' may be too small for its reciprocal, which the solution's derivative takes.
        felt = jnp.abs(slopes.rows) * row_sizes > problem.machine_eps**2 * self.unit
        multipliers = inverse * jnp.where(felt, slopes.rows, 0), inverse * self.bound_slopes
        estimates = Estimates(self.step, *multipliers, self.distance)
        super().__init__(evaluation, estimates, sees_curvature=False)

    def curvature_sizes(self) -> Array:
        """That of f alone; or while f is set aside, that of the rows' terms."""
        memory, scales = self.state.memory, self.evaluation.scales
        of_rows = finite_or(jnp.abs(memory.change) / relative_size(memory.step, scales), 0)
        return jnp.where(self.evaluation.without_f, of_rows, memory.curvature) * scales.variables

    def take(self, state: State, findings: Findings, moving: Array) -> Move:
        derivatives, scales = self.evaluation.derivatives, self.evaluation.scales
        box = self.G.problem.box
        found = self._search(moving)
        move = found.best.x - derivatives.x
        size = relative_size(move, scales)
        moved = size > 0
        curvature = jnp.abs(found.best.objective_gradient - derivatives.gradient) / size

        minimised = (
            inf_norm(self.gradient) <= SETTINGS.gradient_share * state.level.accuracy * self.unit
        )
        rounded = jnp.abs(self.step) <= self.G.problem.machine_eps * jnp.abs(derivatives.x)
        minimised |= ~moved & (~self.informed | ~any_of(~rounded))
        # On a convex problem G lies above its tangent, which bounds how much lower it can get.
        reach = SETTINGS.plausible_move * scaling.trusted_scale(box, scales)
        toward = jnp.where(self.gradient > 0, derivatives.x - box.lower, box.upper - derivatives.x)
        remaining = dot(
            jnp.abs(self.slopes.gradient),
            jnp.where(self.gradient == 0, 0, finite_or(toward, reach)),
        )
        remaining = jnp.maximum(remaining, -dot(self.slopes.gradient, self.step)) + self.noise
        state = state._replace(
            iterate=Iterate(
                found.best.x, box.distance(found.best.x), found.best.slopes, self.bound_slopes
            ),
            memory=Memory(
                pairs=self.pairs,
                step=move,
                change=found.best.gradient - self.slopes.gradient,
                curvature=jnp.where(moved, curvature, state.memory.curvature),
            ),
            outcome=state.outcome._replace(ended=minimised, minimised=minimised),
        )
        remaining = jnp.where(minimised, remaining, jnp.inf)
        state = with_evidence(state, self.G, self.evaluation, findings, remaining)
        # Its line search chooses the length, so no step counts as cut short.
        return Move(state, found.trials, jnp.ones_like(size), size)

    def _search(self, moving: Array) -> _Search:
        """The weak Wolfe conditions, by doubling and bisection (Lewis and Overton 2013).

        Where rounding hides the change in G, the slopes decide (Hager and Zhang 2005).
        """
        here, G, box = self.evaluation.derivatives, self.G, self.G.problem.box
        stride = scaling.stride(box, self.evaluation.scales, here.x, self.state.last_finite)
        far = inf_norm(self.step / stride)
        longest = SHARED.most_move / far

        def attempt(last: _Search) -> _Search:
            there = Linearisation(
                G.problem, once(box.clip(self.inner_box.clip(here.x + last.length * self.step)))
            )
            gradient, move = G.slopes(there).gradient, there.x - here.x
            first, final = dot(self.slopes.gradient, move), dot(gradient, move)
            rise = G.change(here, there.value, there.rows)
            lower = rise <= SETTINGS.armijo * first
            lower |= (rise <= SHARED.decisive * self.noise) & (final <= -SETTINGS.wolfe * first)
            lower &= (first < 0) & jnp.isfinite(final)
            too_short = jnp.where(lower, last.length, last.too_short)
            too_long = jnp.where(lower, last.too_long, last.length)
            trial = _Trial(there.x, gradient, there.gradient, G.row_slopes(there.rows))
            further = jnp.minimum(2 * last.length, longest)
            return _Search(
                trials=last.trials + 1,
                done=(lower & ((final >= SETTINGS.wolfe * first) | (last.length >= longest)))
                | (inf_norm(move) == 0),
                length=jnp.where(too_long < jnp.inf, (too_short + too_long) / 2, further),
                too_short=too_short,
                too_long=too_long,
                best=select(lower, trial, last.best),
            )

        start = _Search(
            trials=jnp.int32(0),
            done=~(moving & jnp.isfinite(far) & (far > 0)),
            length=jnp.minimum(longest, 1),
            too_short=jnp.zeros_like(far),
            too_long=jnp.full_like(far, jnp.inf),
            best=_Trial(here.x, self.slopes.gradient, here.gradient, G.row_slopes(here.rows)),
        )
        return lax.while_loop(
            lambda last: ~last.done & (last.trials < SETTINGS.most_trials), attempt, start
        )
