"""The one linear system of the solver, which gives both a step and a solution's derivative.

    [ H + diag(diagonal)   Jᵀ              ] [ step        ]
    [ J                    -diag(softness) ] [ multipliers ] = right

It counts as definite if H + diag(diagonal) + Jᵀ·diag(1/softness)·J, which is what remains when
the multipliers are eliminated, is positive definite. The caller scales it so that 1 is a
typical entry.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, probes, select
from objpen_jax._src.xla.kernels import dot, largest, total

Pair = tuple[Array, Array]

# Refinement that needs more rounds than this has met the limit of the precision.
_MOST_REFINEMENTS = 4
# Damping leaves the most negative eigenvalue well apart from the rest, so a few rounds find it.
_INVERSE_ITERATIONS = 8


class Factor(NamedTuple):
    diagonal: Array
    softness: Array
    parts: Any
    """Whatever the back end has prepared."""


class Answer(NamedTuple):
    step: Array
    """Not finite if the system is not definite."""
    multipliers: Array
    accurate: Array


class Escape(NamedTuple):
    """A unit direction, and the undamped curvature along it."""

    vector: Array
    curvature: Array


class System(abc.ABC):
    """A back end holds H and J in its own form."""

    factorises: ClassVar[bool] = True
    """Whether `factor` does the work, and so finds any negative curvature."""

    @abc.abstractmethod
    def curvature(self, step: Array) -> Array:
        """H·step."""

    @abc.abstractmethod
    def forward(self, step: Array) -> Array:
        """J·step."""

    @abc.abstractmethod
    def backward(self, multipliers: Array) -> Array:
        """Jᵀ·multipliers."""

    @abc.abstractmethod
    def curvature_sizes(self) -> Array:
        """The size of each row of H."""

    def own_curvature(self) -> Array:
        """The diagonal of H, or an estimate of it."""
        return self.curvature_sizes()

    @abc.abstractmethod
    def factor(self, diagonal: Array, softness: Array) -> Factor: ...

    @abc.abstractmethod
    def approximate(self, factor: Factor, right: Pair) -> Pair:
        """A solution, as good as the factor. The step is not finite unless it is definite."""

    def apply(self, diagonal: Array, softness: Array, pair: Pair) -> Pair:
        step, multipliers = pair
        top = self.curvature(step) + diagonal * step + self.backward(multipliers)
        return top, self.forward(step) - softness * multipliers

    def solve(self, factor: Factor, right: Pair) -> Answer:
        """A solution that is refined until it has a third of the digits, or stops gaining."""
        diagonal, softness, _ = factor
        wanted = jnp.finfo(diagonal.dtype).eps ** (1 / 3) * residual_size(factor, right)

        def refine(last: _Refinement) -> _Refinement:
            change = self.approximate(factor, last.residual)
            pair = last.pair[0] + change[0], last.pair[1] + change[1]
            image = self.apply(diagonal, softness, pair)
            residual = right[0] - image[0], right[1] - image[1]
            size = residual_size(factor, residual)
            pair, least = select(size >= last.size, (last.pair, last.size), (pair, size))
            going = (size > wanted) & (size < last.size / 2) & (last.rounds < _MOST_REFINEMENTS)
            return _Refinement(last.rounds + 1, going, pair, residual, least)

        zeros, endless = (jnp.zeros_like(diagonal), jnp.zeros_like(softness)), wanted + jnp.inf
        first = _Refinement(jnp.int32(0), jnp.asarray(True), zeros, right, endless)
        found = lax.while_loop(lambda last: last.going, refine, first)
        return Answer(*found.pair, found.size <= wanted)

    def most_negative(self, damped: Factor, damping: Array, free: Array) -> Escape:
        """A direction of negative curvature, given a factor that needed `damping`."""

        def iterate(_: Array, vector: Array) -> Array:
            vector, _ = self.approximate(
                damped, (vector * damping, jnp.zeros_like(damped.softness))
            )
            return vector * lax.rsqrt(dot(vector, vector))

        start = jnp.where(free, probes(1, damped.diagonal)[0], 0)
        vector = finite_or(lax.fori_loop(0, _INVERSE_ITERATIONS, iterate, start), 0)
        own = dot(vector, self.curvature(vector) + (damped.diagonal - damping) * vector)
        return Escape(vector, own + total(self.forward(vector) ** 2 / damped.softness))


class _Refinement(NamedTuple):
    rounds: Array
    going: Array
    pair: Pair
    residual: Pair
    size: Array


def residual_size(factor: Factor, residual: Pair) -> Array:
    """An equation with a huge diagonal entry tolerates a residual as huge."""
    top, bottom = residual[0] / (1 + factor.diagonal), residual[1] / (1 + factor.softness)
    return jnp.maximum(largest(top), largest(bottom))


def rounding_floor(diagonal: Array) -> Array:
    """What to add to a diagonal, or rounding would make a singular matrix look indefinite."""
    rounding = float(jnp.finfo(diagonal.dtype).eps)
    return 4 * rounding * jnp.abs(diagonal) + rounding**1.5
