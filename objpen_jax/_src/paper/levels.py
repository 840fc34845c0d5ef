"""Steps 1, 3 and 4: the bracket, with M at its midpoint, and ε.

`Settings.constants` is (ε₁, η, p). The departures from the text are marked here, and
explained in docs/paper.md.
"""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Options, Scales
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.certificate import allowed_violation

# The paper's square has no factor, which is w = 1/2.
WIDTH = 0.5


def is_zero(derivatives: Linearisation, target: Array, tolerance: Array) -> Array:
    """Step 3's G(x, M) = 0. Departure: a feasible f at or below M, to a tolerance, shows it."""
    gap = (derivatives.value - target) / jnp.maximum(jnp.abs(target), 1)
    return (gap <= tolerance / 10) & jnp.all(derivatives.rows <= tolerance / 10)


def next_level(
    algorithm: int,
    derivatives: Linearisation,
    scales: Scales,
    options: Options,
    bracket: Bracket,
    smoothing: Array,
    solved: Array,
) -> tuple[Bracket, Array, Array]:
    """The bracket and ε after a level at which G was minimised if `solved`; and whether M moved."""
    (first_smoothing, rate, _), (lower, upper, target, width) = options.constants, bracket
    value, machine_eps = derivatives.value, derivatives.problem.machine_eps
    floor = machine_eps**0.7
    allowed = allowed_violation(scales, options.tolerance, machine_eps)

    reached = is_zero(derivatives, target, options.tolerance)
    # Only a row that pushes back can hold f above M, so any other gap is rounding.
    reached |= jnp.all(derivatives.rows <= (0 if algorithm == 10 else -10 * smoothing))
    reached &= solved
    # Departure: Algorithm 9 minimises the kinked function (6) as the limit of (16).
    minimised = solved & (smoothing <= floor if algorithm == 9 else True)
    # Step 4 stops at a feasible point. Departure: the loop stops only once the KKT test
    # passes, so until then ε shrinks, or in Algorithm 10, which has none, a rises.
    too_low = jnp.any(derivatives.rows > allowed) | (smoothing <= floor) | (algorithm == 10)
    too_low &= minimised & ~reached
    too_high = reached | (too_low & (value < target))
    lower = jnp.where(too_low & ~too_high, target, lower)  # Step 4
    upper = jnp.where(too_high, target, upper)  # Step 3

    # Departure: ε has a floor, and falls only while M stays.
    moved = reached | too_low
    finer = jnp.where(solved & ~moved, jnp.maximum(rate * smoothing, floor), smoothing)
    finer = select(moved & (algorithm == 9), first_smoothing, finer)
    return Bracket(lower, upper, (lower + upper) / 2, width), finer, moved
