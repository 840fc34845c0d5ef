"""What the outer loop asks of an inner solver, and what it gets back."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import LinearMap
from objpen_jax._src.problem.linearisation import Linearisation

_FIRST_DAMPING = 0.1


class Model(NamedTuple):
    """The quadratic model of G at a point, in variables divided by `scale`.

    Its Hessian is the curvature of weight·f + multipliers·rows, which is the inner
    solver's to supply, plus `stiffness` and the outer product of `rank_one`.
    """

    derivatives: Any
    """The inner solver's kind of `Linearisation`."""
    scale: Array
    """Zero for a variable that is fixed."""
    gradient: Array
    weight: Array
    multipliers: Array
    rank_one: Array
    """The square in G adds this vector's outer product to the Hessian."""
    row_stiffness: Array
    diagonal: Array
    radius: Array
    """The longest step to offer."""
    unit: Array
    """The size of a typical curvature, against which damping is measured."""
    typical_weight: Array
    """`weight`, but never near zero: the factor between G's units and f's."""

    def stiffness(self, step: Array) -> Array:
        """The product with the part of the Hessian that the rows and bounds give."""
        derivatives, move = self.derivatives, self.scale * step
        pull = derivatives.backward(self.row_stiffness * derivatives.forward(move))
        return self.scale * pull + self.diagonal * step


class Escape(NamedTuple):
    """A unit direction, and the model's curvature along it."""

    vector: Array
    curvature: Array

    @classmethod
    def none(cls, model: Model) -> "Escape":
        return cls(jnp.zeros_like(model.gradient), jnp.zeros_like(model.unit))


class Direction(NamedTuple):
    """An inner solver's answer, in the model's variables."""

    step: Array
    curvature_sizes: Callable[[], Array]
    """Computes the size of each row of the curvature that the solver supplied."""
    solve: LinearMap
    """Applies the inverse of the model's damped Hessian."""
    find_escape: Callable[[Array], Escape]
    """Seeks negative curvature. Its argument says that the solve is about to end here."""


class InnerSolver(abc.ABC):
    """A way to choose steps that minimise G. Instances are immutable and hashable.

    The members are private to the package, so that the protocol is free to change.
    """

    linearisation: ClassVar[type[Linearisation]]
    default_max_steps: ClassVar[int]
    most_idle_levels: ClassVar[int] = 12
    sees_curvature: ClassVar[bool] = True
    """Whether it can tell a saddle from a minimum."""
    factorises: ClassVar[bool] = False
    """Whether `Direction.solve` costs much less than the direction did."""

    def init(self, x: Array) -> Any:
        """The PyTree that `direction` carries from step to step: at least a hint of damping."""
        return jnp.asarray(_FIRST_DAMPING, x.dtype)

    @abc.abstractmethod
    def direction(self, model: Model, memory: Any) -> tuple[Direction, Any]:
        """A descent direction for the model, and the new memory."""
