"""Solutions that only seem not to be isolated, and which get no derivative.

Where the Hessian is singular the linear solve takes the derivative of least norm, which does not
move x along the null space. That is right for a line of solutions. It would be a silent zero in a
valley whose curvature rounding has lost, at a minimum that is flatter than a parabola, or on a
kink. The gradient a little way along that direction tells them apart.
"""

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, probes, when
from objpen_jax._src.derivative.active_set import ActiveSet
from objpen_jax._src.linalg.system import System
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.xla.kernels import dot, inf_norm, total

# Each round of inverse iteration takes three quarters of the digits off what is firmly held.
_ROUNDS = 3
# Curvature of this many roundings of the Hessian's entries is known to a few hundredths.
_ROUNDINGS = 30
# The gradient is taken this far off on either side, and again where only rounding changes it.
_FAR, _NEAR = 1e-2, 1e-5
# A real change grows with the distance, by at least this factor from near to far.
_GROWTH = 30


def is_falsely_flat(
    derivatives: Linearisation, system: System, found: ActiveSet, multipliers: Array, scales: Scales
) -> Array:
    problem, x, exact = derivatives.problem, derivatives.x, found.exact
    own = jnp.abs(system.own_curvature())
    weights = jnp.where(exact.free, jnp.where(own > 0, own, 1), 0)

    def iterate(_: Array, vector: Array) -> Array:
        vector, _ = system.approximate(found.factor, (weights * vector, 0 * multipliers))
        return jnp.where(exact.free, vector / inf_norm(vector), 0)

    vector = finite_or(lax.fori_loop(0, _ROUNDS, iterate, probes(1, x)[0]), 0)
    size = system.curvature_terms(vector)
    curvature = total(
        vector * (system.curvature(vector) + exact.diagonal * vector),
        system.forward(vector) ** 2 / found.factor.delta_c,
    )
    singular = (
        jnp.abs(curvature) <= _ROUNDINGS * problem.machine_eps * size + problem.machine_eps**1.25
    )
    move = scales.variables * vector

    def slope(length: Array) -> Array:
        there = Linearisation(problem, problem.box.clip(x + length * move))
        return dot(there.gradient + there.backward(multipliers), move) / scales.objective

    def changes() -> Array:
        slopes = lax.map(slope, jnp.array([0, -_NEAR, _NEAR, -_FAR, _FAR], x.dtype))
        near, far = inf_norm(slopes[1:3] - slopes[0]), jnp.abs(slopes[3:] - slopes[0])
        # The edge of a flat region, or of a function's domain, may lie on one side.
        least = jnp.minimum(far[0], far[1])
        return (least > _GROWTH * near) | (least > problem.machine_eps**0.5 * (1 + size))

    return when(singular & (inf_norm(vector) > 0), changes, jnp.asarray(False))
