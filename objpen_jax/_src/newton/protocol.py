"""What a method asks of an inner solver: the derivatives at a point, and a `System` from them."""

import abc
from typing import Any, ClassVar

from jax import Array

from objpen_jax._src.linalg.system import System
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Scales
from objpen_jax._src.problem.structure import Structure


class InnerSolver(abc.ABC):
    """A source of curvature, and of linear solves. Instances are immutable and hashable.

    Only the constructors are public. The members may change in any release.
    """

    default_max_steps: ClassVar[int] = 500
    patience: ClassVar[int] = 20
    """After this many steps without progress, a solve has stalled."""
    sees_curvature: ClassVar[bool] = True
    """Whether it can tell a saddle from a minimum."""
    factorises: ClassVar[bool] = True
    """Whether its systems are matrices, and so PyTrees."""
    regularisation: ClassVar[float] = 1e-6
    """The usual dual regularisation, below which its linear solves get slow or inaccurate."""
    is_sparse: ClassVar[bool] = False
    """Whether it needs the problem's `Structure`. On a CPU it then cannot run in lockstep."""
    is_dense: ClassVar[bool] = False
    """Whether it forms whole matrices."""

    def with_structure(self, structure: Structure) -> "InnerSolver":
        """For one that `is_sparse`."""
        return self

    def for_numpy(self) -> "InnerSolver":
        """The same, in the form that suits the evaluator."""
        return self

    @abc.abstractmethod
    def linearise(self, problem: Problem, x: Array) -> Linearisation: ...

    def matrix_entries(self, variables: int, rows: int) -> int:
        """Of all that it forms for a step."""
        return variables * (variables + rows) if self.is_dense else 2 * self.memory_size(variables)

    def memory_size(self, variables: int) -> int:
        """Room for the numbers that either method remembers with this solver."""
        return 0

    def first_memory(self, x: Array) -> Any:
        """The PyTree that `system` carries from step to step."""
        return None

    def system(
        self,
        derivatives: Linearisation,
        weight: Array,
        multipliers: Array,
        scales: Scales,
        memory: Any,
    ) -> tuple[System, Any]:
        """With the curvature of weight·f + multipliers·rows; and the new memory."""
        return derivatives.system(weight, multipliers, scales), memory
