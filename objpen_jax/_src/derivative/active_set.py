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
from objpen_jax._src.derivative import conditioning, conflict
from objpen_jax._src.linalg import exact
from objpen_jax._src.linalg.exact import Exact
from objpen_jax._src.linalg.system import Factor, Pair, System
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.xla.kernels import any_of, inf_norm

# A step keeps all of an active multiplier, none of an inactive one, and half of one that
# vanishes together with its slack. That last kind counts as inactive.
_KEPT = 0.75
# The guess, its check, and six mendings. More would mean that the set is going round in circles.
_MOST_ROUNDS = 8
# If the local problem's solution is further off than this, its active set is not the point's.
_LONGEST_STEP = 0.5


class ActiveSet(NamedTuple):
    rows: Array
    sides: Array
    settled: Array
    """Whether the set passed its check."""
    exact: Exact
    factor: Factor


class _Round(NamedTuple):
    number: Array
    done: Array
    trial: Pair
    """The rows and the sides to check next."""
    multipliers: Array
    found: ActiveSet
    slope: Array
    """That of its outcome."""


class _Outcome(NamedTuple):
    """Of a Newton step on the local problem."""

    factor: Factor
    misses: Array
    """Of the rows in use, before the step."""
    step: Array
    values: Pair
    """The multipliers of the rows and of the bounds, after it."""
    mended: Pair
    """The set that it calls for."""
    slope: Array
    """What it leaves of the Lagrangian's gradient in the free variables."""


class _Local:
    """The quadratic problem at a solution. Everything in it is scaled."""

    def __init__(
        self, derivatives: Linearisation, system: System, point: Candidate, scales: Scales
    ) -> None:
        self.problem, self.system, unit = derivatives.problem, system, scales.objective
        length = jnp.where(self.problem.box.fixed, 1, scales.variables)[None]
        self.tiny = self.problem.machine_eps**2
        self.rows = derivatives.rows / scales.rows
        self.distance = jnp.maximum(self.problem.box.distance(point.x) / length, self.tiny)
        self.multipliers = point.multipliers * scales.rows / unit
        self.bound_multipliers = point.bound_multipliers * length / unit
        self.gradient = derivatives.gradient * scales.variables / unit
        self.pressed = self.problem.is_equality | (self.multipliers > 0)

    def soft(self, barrier: Array | None) -> Exact:
        """With δc = slack / multiplier for each constraint. A `barrier` is their product."""
        box, signed = self.problem.box, self.pressed & ~self.problem.is_equality
        slack, distance = jnp.maximum(-self.rows, self.tiny), self.distance
        if barrier is not None:
            slack = jnp.where(barrier > 0, barrier / self.multipliers, slack)
            distance = jnp.where(barrier > 0, barrier / self.bound_multipliers, distance)
        sides = box.total(jnp.where(box.present, self.bound_multipliers / distance, 0))
        return Exact(
            sides, jnp.where(signed, slack / self.multipliers, 0), ~box.fixed, self.pressed
        )

    def solve(self, chosen: Exact, sides: Array, multipliers: Array) -> _Outcome:
        """With the variables held at those `sides`."""
        system, box, active = self.system, self.problem.box, chosen.active
        factor, kept = exact.factor(system, chosen), jnp.where(active, multipliers, 0)
        held = -box.transposed(jnp.where(sides, self.distance, 0))
        lagrangian = self.gradient + system.backward(kept)
        slope = jnp.where(chosen.free, lagrangian + system.curvature(held), 0)
        misses = jnp.where(active, self.rows + system.forward(held), 0)
        step, change, _ = system.solve(factor, (-slope, -misses))
        step, change = held + jnp.where(chosen.free, step, 0), jnp.where(active, change, 0)
        left = lagrangian + system.curvature(step) + system.backward(change)
        new_z = box.inward * left[None]

        # A constraint is dropped if its multiplier is negative, and added if it is violated,
        # by more than rounding.
        doubt = self.problem.machine_eps**0.75
        terms = (
            jnp.abs(self.gradient) + jnp.abs(lagrangian - self.gradient) + system.curvature_sizes()
        )
        rows, distance = self.rows + system.forward(step), self.distance + box.along(step)
        mended = (
            jnp.where(active, kept + change > -doubt * kept, rows > doubt),
            jnp.where(sides, new_z > -doubt * terms[None], distance < -doubt),
        )
        return _Outcome(
            factor, misses, step, (kept + change, new_z), mended, jnp.where(chosen.free, left, 0)
        )

    def is_unclear(self, found: ActiveSet, slope: Array) -> Array:
        """Whether rounding may have let a wrong set pass."""
        in_use = self.system, found.rows, found.exact.free
        unclear = conditioning.is_on_sloping_edge(*in_use, slope, self.gradient, _LONGEST_STEP)
        # One row cannot depend on others.
        return unclear | (self.rows.size > 1 and self._is_nearly_singular_vertex())

    def _is_nearly_singular_vertex(self) -> Array:
        problem, box = self.problem, self.problem.box
        rows = jnp.where(problem.is_equality, jnp.inf, self.multipliers - jnp.abs(self.rows))
        sides = jnp.where(box.present, self.bound_multipliers - self.distance, -jnp.inf)
        bounds = jnp.where(box.fixed, jnp.inf, jnp.max(sides, axis=0, initial=-jnp.inf))
        return conditioning.is_nearly_singular_vertex(self.system, rows, bounds)

    def guess(self, soft: _Outcome) -> Pair:
        return (
            self.pressed & (soft.values[0] > _KEPT * self.multipliers),
            (self.bound_multipliers > 0)
            & (-self.problem.box.along(soft.step) > _KEPT * self.distance),
        )


def find(
    derivatives: Linearisation,
    system: System,
    point: Candidate,
    scales: Scales,
    relaxation: Array | None,
) -> ActiveSet:
    """With a positive `relaxation` every constraint counts, each with its own δc."""
    problem, box = derivatives.problem, derivatives.problem.box
    local, no = _Local(derivatives, system, point, scales), jnp.asarray(False)
    relaxed = no if relaxation is None else relaxation > 0
    soft = local.soft(None if relaxation is None else relaxation / scales.objective)

    def run(last: _Round) -> _Round:
        guessing, (active, sides) = last.number == 0, last.trial
        hard = Exact(0 * soft.diagonal, 0 * soft.delta_c, ~box.fixed & ~box.total(sides), active)
        chosen = select(guessing, soft, hard)
        outcome = local.solve(chosen, sides & ~guessing, last.multipliers)
        new_rows, new_sides = select(guessing, local.guess(outcome), outcome.mended)
        new_rows, new_sides = problem.is_equality | new_rows, box.present & new_sides
        same = ~any_of(new_rows != active) & ~any_of(new_sides != sides)
        passed = ~guessing & same & (inf_norm(outcome.step) < _LONGEST_STEP)

        misses = jnp.where(passed, outcome.misses, 0)
        growth = conflict.growth(system, outcome.factor, misses, problem.machine_eps)
        changes = growth, box.inward * system.backward(growth)[None]
        signed = active & ~problem.is_equality, sides
        released, share = conflict.first_to_vanish(outcome.values, changes, signed)
        trial = new_rows & ~released[0], new_sides & ~released[1]
        multipliers = jnp.where(share > 0, outcome.values[0] + share * growth, local.multipliers)

        done = relaxed | (passed & (share == 0))
        # A degenerate vertex with inexact data has more conflicts than the rounds can mend. There
        # all the constraints that the solve ended against are meant to hold.
        stands = done | (passed & (last.number == 1))
        found = select(stands, ActiveSet(active, sides, stands, chosen, outcome.factor), last.found)
        slope = jnp.where(stands, outcome.slope, last.slope)
        return _Round(last.number + 1, done, trial, multipliers, found, slope)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: exact.factor(system, soft)))
    everything = local.pressed, box.present
    unsettled = ActiveSet(*everything, no, soft, blank)
    *_, found, slope = lax.while_loop(
        lambda last: ~last.done & (last.number < _MOST_ROUNDS),
        run,
        _Round(jnp.int32(0), no, everything, local.multipliers, unsettled, local.gradient),
    )
    if local.rows.size:
        clear = relaxed | ~local.is_unclear(found, slope)
        found = found._replace(settled=found.settled & clear)
    # A fixed variable follows the bound that presses on it.
    z = point.bound_multipliers
    pressing = jnp.stack([z[:1] >= z[1:], z[:1] < z[1:]]).reshape(z.shape)
    return found._replace(sides=jnp.where(box.fixed[None], pressing, found.sides))
