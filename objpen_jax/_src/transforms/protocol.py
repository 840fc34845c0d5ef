"""What a transform does. The defaults are those of one that only appends variables and rows.

As in the Uno solver, a transform wraps a problem and supplies another. The wrapped variables and
rows stay the first, so that the user's own can be read off at any point of a solve.
"""

import abc
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.problem import WarmStart
from objpen_jax._src.problem.reach import Reach
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import State


class Data(NamedTuple):
    """Of the wrapped problem."""

    parameters: Parameters
    limits: Array
    tolerance: Array
    relaxation: Array | None = None

    def tuned(self, tuning: Any) -> Parameters:
        """For the lifted functions."""
        return self.parameters._replace(tuning=(*self.parameters.tuning, tuning))

    def scale(self, x: Array) -> Array:
        """A first guess at how far each variable may move."""
        box = Box(self.limits)
        return Reach.guessed(box, x, 0, jnp.asarray(False)).scale(box, x, 0)

    def usable(self, x: Array) -> Array:
        """Where to evaluate the functions in place of x. They may be undefined on a bound."""
        box = Box(self.limits)
        x = box.clip(finite_or(x, 0))
        outside = box.total(box.present & (box.distance(x) <= 0)) != 0
        push = SHARED.bound_push * jnp.minimum(self.scale(x), 1)
        return box.interior(x, jnp.where(outside, push, 0))


class Start(NamedTuple):
    x: Array
    warm: WarmStart | None
    """Its bounds' multipliers are the user's alone. Those of added variables begin at zero."""


@dataclass(frozen=True)
class Transform(abc.ABC):
    wrapped: Functions
    functions: Functions
    operations: tuple[tuple[str, int], ...] = field(default=(), kw_only=True)
    """What it has lifted, and how many variables each added."""

    @property
    def added(self) -> int:
        return self.functions.layout.size - self.wrapped.layout.size

    @property
    def has_rounds(self) -> bool:
        """Whether it has a `revise`, which only the outermost transform may."""
        return False

    @abc.abstractmethod
    def lift(self, data: Data, start: Start) -> tuple[Start, Any]:
        """The lifted start; and the *tuning*, any arrays that its functions are to read."""

    def lower(self, multipliers: Array) -> tuple[Array, Array | None]:
        """The wrapped problem's multipliers, and any `weights` for the result."""
        return multipliers[: self.wrapped.equalities.size], None

    def limits(self, wrapped: Array, tuning: Any) -> Array:
        endless = jnp.array([[-jnp.inf], [jnp.inf]], wrapped.dtype)[: len(wrapped)]
        return jnp.concatenate([wrapped, jnp.tile(endless, (1, self.added))], axis=1)

    def resolution(self, tuning: Any) -> Array | None:
        """As in `Problem`."""
        return None

    def doubt(self, data: Data, tuning: Any, x: Array, multipliers: Array) -> Array | int:
        """As in `Problem`. Its own variables and rows come after the wrapped ones."""
        return 0

    def has_derivative(self, data: Data, tuning: Any, x: Array) -> Array:
        """Whether that of the lifted solution is the user's."""
        return jnp.asarray(True)

    def revise(self, data: Data, state: State, point: Candidate) -> tuple[Array, Array, Any]:
        """Whether another round is to follow; its start; and its tuning."""
        raise NotImplementedError
