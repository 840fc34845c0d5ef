"""Which constraints and bounds matter at the point that a solve returns."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.problem.box import Box
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.status import Status
from objpen_jax._src.xla.kernels import inf_norm

# A constraint with more than this share of its scale to spare is not active, whatever its price.
_MOST_SLACK = 1e-2


class Flag(enum.IntFlag):
    """Pickles store these."""

    VIOLATED = 1
    ACTIVE = 2
    """At `INFEASIBLE`, only if it helps to keep the violation from falling."""
    NONFINITE = 4
    AT_LOWER = 8
    AT_UPPER = 16
    STEEPEST = 32
    """The variable that is furthest from stationary."""


class Diagnosis(NamedTuple):
    violations: Any
    """Of each constraint."""
    flags: Any
    """Of each constraint, and then of each variable."""


def diagnose(
    machine_eps: float, solution: Solution, rows: Array, is_equality: Array, limits: Array
) -> Diagnosis:
    """A constraint is active if its multiplier exceeds its slack, both in scaled units.

    That is the indicator of interior-point methods (El-Bakry, Tapia and Zhang 1994). Where the
    violation is least, those multipliers are Farkas's proof that the constraints conflict.
    """
    point, scales, status = solution.point, solution.scales, solution.status
    box = Box(limits)
    precision, infeasible = SHARED.precision(machine_eps), status == Status.INFEASIBLE
    violations = jnp.where(is_equality, jnp.abs(rows), jnp.maximum(rows, 0))
    allowed = precision.most_violation * jnp.minimum(scales.rows, 1)
    violated = (violations > allowed) & (status != Status.SUCCESS)

    length = jnp.where(box.fixed, jnp.maximum(jnp.abs(point.x), 1), scales.variables)[None]
    of_rows, of_bounds = jnp.abs(point.multipliers) * scales.rows, point.bound_multipliers * length
    # Without f, the multipliers have no size but each other's.
    unit = jnp.where(infeasible, inf_norm(of_rows), scales.objective)

    def is_active(weight: Array, slack: Array) -> Array:
        weighs = slack <= jnp.minimum(weight / unit, _MOST_SLACK)
        matters = weight > machine_eps**SHARED.infeasibility_power * unit
        return jnp.where(infeasible, weighs & matters, weighs | (slack <= precision.tolerance))

    def flag(condition: Array, bit: Flag) -> Array:
        return jnp.where(condition, jnp.int32(bit), 0)

    active = is_active(of_rows, jnp.where(is_equality, 0, -rows / scales.rows))
    bad = (jnp.arange(rows.size) == solution.culprits.row) & (status == Status.NONFINITE)
    row_flags = flag(violated, Flag.VIOLATED) | flag(active, Flag.ACTIVE)
    flags = flag(jnp.arange(point.x.size) == point.steepest, Flag.STEEPEST)
    held = box.present & is_active(of_bounds, box.distance(point.x) / length)
    for side, bit in zip(held, (Flag.AT_LOWER, Flag.AT_UPPER), strict=False):
        flags |= flag(side, bit)
    return Diagnosis(violations, jnp.concatenate([row_flags | flag(bad, Flag.NONFINITE), flags]))
