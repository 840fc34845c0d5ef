"""Whether the derivatives by which rounding is estimated say anything of the functions' values.

The rounding of x moves a function by its derivative times that rounding. Beside a pole or a guarded
0/0 the derivative is huge, and holds over no distance at all. A secant shows that.
"""

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, probes
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.scaling import PROBE_POWER
from objpen_jax._src.xla.kernels import any_of, dot, inf_norm, once

# A derivative is borne out by a secant that is at most this many times less.
_LEEWAY = 3
# Beside a pole, the gap is over this share of f's rise along the secant. Beside a root it is less.
_POLE_SHARE = 0.01


def bear_out(derivatives: Linearisation, violations: Array, allowed: Array, gap: Array) -> Array:
    """Whether rounding can cause these `violations`, which are `allowed`, and this `gap` in f."""
    problem, x = derivatives.problem, derivatives.x
    length = problem.machine_eps**PROBE_POWER * jnp.abs(x)
    terms = jnp.abs(derivatives.gradient * x)
    uphill = jnp.where(terms == inf_norm(terms), jnp.sign(derivatives.gradient), 0)
    # Curvature may cancel the slope in one of two opposite moves, but not in both.
    irregular = probes(1, x)[0]

    def secant(direction: Array) -> tuple[Array, Array, Array, Array]:
        there = once(problem.box.beside(x, length * direction))
        changes = (
            problem.objective(there) - derivatives.value,
            problem.rows(there) - derivatives.rows,
        )
        predicted = dot(derivatives.gradient, there - x), derivatives.forward(there - x)
        # A function that is undefined there refutes nothing.
        rise, rows = (finite_or(jnp.abs(change), jnp.inf) for change in changes)
        return rise, rows, jnp.abs(predicted[0]), jnp.abs(predicted[1])

    rises, rows, slopes, row_slopes = lax.map(secant, jnp.stack([uphill, irregular, -irregular]))
    of_f = (_LEEWAY * rises[0] >= slopes[0]) | (gap <= _POLE_SHARE * rises[0])
    change, predicted = jnp.maximum(rows[1], rows[2]), jnp.maximum(row_slopes[1], row_slopes[2])
    excused = jnp.fmax(_LEEWAY * allowed * change / predicted, problem.machine_eps**0.5 * change)
    return of_f & ~any_of((violations > excused) & (_LEEWAY * change < predicted))
