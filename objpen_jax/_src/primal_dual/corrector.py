"""The predictor and corrector of Mehrotra (1992), for linear and quadratic programmes.

With linear rows, Newton's equations leave out only the product of the changes in each multiplier
and its slack. A first solve with the same factor predicts those products, and shows how far μ can
fall. See [NW], Sections 14.2 and 16.6.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select
from objpen_jax._src.linalg.system import Factor, Pair, System
from objpen_jax._src.primal_dual.barrier_problem import Aims, BarrierProblem, Iterate
from objpen_jax._src.primal_dual.barrier_update import least_mu, pair_count
from objpen_jax._src.primal_dual.line_search import share_lost
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import State
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.xla.kernels import dot, inf_norm, total


class Mehrotra(NamedTuple):
    """A `newton.inertia.Corrector`."""

    barrier: BarrierProblem
    least_mu: Array
    wanted: Array

    @staticmethod
    def suits(problem: Problem) -> bool:
        has_barrier = len(problem.box.limits) > 0 or not problem.equalities.all()
        return problem.is_quadratic and has_barrier

    @classmethod
    def of(
        cls, barrier: BarrierProblem, evaluation: Evaluation, options: Options, state: State
    ) -> "Mehrotra":
        least = least_mu(evaluation, state, options.tolerance)
        least = least if options.relaxation is None else jnp.maximum(least, options.relaxation)
        # The steps are for the way down the central path, and cannot lead back to it.
        on_path = ~(barrier.restoration.active | state.warm) & (state.stall.polishing == 0)
        on_path &= state.control.length > SETTINGS.short_step
        # They need not lower the merit. Once that has told, only Newton's own steps follow.
        return cls(barrier, least, wanted=on_path & ~state.control.has_backtracked)

    @property
    def usual(self) -> Aims:
        return self._even(self.barrier.mu)

    def right(self, aims: Aims) -> Pair:
        return self.barrier.right(aims)

    def aims(self, system: System, factor: Factor, delta_w: Array) -> Aims:
        barrier, affine = self.barrier, self._even(self.least_mu)
        here, problem = barrier.iterate, barrier.problem
        solution = system.approximate(factor, barrier.right(affine))
        step = barrier.newton_step(solution, affine)
        signed = jnp.where(problem.is_equality, 0, step.multipliers)
        primal = _longest((here.distance, step.distance), (here.slack, step.slack))
        dual = _longest(
            (here.bound_multipliers, step.bound_multipliers), (here.multipliers, signed)
        )
        gap = _gap(here, step, 0, 0)
        mean, left = gap / pair_count(problem), _gap(here, step, primal, dual) / gap
        mu = jnp.maximum(jnp.minimum(left, 1) ** SETTINGS.centring_power * mean, self.least_mu)
        # A predictor that is blocked early has products far beyond any that a step will meet.
        # So they are weighted by its lengths; compare Colombo and Gondzio (2008).
        weight = jnp.minimum(primal * dual / SETTINGS.trusted_predictor**2, 1)
        _, rows, bounds = self._even(mu)
        aims = Aims(
            mu,
            rows - weight * step.slack * signed,
            bounds - weight * step.distance * step.bound_multipliers,
        )
        # The barrier's own curvature may hide from the factorisation that f's is negative.
        is_convex = (delta_w == 0) & (dot(solution[0], system.curvature(solution[0])) >= 0)
        is_falling = (barrier.mu < mean) & jnp.isfinite(mu)
        return select(self.wanted & is_convex & is_falling, aims, self.usual)

    def _even(self, mu: Array) -> Aims:
        problem = self.barrier.problem
        return Aims(
            mu, jnp.where(problem.is_equality, 0, mu), jnp.where(problem.box.present, mu, 0)
        )


def _longest(*pairs: Pair) -> Array:
    """The share of the changes that leaves the values of each pair positive."""
    return 1 / jnp.maximum(inf_norm(*(share_lost(*pair) for pair in pairs)), 1)


def _gap(here: Iterate, step: Iterate, primal: Array | int, dual: Array | int) -> Array:
    """The sum of the products, after those shares of a step."""
    z = here.bound_multipliers + dual * step.bound_multipliers
    multipliers = here.multipliers + dual * step.multipliers
    return total(
        z * (here.distance + primal * step.distance),
        multipliers * (here.slack + primal * step.slack),
    )
