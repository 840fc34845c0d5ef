"""One generation of the search.

Step 2 of Algorithm 7 asks for the global minimiser of G. Here each member is varied and descends G
again, and is kept if it has gained. All share one M, which Steps 3 and 4 move. A descent is cheap
but rough, so the best children are finished by a local solve, and only those move b.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, map_rows, select, when
from objpen_jax._src.penalty.settings import SETTINGS as PENALTY
from objpen_jax._src.problem.problem import Options, Problem, WarmStart
from objpen_jax._src.search import archive, level, moves
from objpen_jax._src.search.descent import Member, descend
from objpen_jax._src.search.level import Level
from objpen_jax._src.search.moves import MOVES, Draws
from objpen_jax._src.search.settings import SETTINGS
from objpen_jax._src.search.space import Space
from objpen_jax._src.solve import history
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.history import History
from objpen_jax._src.solve.status import Status


class Task(NamedTuple):
    """What stays the same throughout a search."""

    bind: Callable[[Any], Problem]
    data: Any
    """What `bind` makes the problem from."""
    solve: Callable[[Any, Array, Options], Solution]
    """A local solve, from `data`, a start and options."""
    spread: Callable[..., Any]
    """`spread(work, shared, own)` is `work(shared, own)`, with the rows of `own` on all devices."""
    start: Array
    options: Options
    key: Array


class State(NamedTuple):
    generation: Array
    population: Member
    level: Level
    archive: Solution
    history: History
    steps: Array
    """Of all local solves."""
    success: Array
    """Of each move, lately."""
    record: Array
    """The best value of this population."""
    stale: Array
    """Generations since that last fell."""
    confirmations: Array
    """Populations in a row that have ended at the best value."""


def initial_state(task: Task) -> State:
    problem, x, count = task.bind(task.data), task.start, SETTINGS.members
    rows, sides = jnp.zeros(problem.equalities.size, x.dtype), jnp.zeros_like(problem.box.limits)
    # With the options of the real solves, so that they are traced only once.
    options = task.options._replace(warm_start=WarmStart(jnp.asarray(False), rows, sides))
    one = jax.eval_shape(task.solve, task.data, x, options)
    return State(
        generation=jnp.int32(0),
        population=Member(
            position=jnp.zeros((count, x.size), x.dtype),
            slopes=jnp.full((count, problem.equalities.size), 1 / 2, x.dtype),
            value=jnp.full(count, jnp.inf, x.dtype),
        ),
        level=level.blank(problem, x),
        archive=archive.blank(one),
        history=history.blank(x),
        steps=jnp.int32(0),
        success=jnp.ones(len(MOVES), x.dtype),
        record=jnp.full((), jnp.inf, x.dtype),
        stale=jnp.int32(0),
        confirmations=jnp.zeros((), x.dtype),
    )


def share_done(state: State, effort: Array) -> Array:
    sizes = state.population.position.shape[1], state.population.slopes.shape[1]
    return state.generation / (SETTINGS.generations(*sizes) * effort)


def is_running(state: State, effort: Array) -> Array:
    """Effort decides only when to stop, so a longer search begins with the whole shorter one."""
    status = state.archive.status[0]
    more = share_done(state, effort) < 1
    more &= state.confirmations <= SETTINGS.confirmations * effort
    more &= (status != Status.UNBOUNDED) & (status != Status.INVALID_INPUT)
    return more | (state.generation == 0)


def generation(task: Task, state: State) -> State:
    problem, parents = task.bind(task.data), state.population
    space = Space.around(problem.box, task.start)
    draws = Draws.of(jax.random.fold_in(task.key, state.generation), parents.position)
    chosen = jax.vmap(moves.choose, (0, None))(draws.numbers[:, 0], state.success)
    varied = jax.vmap(moves.vary, (0, None, 0, 0))(
        parents.position, parents.position, chosen, draws
    )
    fresh = jnp.isinf(parents.value)
    starts = jax.vmap(space.reflected)(jnp.where(fresh[:, None], draws.uniform, varied))

    # Steps 1, 3 and 4: move the bracket and M.
    best, positions = _first(state.archive), jnp.where(fresh[:, None], starts, parents.position)
    current = when(
        state.level.has_ended(best),
        lambda: level.following(
            state.level, problem, space, positions, jnp.sign(draws.normal), best
        ),
        state.level,
    )
    # Step 2: every child descends G, and some are solved to the end.
    eps = moves.log_uniform(draws.numbers[:, 1], SETTINGS.final_eps, SETTINGS.widest_eps)
    helper = jnp.arange(task.start.size)[None] == jnp.floor(draws.numbers[:, 2:3] * task.start.size)
    free = (starts != parents.position) | helper | (draws.numbers[:, 3:4] > SETTINGS.confined_share)
    children, warm = _descended(task, current, parents._replace(position=starts), eps, free)
    children, solutions = _finished(task, current, state, starts, children, warm)

    state = state._replace(
        generation=state.generation + 1,
        level=current._replace(generations=current.generations + 1),
        archive=archive.merged(state.archive, solutions, space.width, task.options.tolerance),
        steps=state.steps + jnp.sum(solutions.steps, dtype=jnp.int32),
    )
    return _noted(_selected(state, children, chosen))


def _first(batch: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], batch)


def _resolution(value: Array, level: Level) -> Array:
    """Below this, a change in a member's value is no gain."""
    size = jnp.abs(finite_or(value, 0)) + SETTINGS.least_scale * level.sizes[0]
    return SETTINGS.same_value * size


def _descended(task: Task, current: Level, children: Member, eps: Array, free: Array) -> Any:
    def work(shared: Any, own: Any) -> Any:
        data, start, current = shared
        problem = task.bind(data)
        G, space = current.penalty(problem), Space.around(problem.box, start)
        least_sigma = current.sigma / PENALTY.weight_change
        return map_rows(
            lambda each: descend(G, space, each[0], each[1], each[2], least_sigma),
            own,
            problem.vectorises,
        )

    return task.spread(work, (task.data, task.start, current), (children, eps, free))


def _finished(
    task: Task, current: Level, state: State, starts: Array, children: Member, warm: WarmStart
) -> tuple[Member, Solution]:
    """Half of the local solves finish the best new children, and half start from others as varied.

    Those others keep their basins, which a wide ε may have merged. The very first is x0.
    """
    problem, size = task.bind(task.data), task.start.size
    space = Space.around(problem.box, task.start)
    affordable = SETTINGS.local_work / (size**2 * (size + problem.equalities.size))
    half = int(np.clip(affordable, SETTINGS.least_solves, SETTINGS.members)) // 2

    gains = children.value < state.population.value - _resolution(children.value, current)
    order = jnp.lexsort((children.value, ~gains))
    # The others take turns, so that every member gets its share.
    others = (state.generation * half + jnp.arange(half)) % (SETTINGS.members - half)
    chosen = jnp.concatenate([order[:half], order[half + others]])
    positions = jnp.concatenate([children.position[chosen[:half]], starts[chosen[half:]]])
    own = (jnp.arange(2 * half) == 2 * half - 1) & (state.generation == 0)
    points = jnp.where(own[:, None], task.start[None], jax.vmap(space.point)(positions))
    most = task.options.max_steps
    most = jnp.where(own, most, jnp.minimum(most, SETTINGS.local_steps))
    warm = jax.tree.map(lambda leaf: leaf[chosen], warm)
    warm = warm._replace(success=warm.success & (jnp.arange(2 * half) < half))

    def work(shared: Any, own: Any) -> Solution:
        data, options = shared

        def solve(x: Array, most: Array, warm: WarmStart) -> Solution:
            return task.solve(data, x, options._replace(max_steps=most, warm_start=warm))

        return jax.vmap(solve)(*own)

    solutions = task.spread(work, (task.data, task.options), (points, most, warm))
    point, rough = solutions.point, jax.tree.map(lambda leaf: leaf[chosen], children)
    signed = current.sigma * point.multipliers * current.sizes[None, 1:]
    exact = Member(
        position=jax.vmap(space.member)(point.x),
        slopes=jnp.where(problem.is_equality[None], (1 + signed) / 2, signed),
        value=point.value,
    )
    usable = (solutions.status == Status.SUCCESS) & (
        (jnp.arange(2 * half) < half) | (exact.value < rough.value)
    )
    better = jax.vmap(select)(usable, exact, rough)
    return jax.tree.map(lambda old, new: old.at[chosen].set(new), children, better), solutions


def _selected(state: State, children: Member, chosen: Array) -> State:
    """A child replaces its own parent if it is better, or if that is the double of another."""
    parents, size = state.population, children.position.shape[1]
    gains = children.value < parents.value - _resolution(children.value, state.level)
    apart = jnp.abs(parents.value[:, None] - parents.value[None])
    double = jnp.any(
        jnp.tril(apart <= _resolution(parents.value, state.level)[:, None], -1), axis=1
    )
    replaces = (children.value < parents.value) | (double & jnp.isfinite(children.value))
    kept = jax.vmap(select)(replaces, children, parents)
    credited = (gains & jnp.isfinite(parents.value))[:, None] & (
        chosen[:, None] == jnp.arange(len(MOVES))[None]
    )
    tried = jnp.sum(chosen[:, None] == jnp.arange(len(MOVES))[None], axis=0)
    rate = (jnp.sum(credited, axis=0) / jnp.maximum(tried, 1)).astype(state.success.dtype)
    success = jnp.maximum(SETTINGS.forgetting * state.success + rate, SETTINGS.same_value)

    order = jnp.argsort(kept.value)
    rank = jnp.arange(SETTINGS.members)
    copied = (state.generation * SETTINGS.replaced + rank) % SETTINGS.leaders
    order = order[jnp.where(rank < SETTINGS.members - SETTINGS.replaced, rank, copied)]
    kept = jax.tree.map(lambda leaf: leaf[order], kept)

    # A population that has stopped gaining makes way for a fresh one.
    best = kept.value[0]
    resolution = _resolution(best, state.level)
    stale = jnp.where(best < state.record - resolution, 0, state.stale + 1)
    spent = stale >= SETTINGS.patience(size)
    known = _first(state.archive)
    agrees = (known.status == Status.SUCCESS) & (best <= known.point.value + resolution)
    improved = known.point.value < jnp.nanmin(state.history.f, initial=jnp.inf) - resolution
    found = jnp.abs(children.value - known.point.value) <= resolution
    easy = jnp.all(jnp.isinf(parents.value)) & agrees & (jnp.mean(found) >= SETTINGS.easy_share)
    confirmations = jnp.where(improved, 0, state.confirmations)
    confirmations += jnp.where(easy, SETTINGS.easy_share, spent & agrees).astype(best.dtype)
    spent |= easy
    return state._replace(
        population=kept._replace(value=jnp.where(spent, jnp.inf, kept.value)),
        success=success,
        record=jnp.where(spent, jnp.inf, jnp.where(stale == 0, best, state.record)),
        stale=jnp.where(spent, 0, stale),
        confirmations=jnp.where(spent & ~agrees, 0, confirmations),
    )


def _noted(state: State) -> State:
    best, current = _first(state.archive), state.level
    row = History(
        M=current.bracket.target,
        a=current.bracket.lower,
        b=current.bracket.upper,
        eps=jnp.full_like(current.sigma, SETTINGS.final_eps),
        f=jnp.where(best.status == Status.SUCCESS, best.point.value, jnp.nan),
        violation=best.point.feasibility,
        steps=state.generation,
        x=best.point.x,
    )
    return state._replace(history=history.record(state.history, current.number, row))


def run(task: Task, state: State, effort: Array, goes_on: Callable[[State], Array]) -> State:
    """Generations, for as long as the effort and the caller allow."""
    return lax.while_loop(
        lambda carry: carry[1],
        lambda carry: (new := generation(task, carry[0]), is_running(new, effort) & goes_on(new)),
        (state, is_running(state, effort)),
    )[0]
