"""A primal-dual step, the merit function along it, and the iterate that it leads to."""

import copy

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select, when
from objpen_jax._src.primal_dual import elastic, merit, regularisation, start
from objpen_jax._src.primal_dual.barrier_problem import BarrierProblem, residual
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import Control, Iterate, State
from objpen_jax._src.solve.candidate import Findings
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.step.barrier import Barrier, near_central, share_lost
from objpen_jax._src.step.line_search import Found
from objpen_jax._src.step.subproblem import Prediction, Solved
from objpen_jax._src.xla.kernels import dot, inf_norm, total


class Direction:
    """A `step.subproblem.Direction`. `usual` is the inner solver's regularisation."""

    def __init__(self, local: BarrierProblem, solved: Solved, usual: Array) -> None:
        self.local, self.solved, self.usual = local, solved, usual
        evaluation, here, answer = local.evaluation, local.state.iterate, solved.attempt.answer
        self.aims = aims = solved.attempt.aims or local.central(local.barrier.mu)
        self.barrier = barrier = local.barrier_at(aims.mu)
        self.step = step = off_the_bounds(barrier, local.newton_step(answer[:2], aims), answer.step)
        self.prediction = Prediction(
            move=step.x,
            multipliers=here.multipliers + step.multipliers,
            bound_multipliers=here.bound_multipliers + step.bound_multipliers,
            z_change=step.bound_multipliers,
            inverse_weight=1,
        )
        self.gradient = evaluation.derivatives.gradient - barrier.push(barrier.central)
        self.slope = total(self.gradient * step.x, -barrier.mu * self._over_slack(step.slack))
        self.control, self.weights = local.state.control, here.multipliers
        if local.problem.has_rows:
            self._weigh_rows()
        self.noise = evaluation.tolerances.noise.of(1, self.weights)

    def _weigh_rows(self) -> None:
        """So that the step is one of descent for the merit."""
        local, step, scales = self.local, self.step, self.barrier.scales
        phase, old = local.phase, self.control
        change = local.evaluation.derivatives.forward(step.x) + step.slack
        weights = merit.next_row_weights(old.weights, self.prediction.multipliers, scales)
        rounded = change * local.residual / self._magnitude(local.residual)
        # An elastic row's term stands in for f.
        self.slope += total(jnp.where(phase.active, phase.weights * rounded, 0))
        decrease = total(jnp.where(phase.active, 0, weights * jnp.abs(change)))

        # What the step adds to the barrier objective is the numerator of [NW] (18.36).
        of_slacks = dot(local.state.iterate.multipliers * step.slack, self._over_slack(step.slack))
        curvature = jnp.maximum(scales.objective * self.solved.curvature + of_slacks, 0)
        sigma = merit.next_sigma(old.sigma, self.slope + curvature / 2, decrease)
        self.control = old._replace(weights=weights, sigma=sigma)
        self.weights = jnp.where(phase.active, phase.weights, weights / sigma)
        self.slope -= decrease / sigma
        self._aim = jnp.where(phase.active, 0, local.residual + change)

    def turned(self, turns: Array, aside: Array) -> "Direction":
        """Each slack gives up what its row gains."""
        problem, slack, new = self.local.problem, self.step.slack, copy.copy(self)
        if not problem.equalities.all():
            gain = when(turns, lambda: self.local.evaluation.derivatives.forward(aside), 0 * slack)
            new.step = self.step._replace(slack=jnp.where(problem.is_equality, slack, slack - gain))
        return new

    @property
    def fall(self) -> Array:
        return inf_norm(share_lost(self.local.state.iterate.slack, self.step.slack))

    @property
    def most_move(self) -> Array:
        is_exact = self.aims.predicted & self.local.problem.form.is_exact
        return jnp.where(is_exact, jnp.inf, SHARED.most_move)

    def rise(self, length: Array, move: Array, value: Array, rows: Array) -> Array:
        """Term by term, so that none swamps another."""
        local, own = self.local, value - self.local.evaluation.derivatives.value
        if not local.problem.has_rows:
            return own
        slack = self._slack(length, rows)
        miss = self._magnitude(residual(local.evaluation, rows, slack) - self._aim)
        miss -= self._magnitude(local.residual - self._aim)
        of_slacks = jnp.log1p(self._over_slack(slack - local.state.iterate.slack))
        return own + total(self.weights * miss - self.barrier.mu * of_slacks)

    def _slack(self, length: Array, rows: Array) -> Array:
        """The reset of [NW] (19.30): a row that has more room than its slack keeps all of it."""
        slack = self.local.state.iterate.slack + length * self.step.slack
        room = -rows - self.local.evaluation.tolerances.margins
        return jnp.where(self.local.problem.is_equality, 0, jnp.maximum(slack, room))

    def _magnitude(self, residual: Array) -> Array:
        return elastic.magnitude(self.local.phase, residual, self.barrier.mu)

    def _over_slack(self, change: Array) -> Array:
        return jnp.where(self.local.problem.is_equality, 0, change / self.local.state.iterate.slack)

    def next_state(self, state: State, found: Found, findings: Findings) -> State:
        polishing, parameters = state.stall.polishing > 0, state.parameters
        if self.local.problem.has_rows:
            parameters = regularisation.after_step(
                parameters, self.solved, self.prediction, self.barrier, self.usual, polishing
            )
        # If the model is exact, a first step is cut only because the start is off the path.
        counts = (state.record.steps > 0) | (not self.local.problem.form.is_exact)
        has_backtracked = self.control.has_backtracked | (counts & (found.trials > 1))
        iterate = select(found.accepted, self._advanced(found, polishing), state.iterate)
        control = Control(*self.control[:2], found.length, has_backtracked)
        if self.solved.attempt.aims and self.local.problem.has_rows:
            problem, scales = self.local.problem, self.barrier.scales
            iterate, control = when(
                self.aims.starting,
                lambda: (start.centred(problem, scales, state.iterate, self.step), state.control),
                (iterate, control),
            )
        parameters = parameters._replace(mu=self.barrier.mu)
        return state._replace(iterate=iterate, parameters=parameters, control=control)

    def _advanced(self, found: Found, polishing: Array) -> Iterate:
        """As in [WB] (14), the multipliers take a length of their own."""
        barrier, step, here = self.barrier, self.step, self.local.state.iterate
        problem, old = self.local.problem, here.multipliers
        x, distance = barrier.moved(here.x, found.move)
        slack = self._slack(found.length, found.rows)

        signed = jnp.where(problem.is_equality, 0, step.multipliers)
        lost = share_lost(barrier.z, step.bound_multipliers), share_lost(old, signed)
        length = barrier.allowed_share(inf_norm(*lost))
        # Our own: where no row ties the z together, one that is blocked holds no other back.
        z = barrier.moved_z(step.bound_multipliers, distance, length if problem.has_rows else None)
        new = near_central(old + length * signed, barrier.mu / slack)
        # A cut could overshoot a tiny variable, which polishing is there to get right.
        may_cut = ~polishing & (found.length > SETTINGS.nearly_whole)
        z = cut_if_degenerate(may_cut, (barrier.z, z), (here.distance, distance))
        new = cut_if_degenerate(may_cut, (old, new), (here.slack, slack))
        # An equality's multiplier outruns neither x nor the z that balance it.
        unsigned = old + jnp.minimum(length, found.length) * step.multipliers
        new = jnp.where(problem.is_equality, unsigned, new)
        return Iterate(x, distance, slack, z, elastic.limited(self.local.phase, old, new))


def off_the_bounds(barrier: Barrier, step: Iterate, scaled: Array) -> Iterate:
    """Our own: a variable that rests on its bound overshoots it by a hair when its z grows.

    That must not cut the whole step short, so it is sent to where the new z will hold it.
    """
    over = -step.distance - barrier.distance
    slight = SETTINGS.slight_overshoot * inf_norm(scaled) * barrier.scales.variables[None]
    z = barrier.z + step.bound_multipliers
    rest = jnp.minimum(barrier.distance / 2, barrier.central / z)
    rests = (over < slight) & (over > 0) & (z > 0)
    x = step.x + barrier.box.transposed(jnp.where(rests, over + rest, 0))
    return step._replace(x=x, distance=barrier.box.along(x))


def cut_if_degenerate(
    wanted: Array, multipliers: tuple[Array, Array], slacks: tuple[Array, Array]
) -> Array:
    """Our own: Newton's method only halves a slack that vanishes together with its multiplier.

    A smaller multiplier takes curvature out of the next step, and leaves the merit as it is. Each
    pair holds the old value and the new.
    """
    first, second = (new < SETTINGS.degenerate_ratio * old for old, new in (multipliers, slacks))
    return jnp.where(wanted & first & second, SETTINGS.degenerate_cut, 1) * multipliers[1]
