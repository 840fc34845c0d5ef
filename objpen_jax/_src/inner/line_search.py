"""Taking one step that lowers G: its length, its correction and the new dual estimates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import at_least, dot, finite_or, largest, when, within
from objpen_jax._src.inner.penalty import Duals, Iterate, Penalty
from objpen_jax._src.inner.protocol import Direction, Escape, Model

_SUFFICIENT_DECREASE = 1e-4
_MOST_TRIALS = 25
_TO_BOUNDARY = 0.99


class Search(NamedTuple):
    """The latest trial of a line search."""

    trials: Array
    accepted: Array
    length: Array
    """The fraction of the step."""
    correction: Array
    move: Array


def search(
    penalty: Penalty,
    model: Model,
    direction: Direction,
    escape: Escape,
    noise: Array,
    wanted: Array,
) -> Search:
    """Backtrack along an arc that bends to follow the constraints.

    A trial that gives NaN or overflows is rejected like any other. `noise` is the
    rounding error of G, below which a rise means nothing.
    """
    problem, iterate, derivatives = penalty.problem, penalty.iterate, penalty.derivatives
    box = problem.box
    downhill = jnp.where(dot(model.gradient, escape.vector) > 0, -escape.vector, escape.vector)
    scaled = direction.step + downhill
    slope, step = dot(model.gradient, scaled), model.scale * scaled
    # Cancellation inside f makes more noise than its size shows, and a very short step is safe.
    noise = jnp.where(largest(scaled) < 10 * problem.rounding**0.5, 1e3 * noise, noise)
    room = jnp.clip(1 - penalty.level.smoothing, _TO_BOUNDARY, 1 - 1e-4) * iterate.distance
    longest = 1 / jnp.max(-box.along(step) / room, initial=1)

    def attempt(last: Search) -> Search:
        length = last.length
        move = length * step + length**2 * last.correction
        move += box.push(jnp.maximum(-room - box.along(move), 0))
        x = box.clip(iterate.x + move)
        rows = problem.rows(x)
        value = problem.objective(x)
        change = penalty.change(value, rows, box.along(move))
        promised = length * slope + length**2 * escape.curvature / 2
        accepted = change <= _SUFFICIENT_DECREASE * promised + noise

        def second_order_correction() -> Array:
            bend = (rows - derivatives.rows - length * derivatives.forward(step)) / length**2
            pull = model.scale * derivatives.backward(model.row_stiffness * bend)
            rise = value - derivatives.value - length * dot(derivatives.gradient, step)
            pull += penalty.steepness * rise / length**2 * model.rank_one
            correction = -direction.solve(pull)
            sensible = length * largest(correction) <= largest(scaled)
            return jnp.where(sensible, model.scale * correction, 0)

        correction = last.correction
        correct = ~accepted & jnp.isfinite(change) & (largest(correction) == 0)
        if rows.size:
            correction = when(correct, second_order_correction, correction)
        again = accepted | (correct & (largest(correction) > 0))
        shorter = length * jnp.where(last.trials < 4, 0.5, 0.25)
        length = jnp.where(again, length, shorter)
        return Search(last.trials + 1, accepted, length, correction, move)

    still = jnp.zeros_like(step)
    # A step that is not finite is not tried: the user's functions must never see one.
    trials = jnp.where(wanted & jnp.all(jnp.isfinite(step)), jnp.int32(0), _MOST_TRIALS)
    first = Search(trials, jnp.asarray(False), longest, still, still)
    found = lax.while_loop(
        lambda last: ~last.accepted & (last.trials < _MOST_TRIALS), attempt, first
    )
    return found._replace(move=jnp.where(found.accepted, found.move, 0))


def advance(penalty: Penalty, found: Search, duals: Duals) -> Iterate:
    """The iterate after an accepted move, with every estimate strictly inside its range."""
    problem, iterate, box = penalty.problem, penalty.iterate, penalty.problem.box
    x = box.clip(iterate.x + found.move)
    measured = box.distance(x)
    resolved = measured > 1e3 * problem.rounding * jnp.abs(x)[None]
    distance = jnp.where(resolved, measured, iterate.distance + box.along(found.move))

    slopes = penalty.next_slopes(finite_or(duals.slopes, iterate.slopes))
    central = penalty.barrier / distance
    forces = at_least(finite_or(duals.forces, 0), (1 - _TO_BOUNDARY) * iterate.forces)
    return Iterate(x, distance, slopes, within(forces, central / 1e10, central * 1e10))
