"""Values and derivatives of a problem at one point, with or without matrices."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import (
    LinearMap,
    finite_or,
    largest,
    probes,
    stored,
    times,
    transposed_times,
)
from objpen_jax._src.problem.function import Stencil
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.xla.entrywise import matrix_of

_PROBE_COUNT = 4


class Linearisation:
    """Matrix-free derivatives, in O(n + m) memory."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x = problem, x
        self.value, _, backward = problem.objective.linearise(x)
        self.gradient = backward(jnp.ones_like(self.value))
        # A fixed variable may sit where its derivative is infinite, as a root's is at zero.
        self.gradient = jnp.where(problem.box.fixed, finite_or(self.gradient, 0), self.gradient)
        self.rows, self._pushforward, self._pullback = problem.rows.linearise(x)

    def forward(self, step: Array) -> Array:
        """J·step."""
        return self._pushforward(step)

    def backward(self, weights: Array) -> Array:
        """Jᵀ·weights."""
        total = self._pullback(weights)
        return jnp.where(self.problem.box.fixed, finite_or(total, 0), total)

    def objective_size(self, scale: Array) -> Array:
        """How much f changes over a move of `scale`, in the norm that `row_sizes` uses."""
        scaled = self.gradient * scale
        peak = largest(scaled)
        return peak * jnp.linalg.norm(scaled / jnp.where(peak > 0, peak, 1))

    @property
    def spread(self) -> float:
        """How much larger that norm is than the entries of an even vector."""
        return self.x.size**0.5

    @property
    def is_large(self) -> bool:
        """Whether steps come from iterations that stop long before they would be exact."""
        return self.spread >= 10

    def row_sizes(self, scale: Array) -> Array:
        """How much each row changes over a move of `scale`."""
        return sampled_sizes(lambda probe: self.forward(scale * probe), self.x)

    def column_sizes(self, weights: Array) -> Array:
        """The size of the terms that are summed in each entry of `backward(weights)`."""
        return sampled_sizes(lambda probe: self.backward(weights * probe), self.rows)

    def hessian_map(self, weight: Array, multipliers: Array, scale: Array) -> LinearMap:
        """Products with the Hessian of weight·f + multipliers·rows."""
        problem = self.problem
        stencil = Stencil(problem.box, scale, problem.rounding)
        own = problem.objective.curvature(self.x, weight, stencil)
        if not multipliers.size:
            return own
        rows = problem.rows.curvature(self.x, multipliers, stencil)
        return lambda step: own(step) + rows(step)


class DenseLinearisation(Linearisation):
    """The same, with the Jacobian formed once."""

    def __init__(self, problem: Problem, x: Array) -> None:
        super().__init__(problem, x)
        columns = matrix_of(self._pushforward, x, problem.rows.vectorises)
        jacobian = jnp.where(problem.box.fixed[None], finite_or(columns, 0), columns)
        self.value, self.gradient, self.rows, self.jacobian = stored(
            (self.value, self.gradient, self.rows, jacobian), x[0]
        )

    def forward(self, step: Array) -> Array:
        return times(self.jacobian, step)

    def backward(self, weights: Array) -> Array:
        return transposed_times(self.jacobian, weights)

    def objective_size(self, scale: Array) -> Array:
        return largest(self.gradient * scale)

    @property
    def spread(self) -> float:
        return 1.0

    def row_sizes(self, scale: Array) -> Array:
        return largest(self.jacobian * scale[None], axis=1)

    def column_sizes(self, weights: Array) -> Array:
        return transposed_times(jnp.abs(self.jacobian), jnp.abs(weights))

    def hessian(self, weight: Array, multipliers: Array, scale: Array) -> Array:
        problem, product = self.problem, self.hessian_map(weight, multipliers, scale)
        vectorises = problem.objective.vectorises and problem.rows.vectorises
        return matrix_of(product, self.x, vectorises, symmetric=True)


def sampled_sizes(apply: LinearMap, like: Array) -> Array:
    """An estimate of the Euclidean norm of each row of a linear map."""
    vectors, shape = probes(_PROBE_COUNT, like), jax.eval_shape(apply, like)

    def add(index: Array, total: Array) -> Array:
        return total + jnp.abs(apply(vectors[index]))

    return lax.fori_loop(0, _PROBE_COUNT, add, jnp.zeros_like(shape)) / _PROBE_COUNT
