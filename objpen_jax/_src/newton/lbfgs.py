"""L-BFGS for the Hessian of the Lagrangian, from first derivatives only.

Most of the curvature comes from the rows and bounds. It is huge and changes at every
step, so no memory of past steps can learn it; but first derivatives give it exactly.
L-BFGS therefore learns only the curvature of the Lagrangian, in pairs that Optax keeps, and
conjugate gradients solve with the sum.

`first_pairs`, `with_pair` and `rescaled` are the one wrapper of Optax. The penalty method and the
global search use them too, but need the inverse Hessian of G, each with a line search of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from objpen_jax._src.base.arrays import LinearMap, finite_or, select
from objpen_jax._src.linalg.krylov import KrylovSystem
from objpen_jax._src.linalg.system import System
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.newton.solvers import NewtonCG
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Scales
from objpen_jax._src.xla.kernels import dot, inf_norm, times, transposed_times

# Powell's damping (Nocedal and Wright, Procedure 18.2): one pair may lower the curvature along its
# step to this fraction, no further.
_LEAST_CURVATURE = 0.2


class _Memory(NamedTuple):
    pairs: optax.ScaleByLBFGSState
    """In the user's units, which unlike the scaled ones stay the same from step to step."""
    x: Array
    seen_curvature: Array
    """How fast each entry of the gradient changed over the last step."""


@dataclass(frozen=True)
class LBFGS(InnerSolver):
    """Limited-memory BFGS, for functions without a usable second derivative.

    It takes more steps than Newton's method, and O(memory·n + m) memory. Its steps cannot see
    negative curvature, so it moves the start slightly in case that is a saddle, and checks the
    answer for one by differences of the gradient.

    Args:
        memory: The number of past steps that shape the curvature.

    Examples:
        >>> import objpen_jax as op
        >>> result = op.minimize(lambda x: (x - 3) ** 2, 0.0, bounds=(None, 1), inner=op.LBFGS())
        >>> round(float(result.x), 3)
        1.0
    """

    memory: int = 15

    default_max_steps = 2000
    # Its steps grow only as it learns that the curvature is gentle, and look idle until then.
    patience = 60
    sees_curvature = False
    factorises = False
    regularisation = NewtonCG.regularisation

    def __post_init__(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"memory must be a whole number, one or more, not {self.memory!r}.")

    def linearise(self, problem: Problem, x: Array) -> Linearisation:
        return Linearisation(problem, x)

    def memory_size(self, variables: int) -> int:
        # Two vectors and a weight for each pair; and at most five more vectors, and a count.
        return self.memory * (2 * variables + 1) + 5 * variables + 1

    def first_memory(self, x: Array) -> _Memory:
        return _Memory(first_pairs(self.memory, x), x, jnp.zeros_like(x))

    def system(
        self,
        derivatives: Linearisation,
        weight: Array,
        multipliers: Array,
        scales: Scales,
        memory: _Memory,
    ) -> tuple[System, _Memory]:
        here, before = derivatives, Linearisation(derivatives.problem, memory.x)
        scale, to_scaled = scales.variables, scales.variables / scales.objective
        inverse_scale = jnp.where(scale > 0, 1 / scale, 0)
        step = (here.x - memory.x) * inverse_scale
        change = weight * (here.gradient - before.gradient)
        change = to_scaled * (change + here.backward(multipliers) - before.backward(multipliers))

        pairs = rescaled(memory.pairs, inverse_scale, to_scaled)
        seen = jnp.abs(change) / inf_norm(step)
        change = _damped(step, change, _curvature(pairs)(step))
        resolved = dot(step, step) > (100 * here.problem.machine_eps) ** 2
        informative = resolved & (dot(step, change) > 0) & jnp.isfinite(dot(change, change))
        _, updated = with_pair(pairs, step, change, jnp.zeros_like(step))
        pairs = select(informative, updated, pairs)

        seen = jnp.where(informative, seen, memory.seen_curvature * to_scaled)
        to_user = inverse_scale * scales.objective
        system = _Learned(*here.scaled_maps(scales), _curvature(pairs), seen)
        return system, _Memory(rescaled(pairs, scale, to_user), here.x, seen * to_user)


class _Learned(KrylovSystem):
    """The KKT test excuses rounding in proportion to curvature, so it gets none that is guessed."""

    def __init__(
        self, forward: LinearMap, backward: LinearMap, curvature: LinearMap, seen: Array
    ) -> None:
        super().__init__(forward, backward, curvature, seen)
        self.seen = seen

    def curvature_sizes(self) -> Array:
        return self.seen


def first_pairs(memory: int, x: Array) -> optax.ScaleByLBFGSState:
    pairs = optax.scale_by_lbfgs(memory).init(x)
    # Optax stores no pair at count zero, and makes its weights in the default dtype.
    return pairs._replace(count=pairs.count + 1, weights_memory=jnp.zeros(memory, x.dtype))


def with_pair(
    pairs: optax.ScaleByLBFGSState, step: Array, change: Array, gradient: Array
) -> tuple[Array, optax.ScaleByLBFGSState]:
    """Optax's inverse Hessian times `gradient`, and its state, once it has stored this pair."""
    # Optax takes differences from its last inputs, so those are set to give the pair.
    primed = pairs._replace(params=-step, updates=gradient - change)
    optimiser = optax.scale_by_lbfgs(len(pairs.weights_memory))
    return optimiser.update(gradient, primed, jnp.zeros_like(step))


def rescaled(
    pairs: optax.ScaleByLBFGSState, steps: Array, changes: Array
) -> optax.ScaleByLBFGSState:
    step_memory = pairs.diff_params_memory * steps[None]
    change_memory = pairs.diff_updates_memory * changes[None]
    products = jnp.sum(step_memory * change_memory, axis=1)
    return pairs._replace(
        diff_params_memory=step_memory,
        diff_updates_memory=change_memory,
        weights_memory=jnp.where(products > 0, 1 / products, 0),
    )


def _damped(step: Array, change: Array, expected: Array) -> Array:
    """The change in gradient, moved toward the expected one until its curvature is positive."""
    seen, believed = dot(step, change), dot(step, expected)
    share = (1 - _LEAST_CURVATURE) * believed / (believed - seen)
    return jnp.where(
        seen < _LEAST_CURVATURE * believed, share * change + (1 - share) * expected, change
    )


def _curvature(pairs: optax.ScaleByLBFGSState) -> LinearMap:
    """Products with the matrix whose inverse Optax applies."""
    size = len(pairs.weights_memory)
    oldest_first = (jnp.arange(size) + pairs.count - 1) % size
    steps, changes = pairs.diff_params_memory[oldest_first], pairs.diff_updates_memory[oldest_first]
    added = changes * jnp.sqrt(pairs.weights_memory[oldest_first])[:, None]
    base = jnp.where(pairs.count > 1, dot(added[-1], added[-1]), 1)

    def product(added: Array, removed: Array, vector: Array) -> Array:
        gain = transposed_times(added, times(added, vector))
        return base * vector + gain - transposed_times(removed, times(removed, vector))

    def absorb(index: Array, removed: Array) -> Array:
        earlier = jnp.where((jnp.arange(size) < index)[:, None], added, 0)
        image = product(earlier, removed, steps[index])
        row = finite_or(image * lax.rsqrt(dot(steps[index], image)), 0)
        return jnp.where((jnp.arange(size) == index)[:, None], row[None], removed)

    removed = lax.fori_loop(0, size, absorb, jnp.zeros_like(steps))
    return lambda vector: product(added, removed, vector)
