"""The one linear system of the solver, which gives both a step and a solution's derivative.

    [ H + diag(diagonal)   Jᵀ        ] [ step        ]
    [ J                    -diag(δc) ] [ multipliers ] = right

This is the augmented system of Wächter and Biegler (2006), equation (13). `diagonal` holds the
bounds' curvature and the inertia correction δw, and `delta_c` the dual regularisation δc.

It counts as definite if H + diag(diagonal) + Jᵀ·diag(1/δc)·J, which is what remains when the
multipliers are eliminated, is positive definite. The caller scales it so that 1 is a typical entry.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, probes, select
from objpen_jax._src.xla.kernels import dot, inf_norm, total

Pair = tuple[Array, Array]

# Refinement that needs more rounds than this has met the limit of the precision.
_MOST_REFINEMENTS = 4
# The roundings that a product with the matrix may add up to.
_NOISE = 10
# δw leaves the most negative eigenvalue well apart from the rest, so a few rounds find it.
_INVERSE_ITERATIONS = 8


class Factor(NamedTuple):
    diagonal: Array
    delta_c: Array
    parts: Any
    """Whatever the back end has prepared."""


class Answer(NamedTuple):
    step: Array
    """Not finite if the system is not definite."""
    multipliers: Array
    accurate: Array


class NegativeCurvature(NamedTuple):
    """A unit direction, and the curvature along it, without δw."""

    vector: Array
    curvature: Array


class System(abc.ABC):
    """A back end holds H and J in its own form."""

    factorises: ClassVar[bool] = True
    """Whether `factor` does the work, and so finds any negative curvature."""
    has_root: ClassVar[bool] = False
    """Whether H is kept as a root, so that `curvature` has twice the digits of a formed matrix."""
    matches_pattern: Array | bool = True
    """Whether sparse matrices agree with a product in a random direction."""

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

    def curvature_terms(self, step: Array) -> Array:
        """The size of the terms whose rounding blurs the curvature along `step`."""
        return dot(self.curvature_sizes(), step**2)

    def own_curvature(self) -> Array:
        """The diagonal of H, or an estimate of it."""
        return self.curvature_sizes()

    @abc.abstractmethod
    def factor(self, diagonal: Array, delta_c: Array) -> Factor: ...

    @abc.abstractmethod
    def approximate(self, factor: Factor, right: Pair) -> Pair:
        """A solution, as good as the factor. The step is not finite unless it is definite."""

    def undamped(self, corrected: Factor, delta_w: Array) -> Factor:
        """A definite factor with as little of `delta_w` as can be, to find weak directions with."""
        return corrected

    def apply(self, diagonal: Array, delta_c: Array, pair: Pair) -> Pair:
        step, multipliers = pair
        top = self.curvature(step) + diagonal * step + self.backward(multipliers)
        return top, self.forward(step) - delta_c * multipliers

    def solve(self, factor: Factor, right: Pair) -> Answer:
        """A solution that is refined until it has a third of the digits, or stops gaining."""
        diagonal, delta_c, _ = factor
        machine_eps = float(jnp.finfo(diagonal.dtype).eps)
        wanted = machine_eps ** (1 / 3) * residual_size(factor, right)

        def refine(last: _Refinement) -> _Refinement:
            change = self.approximate(factor, last.residual)
            pair = last.pair[0] + change[0], last.pair[1] + change[1]
            image = self.apply(diagonal, delta_c, pair)
            residual = right[0] - image[0], right[1] - image[1]
            # No refinement gets below the rounding of a large solution.
            noise = _NOISE * machine_eps * inf_norm(*pair)
            size = residual_size(factor, residual)
            accurate = (size <= wanted + noise) | last.accurate
            pair, least = select(size >= last.size, (last.pair, last.size), (pair, size))
            going = (size > wanted) & (size < last.size / 2)
            return _Refinement(last.rounds + 1, going, accurate, pair, residual, least)

        zeros, endless = (jnp.zeros_like(diagonal), jnp.zeros_like(delta_c)), wanted + jnp.inf
        first = _Refinement(
            jnp.int32(0), jnp.asarray(True), jnp.asarray(False), zeros, right, endless
        )
        found = lax.while_loop(
            lambda last: last.going & (last.rounds <= _MOST_REFINEMENTS), refine, first
        )
        return Answer(*found.pair, found.accurate)

    def negative_curvature(
        self, corrected: Factor, delta_w: Array, free: Array
    ) -> NegativeCurvature:
        """A direction of negative curvature, given a factor that needed `delta_w`."""

        def iterate(_: Array, vector: Array) -> Array:
            vector, _ = self.approximate(
                corrected, (vector * delta_w, jnp.zeros_like(corrected.delta_c))
            )
            return vector * lax.rsqrt(dot(vector, vector))

        start = jnp.where(free, probes(1, corrected.diagonal)[0], 0)
        vector = finite_or(lax.fori_loop(0, _INVERSE_ITERATIONS, iterate, start), 0)
        own = vector * (self.curvature(vector) + (corrected.diagonal - delta_w) * vector)
        return NegativeCurvature(vector, total(own, self.forward(vector) ** 2 / corrected.delta_c))


class _Refinement(NamedTuple):
    rounds: Array
    going: Array
    accurate: Array
    pair: Pair
    residual: Pair
    size: Array


def residual_size(factor: Factor, residual: Pair) -> Array:
    """An equation with a huge diagonal entry tolerates a residual as huge."""
    top, bottom = residual[0] / (1 + factor.diagonal), residual[1] / (1 + factor.delta_c)
    return inf_norm(top, bottom)


def rounding_floor(diagonal: Array) -> Array:
    """What to add to a diagonal, or rounding would make a singular matrix look indefinite."""
    machine_eps = float(jnp.finfo(diagonal.dtype).eps)
    return 4 * machine_eps * jnp.abs(diagonal) + machine_eps**1.5
