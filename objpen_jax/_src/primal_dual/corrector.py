"""The predictor and corrector of Mehrotra (1992), for linear and quadratic programmes.

With linear rows, Newton's equations leave out only the product of the changes in each multiplier
and its slack. A first solve with the same factor predicts those products, and shows how far μ can
fall. See [NW], Sections 14.2 and 16.6.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select
from objpen_jax._src.linalg.system import Factor, Pair, System
from objpen_jax._src.primal_dual.barrier_problem import Aims, BarrierProblem
from objpen_jax._src.primal_dual.barrier_update import least_mu, mean_product
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import Iterate, State
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.step.barrier import share_lost
from objpen_jax._src.xla.kernels import dot, inf_norm


class Mehrotra(NamedTuple):
    """A `newton.inertia.Corrector`."""

    local: BarrierProblem
    least_mu: Array

    @staticmethod
    def suits(problem: Problem) -> bool:
        has_barrier = len(problem.box.limits) > 0 or not problem.equalities.all()
        return problem.form.is_quadratic and has_barrier

    @staticmethod
    def is_wanted(state: State) -> Array:
        # The steps are for the way down the central path, and cannot lead back to it.
        on_path = ~(state.restoration.active | state.warm) & (state.stall.polishing == 0)
        on_path &= state.control.length > SHARED.short_step
        # They need not lower the merit. Once that has told, only Newton's own steps follow.
        return on_path & ~state.control.has_backtracked

    @classmethod
    def of(cls, local: BarrierProblem, options: Options) -> "Mehrotra":
        least = least_mu(local.evaluation, local.state)
        least = least if options.relaxation is None else jnp.maximum(least, options.relaxation)
        return cls(local, least)

    @property
    def usual(self) -> Aims:
        return self.local.central(self.local.barrier.mu)

    def right(self, aims: Aims) -> Pair:
        return self.local.right(aims)

    def aims(self, system: System, factor: Factor, delta_w: Array) -> Aims:
        local, affine = self.local, self.local.central(self.least_mu)
        here, problem = local.state.iterate, local.problem
        solution = system.approximate(factor, local.right(affine))
        step = local.newton_step(solution, affine)
        signed = jnp.where(problem.is_equality, 0, step.multipliers)
        primal = _longest((here.distance, step.distance), (here.slack, step.slack))
        dual = _longest(
            (here.bound_multipliers, step.bound_multipliers), (here.multipliers, signed)
        )
        lengths = Iterate(primal, primal, primal, dual, dual)
        there = jax.tree.map(lambda old, share, change: old + share * change, here, lengths, step)
        mean = mean_product(problem, here)
        left = mean_product(problem, there) / mean
        mu = jnp.maximum(jnp.minimum(left, 1) ** SETTINGS.centring_power * mean, self.least_mu)
        # A predictor that is blocked early has products far beyond any that a step will meet.
        # So they are weighted by its lengths; compare Colombo and Gondzio (2008).
        weight = jnp.minimum(primal * dual / SETTINGS.trusted_predictor**2, 1)
        central, yes = local.central(mu), jnp.asarray(True)
        aims = central._replace(
            rows=central.rows - weight * step.slack * signed,
            bounds=central.bounds - weight * step.distance * step.bound_multipliers,
            predicted=yes,
        )
        # The barrier's own curvature may hide from the factorisation that f's is negative.
        is_convex = (delta_w == 0) & (dot(solution[0], system.curvature(solution[0])) >= 0)
        is_first = (local.state.record.steps == 0) & problem.form.is_exact
        if problem.has_rows:
            is_blocked = jnp.minimum(primal, dual) < SETTINGS.blocked_start
            starts = is_first & is_blocked & ~local.evaluation.is_nearly_feasible
            aims = select(starts, affine._replace(predicted=yes, starting=yes), aims)
        usable = is_convex & (is_first | (local.barrier.mu < mean)) & jnp.isfinite(mu)
        return select(self.is_wanted(local.state) & usable, aims, self.usual)


def _longest(*pairs: Pair) -> Array:
    """The share of the changes that leaves the values of each pair positive."""
    return 1 / jnp.maximum(inf_norm(*(share_lost(*pair) for pair in pairs)), 1)
