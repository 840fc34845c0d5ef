"""How much of a step to take, and the iterate that results."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.primal_dual.barrier_problem import BarrierProblem, Iterate
from objpen_jax._src.primal_dual.direction import Direction
from objpen_jax._src.primal_dual.merit import Merit
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.problem.scaling import stride
from objpen_jax._src.solve import recovery
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import dot, inf_norm


class Search(NamedTuple):
    """The latest trial of a line search."""

    trials: Array
    accepted: Array
    length: Array
    """The share of the step. In the end it is zero unless accepted."""
    longest: Array
    """The share that the bounds and the slacks allow."""
    slack: Array


def backtrack(direction: Direction, merit: Merit, wanted: Array, before: Array) -> Search:
    """Armijo's rule, [NW] (3.4). A trial that gives NaN is rejected like any other.

    `before` is the last x.
    """
    barrier, step = direction.barrier, direction.step
    problem, iterate = barrier.problem, barrier.iterate
    longest = _longest_share(
        barrier, (iterate.distance, step.distance), (iterate.slack, step.slack)
    )
    far = inf_norm(step.x / stride(problem.box, barrier.scales, iterate.x, before))
    own = barrier.restoration.of_objective(jnp.abs(barrier.derivatives.value))
    noise = own + barrier.scales.objective + dot(merit.weights, barrier.scales.rows)
    tiny = direction.size < SHARED.noise * problem.machine_eps**0.5
    noise *= jnp.where(tiny, SHARED.cancellation_noise, SHARED.noise)
    # Far from the origin, the rounding of x is more than all that.
    far_terms = barrier.restoration.of_objective(barrier.derivatives.objective_terms)
    far_terms += dot(merit.weights, barrier.derivatives.row_terms)
    noise = problem.machine_eps * jnp.maximum(noise, SHARED.rounding_errors * far_terms)

    armijo = SHARED.gauss_newton_armijo if problem.objective.is_gauss_newton else SETTINGS.armijo

    trusted = 1 if direction.arc is None else direction.arc.trusted

    def attempt(last: Search) -> Search:
        change, slack = merit.change(direction, last.length)
        promised = last.length * (jnp.minimum(merit.slope, 0) + last.length * merit.curvature / 2)
        accepted = change <= armijo * promised + noise
        cut = jnp.where(last.trials < SETTINGS.halvings, 1 / 2, 1 / 4)
        length = last.length * jnp.where(accepted, 1, cut)
        return last._replace(trials=last.trials + 1, accepted=accepted, length=length, slack=slack)

    first = Search(
        # A step that is not finite is not tried: the user's functions must never see one.
        trials=jnp.where(wanted & jnp.isfinite(far), jnp.int32(0), SETTINGS.most_trials),
        accepted=jnp.asarray(False),
        length=jnp.minimum(jnp.minimum(longest, trusted), SHARED.most_move / far),
        longest=longest,
        slack=iterate.slack,
    )
    found = lax.while_loop(
        lambda last: ~last.accepted & (last.trials < SETTINGS.most_trials), attempt, first
    )
    return found._replace(length=jnp.where(found.accepted, found.length, 0))


def fraction_to_boundary(fall: Array, mu: Array, machine_eps: float) -> Array:
    """The rule of [WB] (8) and (15), for a step that would take the share `fall` off a value.

    Our own: however small the scaled `mu`, τ nears 1 only for a step that is nearly whole. One
    that is blocked early is no guide to where its blocker ends.
    """
    least = SETTINGS.fraction_to_boundary
    tau = jnp.clip(1 - mu, least, 1 - machine_eps**SETTINGS.gap_power)
    tau = jnp.minimum(tau, least + (1 - least) / jnp.maximum(fall, 1))
    return tau / jnp.maximum(fall, tau)


def _longest_share(barrier: BarrierProblem, *pairs: tuple[Array, Array]) -> Array:
    """Of the changes in two arrays of positive values."""
    return _share(barrier, inf_norm(*(share_lost(*pair) for pair in pairs)))


def share_lost(values: Array, change: Array) -> Array:
    return jnp.where(change < 0, -change / values, 0)


def _share(barrier: BarrierProblem, fall: Array) -> Array:
    mu = barrier.mu / barrier.scales.objective
    return fraction_to_boundary(fall, mu, barrier.problem.machine_eps)


def next_multipliers(old: Array, new: Array, central: Array, closing: Array) -> Array:
    """Keep `new` within κ_Σ of its `central` value, [WB] (16), and cut it if it is degenerate.

    The cut is our own. Newton's method only halves a slack that is `closing` together with its
    multiplier. A smaller multiplier takes curvature out of the next step, and leaves the merit.
    """
    new = jnp.clip(new, central / SHARED.kappa_sigma, central * SHARED.kappa_sigma)
    degenerate = closing & (new < SETTINGS.degenerate_ratio * old)
    return jnp.where(degenerate, SETTINGS.degenerate_cut * new, new)


def advance(direction: Direction, found: Search, may_cut: Array) -> Iterate:
    """The iterate after an accepted step. As in [WB] (14), z takes a length of its own."""
    barrier, step = direction.barrier, direction.step
    problem, iterate = barrier.problem, barrier.iterate
    old, z = iterate.multipliers, iterate.bound_multipliers
    move, closer = direction.move(found.length)
    x = problem.box.clip(iterate.x + move)
    distance = recovery.moved_distance(problem, x, iterate.distance + closer)

    signed = jnp.where(problem.is_equality, 0, step.multipliers)
    length = _longest_share(barrier, (z, step.bound_multipliers), (old, signed))
    may_cut &= found.length > SETTINGS.nearly_whole
    closing = may_cut & (distance < SETTINGS.degenerate_ratio * iterate.distance)
    # Our own: where no row ties the z together, one that is blocked need not hold the others back.
    z_length = length if old.size else _share(barrier, share_lost(z, step.bound_multipliers))
    new_z = z + z_length * step.bound_multipliers
    new_z = next_multipliers(z, new_z, barrier.bound_mu / distance, closing)
    closing = may_cut & (found.slack < SETTINGS.degenerate_ratio * iterate.slack)
    new = next_multipliers(old, old + length * signed, barrier.mu / found.slack, closing)
    # An equality's multiplier outruns neither x nor the z that balance it.
    unsigned = old + jnp.minimum(length, found.length) * step.multipliers
    new = barrier.restoration.limited(old, jnp.where(problem.is_equality, unsigned, new))
    return Iterate(
        x=x, distance=distance, slack=found.slack, bound_multipliers=new_z, multipliers=new
    )
