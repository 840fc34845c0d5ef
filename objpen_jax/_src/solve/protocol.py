"""What the driver asks of a method, and of the task that it is given."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

from jax import Array

from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.certificate import Candidate
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.examination import Estimates
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.termination import Findings

Own = TypeVar("Own", bound=State)


class Move(NamedTuple):
    """What has become of a proposed step."""

    state: State
    trials: Array
    """The points that the line search evaluated."""
    travel: Array
    """The largest move of a variable, as a share of its scale."""
    blocked: Array
    """Whether steps keep going nowhere, so that a warm start should be given up."""


class Proposal(NamedTuple):
    state: State
    """With the parameters that the step was found for."""
    new_level: Array
    estimates: Estimates
    accept: Callable[[Any, Findings, Array], Move]
    """Given the state after the driver's tests, their findings, and whether to move at all."""


class Method(Hashable, Protocol[Own]):
    """An algorithm, which proposes steps and accepts them. Instances are immutable."""

    code: ClassVar[int]
    """Marks its results. Pickles store it, so it cannot change."""
    parameter_name: ClassVar[str]
    """What the log calls `parameter`."""

    def init(self, problem: Problem, inner: InnerSolver, shared: State) -> Own:
        """The state before the first iteration."""

    def propose(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, state: Own
    ) -> Proposal: ...

    def forget(self, inner: InnerSolver, state: Own) -> Own:
        """What a fresh start from the same point must not inherit."""

    def parameter(self, state: Own) -> Array:
        """The number that falls from level to level: the barrier's μ, or the smoothing's ε."""

    def bracket(self, state: Own) -> Bracket:
        """For the history. M is NaN in a method that has none."""

    def patience(self, inner: InnerSolver) -> int:
        """After this many steps without progress, a solve has stalled."""

    def default_max_steps(self, inner: InnerSolver) -> int: ...

    def final_bracket(self, options: Options, state: Own) -> tuple[Array, Array]:
        """The ends a and b that a solve returns if it ends in this state."""


class Opening(NamedTuple):
    """Where a round begins."""

    x: Array
    options: Options
    tuning: Any


class Task(Protocol):
    """The user's problem with its data, in the form that the transforms have given it."""

    @property
    def has_rounds(self) -> bool:
        """Whether `revise` can ever ask for another."""

    def opening(self, x: Array, options: Options) -> Opening:
        """From the user's start and warm start."""

    def problem(self, tuning: Any) -> Problem: ...

    def revise(self, state: State, point: Candidate, options: Options) -> tuple[Array, Opening]:
        """Whether another round is to follow, and how it begins."""

    def shown(self, point: Candidate) -> Candidate:
        """In the user's variables and rows, with their own f and violation."""
