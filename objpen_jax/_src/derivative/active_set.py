"""Which inequalities and bounds hold a solution in place.

A solve ends with every slack and every multiplier above zero. No ratio of the two tells which of
them is on its way to zero, since that depends on the units. A Newton step toward μ = 0 does: it
takes the one to zero and leaves the other. That guess is then checked, and mended if need be,
by solving the local quadratic problem with exactly those constraints.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import select
from objpen_jax._src.linalg import exact
from objpen_jax._src.linalg.exact import Exact
from objpen_jax._src.linalg.system import Factor, System
from objpen_jax._src.outer.certificate import Candidate
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.xla.kernels import largest, union

# A step keeps all of an active multiplier, none of an inactive one, and half of one that
# vanishes together with its slack. That last kind counts as inactive.
_KEPT = 0.75
# The guess, its check, and three mendings. More would mean that the set is going round in circles.
_MOST_ROUNDS = 5


class ActiveSet(NamedTuple):
    rows: Array
    sides: Array
    settled: Array
    """Whether the set passed its check."""
    exact: Exact
    factor: Factor


class _Round(NamedTuple):
    number: Array
    found: ActiveSet


def find(
    derivatives: Linearisation,
    system: System,
    point: Candidate,
    scales: Scales,
    relaxation: Array | None,
) -> ActiveSet:
    """With a positive `relaxation` every constraint counts, each with its own softness."""
    problem, box, unit = derivatives.problem, derivatives.problem.box, scales.objective
    length = jnp.where(box.fixed, 1, scales.variables)[None]
    relaxed = jnp.asarray(False) if relaxation is None else relaxation > 0
    # All that follows is scaled.
    rows, distance = derivatives.rows / scales.rows, box.distance(point.x) / length
    multipliers, forces = (
        point.multipliers * scales.rows / unit,
        point.bound_multipliers * length / unit,
    )
    pull = derivatives.gradient * scales.variables / unit
    tiny = problem.rounding**2
    slack = jnp.where(problem.is_equality, 0, jnp.maximum(-rows, tiny))
    distance = jnp.maximum(distance, tiny)
    if relaxation is not None:
        slack = jnp.where(relaxed & ~problem.is_equality, relaxation / unit / multipliers, slack)
        distance = jnp.where(relaxed & box.present, relaxation / unit / forces, distance)
    pressed = problem.is_equality | (multipliers > 0)
    soft = Exact(
        box.total(jnp.where(box.present, forces / distance, 0)),
        jnp.where(pressed & ~problem.is_equality, slack / multipliers, 0),
        ~box.fixed,
        pressed,
    )

    def run(last: _Round) -> _Round:
        guessing, (active, sides, *_) = last.number == 0, last.found
        hard = Exact(0 * soft.diagonal, 0 * soft.softness, ~box.fixed & ~box.total(sides), active)
        chosen = select(guessing, soft, hard)
        factor, kept = exact.factor(system, chosen), jnp.where(chosen.active, multipliers, 0)
        held = -box.push(jnp.where(sides & ~guessing, distance, 0))
        gradient = pull + system.backward(kept)
        right = -gradient - system.curvature(held), -rows - system.forward(held)
        right = jnp.where(chosen.free, right[0], 0), jnp.where(chosen.active, right[1], 0)
        step, change, _ = system.solve(factor, right)
        step, change = held + jnp.where(chosen.free, step, 0), jnp.where(chosen.active, change, 0)

        # A constraint is let go if it pulls, and taken up if it is broken, by more than rounding.
        curving = system.curvature(step) + system.backward(change)
        pushing, moved = box.inward * (gradient + curving)[None], box.along(step)
        doubt = problem.rounding**0.75
        terms = jnp.abs(pull) + jnp.abs(gradient - pull) + system.curvature_sizes()
        mended = (
            jnp.where(active, kept + change > -doubt * kept, rows + system.forward(step) > doubt),
            jnp.where(sides, pushing > -doubt * terms[None], distance + moved < -doubt),
        )
        guessed = (
            pressed & (kept + change > _KEPT * kept),
            (forces > 0) & (-moved > _KEPT * distance),
        )
        new_rows, new_sides = select(guessing, guessed, mended)
        new_rows, new_sides = problem.is_equality | new_rows, box.present & new_sides
        same = ~union(new_rows != active) & ~union(new_sides != sides)
        settled = relaxed | (~guessing & same & jnp.isfinite(largest(step)))
        return _Round(last.number + 1, ActiveSet(new_rows, new_sides, settled, chosen, factor))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: exact.factor(system, soft)))
    first = ActiveSet(pressed, box.present, jnp.asarray(False), soft, blank)
    found = lax.while_loop(
        lambda last: ~last.found.settled & (last.number < _MOST_ROUNDS),
        run,
        _Round(jnp.int32(0), first),
    ).found
    # A fixed variable follows the bound that presses on it.
    walls = point.bound_multipliers
    pressing = jnp.stack([walls[:1] >= walls[1:], walls[:1] < walls[1:]]).reshape(walls.shape)
    sides = jnp.where(box.fixed[None], pressing, jnp.where(relaxed, box.present, found.sides))
    return found._replace(rows=found.exact.active, sides=sides)
