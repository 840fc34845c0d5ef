"""One member's descent of G, and its estimate of the local minimum that it is near.

This is Optax's L-BFGS, projected on to the bounds. Each turn evaluates G once and learns from that
whether or not it moves, so the members run in lockstep and none waits for a line search.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, select
from objpen_jax._src.newton.lbfgs import first_pairs, with_pair
from objpen_jax._src.penalty.costs import Smoothed
from objpen_jax._src.penalty.function import Penalty
from objpen_jax._src.penalty.settings import SETTINGS as PENALTY
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import WarmStart
from objpen_jax._src.search.settings import SETTINGS
from objpen_jax._src.search.space import Space


class Member(NamedTuple):
    position: Array
    slopes: Array
    """p' at each row, from which the shifts follow."""
    value: Array
    """Of its local minimum: an estimate, or infinite where a function is not finite."""


class _Point(NamedTuple):
    position: Array
    G: Array
    gradient: Array
    value: Array
    rows: Array


class _Turn(NamedTuple):
    point: _Point
    pairs: optax.ScaleByLBFGSState
    pair: tuple[Array, Array]
    """The latest with positive curvature."""
    length: Array


def descend(
    G: Penalty, space: Space, member: Member, eps: Array, first_free: Array, least_sigma: Array
) -> tuple[Member, WarmStart]:
    """From a first `eps` down to the final one. G is the level's, but for ε and the shifts.

    The first stage moves only the variables in `first_free`. One of them can then make up for
    another in a constraint, without disturbing the rest. The multipliers that it finds let a local
    solve stay in its basin, which a cold start's barrier would not.
    """
    problem, (lower, upper) = G.problem, space.limits()
    eta = (SETTINGS.final_eps / eps) ** (1 / (SETTINGS.stages - 1))

    def turn(G: Penalty, free: Array, last: _Turn) -> _Turn:
        old = last.point
        held = ~free | jnp.where(old.gradient > 0, old.position <= lower, old.position >= upper)
        direction, pairs = with_pair(last.pairs, *last.pair, jnp.where(held, 0, old.gradient))
        direction = finite_or(jnp.where(held, 0, -direction), 0)
        length = jnp.minimum(last.length, SETTINGS.longest_move / jnp.max(jnp.abs(direction)))
        position = jnp.clip(old.position + length * direction, lower, upper)

        there = Linearisation(problem, space.point(position))
        gradient = space.width * G.slopes(there).gradient
        new = _Point(position, G.of(there.value, there.rows), gradient, there.value, there.rows)
        step = position - old.position
        change = jnp.where(step == 0, 0, gradient - old.gradient)
        curvature = jnp.sum(step * change)
        lower_G = (new.G <= old.G) & jnp.isfinite(curvature + jnp.sum(gradient) + new.G)
        convex = (curvature > 0) & jnp.isfinite(1 / curvature + jnp.sum(change**2))
        # Without curvature to go by, a step that succeeds is lengthened.
        longer = jnp.minimum(SETTINGS.backtrack * length, jnp.where(convex, 1, jnp.inf))
        return _Turn(
            point=select(lower_G, new, old),
            pairs=pairs,
            pair=select(convex, (step, change), last.pair),
            length=jnp.where(lower_G, longer, length / SETTINGS.backtrack),
        )

    def stage(number: Array, carry: tuple[_Turn, Array]) -> tuple[_Turn, Array]:
        last, slopes = carry
        cost = Smoothed(eps * eta ** number.astype(eps.dtype))
        least = jnp.where(number == 0, SETTINGS.first_slope, PENALTY.least_shifted_slope)
        most = jnp.where(
            problem.is_equality, (1 + PENALTY.saturated_slope) / 2, PENALTY.saturated_slope
        )
        slopes = jnp.clip(slopes, jnp.where(problem.is_equality, 1 - most, least), most)
        shifts = cost.inverse_slope(slopes.astype(eps.dtype))
        shifted = G._replace(cost=cost, scaling=G.scaling._replace(shifts=shifts))
        # G has changed, so the first turn stays where it is and evaluates it.
        point = last.point._replace(G=jnp.inf * eps, gradient=jnp.zeros_like(lower))
        last = last._replace(point=point, length=jnp.ones_like(eps))
        free, turns = first_free | (number > 0), SETTINGS.turns(lower.size)
        last = lax.fori_loop(0, turns, lambda _, last: turn(shifted, free, last), last)
        return last, shifted.row_slopes(last.point.rows)

    ones = jnp.ones_like(lower)
    first = _Turn(
        point=_Point(member.position, eps, ones, jnp.inf * eps, jnp.zeros_like(member.slopes)),
        pairs=first_pairs(SETTINGS.pairs, ones),
        # The curvature of p_ε, until there is better.
        pair=(eps * ones, ones),
        length=eps,
    )
    last, slopes = lax.fori_loop(0, SETTINGS.stages, stage, (first, member.slopes))

    # The Lagrangian's value is right to second order, though x itself is still rough.
    point = last.point
    sigma = jnp.maximum(G.sigma(point.value), least_sigma)
    multipliers = G.signed(slopes) * G.scaling.rows / sigma
    products = multipliers * point.rows
    value = point.value + jnp.sum(products + SETTINGS.pessimism * jnp.abs(products))
    on_bound = jnp.stack([point.position <= lower, point.position >= upper])[
        : len(space.box.limits)
    ]
    inward = space.box.inward * finite_or(point.gradient / space.width / sigma, 0)[None]
    warm = WarmStart(
        jnp.isfinite(value), multipliers, jnp.where(on_bound, jnp.maximum(inward, 0), 0)
    )
    return Member(point.position, finite_or(slopes, 1 / 2), finite_or(value, jnp.inf)), warm
