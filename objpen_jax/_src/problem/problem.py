"""The problem as the solver sees it: one flat vector, one objective, one vector of rows.

A *row* is one scalar constraint, and so one row of the Jacobian: the entries of `ineq`, and then
those of `eq`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import Function
from objpen_jax._src.xla.kernels import inf_norm


class Form(NamedTuple):
    """What the traced functions prove of a problem."""

    is_quadratic: bool = False
    """The rows are linear and f is at most quadratic, between any kinks."""
    is_exact: bool = False
    """And no kink is left, so that Newton's model holds however far a step leads."""
    has_constant_jacobian: bool = False
    has_constant_hessian: bool = False
    """Of the Lagrangian, to which the rows then add nothing."""


class Constants(NamedTuple):
    """The unscaled matrices that do not depend on x, as the inner solver has formed them."""

    jacobian: Any = None
    hessian: Any = None


class Problem(NamedTuple):
    """Minimise `objective` over `box`, with `rows` at most zero or, for an equality, zero."""

    objective: Function
    rows: Function
    equalities: np.ndarray
    """For each row, whether it is one."""
    box: Box
    machine_eps: float
    """The machine epsilon of the coarsest type among x and the functions' values."""
    has_norms: bool = False
    """Whether a start may lie on the tip of one, where it shows no slope."""
    form: Form = Form()
    constants: Constants = Constants()
    written: Callable[[Array], tuple[Array, Array]] | None = None
    """If this stands in for the user's problem: their f, and their rows, which are its first."""
    resolution: Array | None = None
    """How far each row may differ from what it stands for, on purpose."""
    doubt: Callable[[Array, Array, Array], Array | int] | None = None
    """Given x, multipliers and `tol`: how much of f may still be gained at a KKT point of this
    problem that is none of the user's."""
    definitions: np.ndarray | np.bool_ = np.False_
    """For each row, whether it is an equality that only defines the root of a lifted matrix."""

    @property
    def is_equality(self) -> Array:
        return jnp.asarray(self.equalities)

    @property
    def has_rows(self) -> bool:
        return bool(self.equalities.size)

    @property
    def has_equalities(self) -> bool:
        return bool(self.equalities.any())

    def violations(self, rows: Array) -> Array:
        """Of all the rows, or of the first few."""
        return jnp.where(self.equalities[: rows.size], jnp.abs(rows), jnp.maximum(rows, 0))

    def as_written(self, x: Array) -> tuple[Array, Array]:
        return (self.objective(x), self.rows(x)) if self.written is None else self.written(x)

    @property
    def vectorises(self) -> bool:
        return self.objective.vectorises and self.rows.vectorises


class Scales(NamedTuple):
    """Sizes at one point, in the user's units."""

    variables: Array
    """The length of a large move in each variable; zero where it is fixed."""
    objective: Array
    """How much f changes when one variable makes such a move."""
    rows: Array
    """How much each row changes when they all do."""


class WarmStart(NamedTuple):
    """What an earlier solve hands on, flattened."""

    success: Array
    """Or whether it only ran out of steps or time."""
    multipliers: Array
    bound_multipliers: Array
    weights: Array | None = None
    """Of the pieces of `op.minimax`."""

    def is_usable(self) -> Array:
        size = inf_norm(self.multipliers) + inf_norm(self.bound_multipliers)
        return self.success & jnp.isfinite(size)


class TimeLimit(NamedTuple):
    seconds: Any
    began: Array | None = None
    """The clock's reading from which they count, if that is not the solve's own start."""


class Options(NamedTuple):
    """The numbers that steer a solve. All are traced, so changing one never recompiles."""

    tolerance: Array
    max_steps: Array
    bracket: tuple[Array, Array]
    warm_start: WarmStart | None
    relaxation: Array | None = None
    """κ. None is zero, and lets the compiler drop what only a positive one needs."""
    time_limit: TimeLimit | None = None
    resume: tuple[Array, Array] | None = None
    """An earlier solve's checkpoint."""
    notes: Any = np.int32(0)
    """The code of the text that a message may need."""
    is_hasty: Array | None = None
    """Whether to give up as soon as the solve struggles, since another attempt can follow."""
