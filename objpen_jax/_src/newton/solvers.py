"""Newton's method with the exact Hessian: dense, sparse or as products."""

from dataclasses import dataclass, field, replace

from jax import Array

from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.linearisation import (
    DenseLinearisation,
    Linearisation,
    SparseLinearisation,
)
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.problem.structure import Structure

# Dense blocks hold about this many numbers for each of a sparse factor's.
_PADDING = 10


@dataclass(frozen=True)
class Newton(InnerSolver):
    """Newton's method with the exact Hessian, for up to about a thousand variables.

    The Hessian is shifted until it is positive definite and the step is of sensible
    length, so indefinite and singular ones are safe. At a saddle the step follows
    negative curvature. A step takes O(n² + mn) memory and O(n³ + mn²) time.

    Examples:
        >>> import objpen_jax as op
        >>> result = op.minimize(lambda x: (x - 3) ** 2, 0.0, bounds=(None, 1), inner=op.Newton())
        >>> round(float(result.x), 3)
        1.0
    """

    is_dense = True

    def linearise(self, problem: Problem, x: Array) -> Linearisation:
        return DenseLinearisation(problem, x)


@dataclass(frozen=True)
class SparseNewton(InnerSolver):
    """Newton's method with sparse derivatives and a sparse factorisation.

    The patterns are found from the traced functions; `op.structure` shows them. For a trajectory
    or a network, the time and the memory of a step grow about as n does.

    Examples:
        >>> import jax.numpy as jnp, objpen_jax as op
        >>> result = op.minimize(
        ...     lambda x: jnp.sum((x - jnp.arange(100) % 2) ** 2), jnp.zeros(100),
        ...     ineq=lambda x: jnp.diff(x) - 0.5, inner=op.SparseNewton(),
        ... )
        >>> round(float(result.fun), 2)
        6.25
    """

    _structure: Structure | None = field(default=None, repr=False, kw_only=True)
    _in_numpy: bool = field(default=False, repr=False, kw_only=True)
    is_sparse = True

    def with_structure(self, structure: Structure) -> InnerSolver:
        return SparseNewton(_structure=structure)

    def matrix_entries(self, variables: int, rows: int) -> int:
        assert self._structure is not None and self._structure.plan is not None
        return _PADDING * self._structure.plan.schedule.fill

    def for_numpy(self) -> InnerSolver:
        return replace(self, _in_numpy=True)

    def linearise(self, problem: Problem, x: Array) -> Linearisation:
        assert self._structure is not None
        return SparseLinearisation(problem, x, self._structure, self._in_numpy)


@dataclass(frozen=True)
class NewtonCG(InnerSolver):
    """Matrix-free Newton, for large problems that are not sparse.

    Each step comes from conjugate gradients on exact Hessian-vector products, with a
    diagonal preconditioner that is found from a few more. Memory is O(n + m), in the solve and
    in its derivative.

    Examples:
        >>> import jax.numpy as jnp, objpen_jax as op
        >>> result = op.minimize(
        ...     lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(50),
        ...     bounds=(None, 1), inner=op.NewtonCG()
        ... )
        >>> round(float(result.fun), 1)
        50.0
    """

    factorises = False
    # Conjugate gradients slow down with the root of 1/δc.
    regularisation = 1e-3

    def linearise(self, problem: Problem, x: Array) -> Linearisation:
        return Linearisation(problem, x)
