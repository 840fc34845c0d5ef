"""What a method gives to the Newton step: its rows' terms, and f's weight."""

from typing import Any, ClassVar, NamedTuple, Protocol

from jax import Array

from objpen_jax._src.linalg.system import Pair, System
from objpen_jax._src.newton.inertia import Attempt, Equations
from objpen_jax._src.solve.candidate import Findings
from objpen_jax._src.step.barrier import Barrier
from objpen_jax._src.step.line_search import Found, Merit


class Solved(NamedTuple):
    system: System
    attempt: Attempt
    curvature: Array
    """Along its step, scaled, with the barrier's and δw but without the rows' stiffness."""


class Prediction(NamedTuple):
    """Of the whole step, in the merit's units."""

    move: Array
    multipliers: Array
    bound_multipliers: Array
    z_change: Array
    inverse_weight: Array | int
    """Of f in the merit. It takes these to the user's units."""


class Direction(Merit, Protocol):
    """A solution of the equations, with the merit function along it."""

    @property
    def barrier(self) -> Barrier:
        """With the μ that the step aims at."""

    @property
    def prediction(self) -> Prediction: ...

    @property
    def gradient(self) -> Array:
        """Of the merit in x, as far as that is smooth."""

    def turned(self, turns: Array, aside: Array) -> "Direction":
        """With a move `aside` added, which is zero unless it `turns`."""

    def next_state(self, state: Any, found: Found, findings: Findings) -> Any: ...


class Subproblem(Protocol):
    """What a method minimises at its present parameters, around one iterate."""

    corrects_rows: ClassVar[bool]
    """Whether its merit charges a row so steeply that a step needs a second-order correction."""
    damping_memory: ClassVar[float]
    """As in `Damping.after`."""

    @property
    def barrier(self) -> Barrier: ...

    @property
    def weights(self) -> Pair:
        """Of f and of the rows, in the Hessian."""

    def equations(self, system: System) -> Equations:
        """Without the barrier's curvature."""

    def direction(self, solved: Solved) -> Direction: ...
