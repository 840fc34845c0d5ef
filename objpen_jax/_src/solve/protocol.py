"""What the driver asks of a method."""

from collections.abc import Hashable
from typing import Any, ClassVar, Protocol

from jax import Array

from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.solve.certificate import Candidate


class Method(Hashable, Protocol):
    """An algorithm. Instances are immutable and hashable.

    Its state is a PyTree with a `record`, a `bracket`, `stall` counters, the variables'
    `reach`, and the flags `opening` and `warm`.
    """

    code: ClassVar[int]
    """Marks its results. Pickles store it, so it cannot change."""
    parameter_name: ClassVar[str]
    """What the log calls `parameter`."""

    def init(self, problem: Problem, inner: InnerSolver, x: Array, options: Options) -> Any:
        """The state before the first iteration."""

    def iterate(
        self, problem: Problem, inner: InnerSolver, options: Options, state: Any
    ) -> tuple[Any, Candidate]:
        """The next state, and the point that this iteration tested."""

    def parameter(self, state: Any) -> Array:
        """The number that falls from level to level: the barrier's μ, or the smoothing's ε."""

    def default_max_steps(self, inner: InnerSolver) -> int: ...

    def final_bracket(self, options: Options, state: Any) -> tuple[Array, Array]:
        """The ends a and b that a solve returns if it ends in this state."""
