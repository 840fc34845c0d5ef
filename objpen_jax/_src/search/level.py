"""The level that all members share: the bisection on M, and the scales that go with it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, map_rows
from objpen_jax._src.penalty import bisection
from objpen_jax._src.penalty.costs import Smoothed
from objpen_jax._src.penalty.function import Penalty, Scaling
from objpen_jax._src.penalty.settings import SETTINGS as PENALTY
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.search.settings import SETTINGS
from objpen_jax._src.search.space import Space
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.status import Status


class Level(NamedTuple):
    number: Array
    generations: Array
    """Spent on it so far."""
    bracket: Bracket
    sigma: Array
    """∂G/∂f at the best value."""
    depth: Array
    """Of M below that value."""
    sizes: Array
    """Of f and then of each row: the norms of their gradients in the unit cube."""
    first_sizes: Array

    def penalty(self, problem: Problem) -> Penalty:
        scaling = Scaling(
            objective=jnp.sqrt(self.sigma) / jnp.sqrt(2 * self.depth),
            rows=1 / self.sizes[1:],
            shifts=jnp.zeros_like(self.sizes[1:]),
        )
        eps = jnp.full_like(self.sigma, SETTINGS.final_eps)
        return Penalty(problem, self.bracket.target, Smoothed(eps), scaling)

    def has_ended(self, best: Solution) -> Array:
        longest = 1 + (self.number / SETTINGS.level_growth) ** 2
        return (self.generations >= longest) | (_upper(best) <= self.bracket.target)


def blank(problem: Problem, like: Array) -> Level:
    one, sizes = jnp.ones((), like.dtype), jnp.zeros(1 + problem.equalities.size, like.dtype)
    return Level(
        number=jnp.int32(0),
        generations=jnp.int32(1),
        bracket=Bracket(lower=-jnp.inf * one, upper=jnp.inf * one, target=-jnp.inf * one),
        sigma=jnp.inf * one,
        depth=one,
        sizes=sizes,
        first_sizes=sizes,
    )


def following(
    level: Level, problem: Problem, space: Space, positions: Array, signs: Array, best: Solution
) -> Level:
    """Step 1 for the first level; then Steps 3 and 4. `signs` are random, a row for each member."""
    typical, sizes = _survey(problem, space, positions, signs)
    first_sizes = jnp.where(level.number == 0, jnp.where(sizes > 0, sizes, 1), level.first_sizes)
    sizes = jnp.maximum(sizes, SETTINGS.least_scale * first_sizes)

    # Step 3: a certified point has reached M, so b falls to it. Step 4: none has, so a rises to M.
    upper, old = _upper(best), level.bracket
    lower, _ = bisection.narrowed(old, reached=upper <= old.target, too_low=upper > old.target)
    top = finite_or(upper, typical)
    lower = jnp.where(lower < top, lower, -jnp.inf)
    fallback = top - SETTINGS.first_depth * sizes[0]
    target = bisection.with_level(lower, top, aim=jnp.nan * top, fallback=fallback).target
    target = jnp.minimum(target, top - SETTINGS.least_depth * sizes[0])

    # Until a point is certified, each level gives f less weight, as a rising M would.
    usual = PENALTY.most_weight / sizes[0]
    blind = jnp.clip(level.sigma / 2, usual * problem.machine_eps**0.5, usual)
    largest = jnp.max(jnp.abs(best.point.multipliers) * sizes[1:], initial=0)
    aimed = SETTINGS.aimed_slope / jnp.maximum(largest, PENALTY.most_weight * sizes[0])
    return Level(
        number=level.number + 1,
        generations=jnp.zeros_like(level.generations),
        bracket=Bracket(lower=jnp.minimum(lower, target), upper=upper, target=target),
        sigma=jnp.where(jnp.isfinite(upper), aimed, blind),
        depth=top - target,
        sizes=sizes,
        first_sizes=first_sizes,
    )


def _upper(best: Solution) -> Array:
    return jnp.where(best.status == Status.SUCCESS, best.point.value, jnp.inf)


def _survey(problem: Problem, space: Space, positions: Array, signs: Array) -> tuple[Array, Array]:
    """The members' mean f, and the functions' sizes, by Hutchinson's estimate."""

    def at(position: Array, signs: Array) -> tuple[Array, Array]:
        here, step = Linearisation(problem, space.point(position)), space.width * signs
        return here.value, jnp.concatenate(
            [jnp.sum(here.gradient * step)[None], here.forward(step)]
        )

    def mean(values: Array) -> Array:
        return finite_or(jnp.nanmean(finite_or(values, jnp.nan), axis=0), 0)

    values, slopes = map_rows(lambda both: at(*both), (positions, signs), problem.vectorises)
    # The mean of the roots is little swayed by one member beside a pole.
    return mean(values), mean(jnp.sqrt(jnp.abs(slopes))) ** 2
