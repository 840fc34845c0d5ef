"""The rounding of the functions at one iterate, and what the tests there allow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.problem.scaling import relative_size
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import dot


def default_tolerance(machine_eps: float) -> float:
    return SHARED.precision(machine_eps).tolerance


def objective_unit(scales: Scales) -> Array:
    """Tolerances are absolute, as users expect, but shrink with a small objective."""
    return jnp.minimum(scales.objective, 1)


class Noise(NamedTuple):
    """The error that rounding may cause. Unlike the scales, it grows far from the origin."""

    objective: Array
    rows: Array

    def of(self, weight: Array | int, multipliers: Array) -> Array:
        """In weight·f + multipliers·rows."""
        return weight * self.objective + dot(jnp.abs(multipliers), self.rows)


class Tolerances(NamedTuple):
    """In the user's units."""

    tol: Array
    unit: Array
    """`objective_unit`."""
    noise: Noise
    violation: Array
    """Of each row."""
    most_violation: Array
    """Beyond this, only the rounding of an equality's own terms is an excuse."""
    margins: Array
    """How far inside each inequality to aim, or rounding could hide too large a violation."""
    invisible: Array
    """A product of a slack and its multiplier that is lost in the rounding of f."""
    gap: Array
    """The duality gap: relative to f, with a floor for an optimum of zero."""
    gain: Array
    """What a further step may promise. The floors are for an optimum of zero, and for rounding."""
    step: Array
    """A negligible one, as a share of each scale."""

    @classmethod
    def at(cls, derivatives: Linearisation, scales: Scales, tol: Array) -> "Tolerances":
        problem, size = derivatives.problem, jnp.abs(derivatives.value)
        machine_eps, unit = problem.machine_eps, objective_unit(scales)
        precision, rounding = SHARED.precision(machine_eps), SHARED.rounding_errors * machine_eps
        terms = jnp.maximum(scales.objective, derivatives.objective_terms)
        noise = Noise(
            objective=SHARED.noise * machine_eps * size + rounding * terms,
            rows=rounding * jnp.maximum(scales.rows, derivatives.row_terms),
        )
        # A violation is small for the row's size, and small outright however large the row is. An
        # inequality can be met with room to spare. An equality is no finer than its own terms.
        most = jnp.maximum(tol, precision.most_violation)
        finest = jnp.where(problem.is_equality, rounding * derivatives.row_terms, 0)
        wanted = tol * jnp.minimum(scales.rows, SHARED.most_row_scale)
        share = SHARED.relative_gap * tol * size
        of_x = jnp.maximum(rounding, machine_eps * relative_size(derivatives.x, scales))
        return cls(
            tol=tol,
            unit=unit,
            noise=noise,
            violation=jnp.clip(wanted, noise.rows, jnp.maximum(most, finest)),
            most_violation=most,
            margins=jnp.where(problem.is_equality, 0, jnp.maximum(noise.rows - 2 * most, 0)),
            invisible=rounding * jnp.minimum(terms, size),
            gap=share + precision.gap_floor * tol * unit,
            gain=share + jnp.maximum(tol**2, machine_eps) * unit + of_x**2 * scales.objective,
            step=precision.negligible_step * tol,
        )
