"""What the driver asks of a method, of its steps, and of the task that it is given."""

import abc
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.linalg.system import NegativeCurvature
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Constants, Options, Problem, Scales
from objpen_jax._src.problem.reach import mattering
from objpen_jax._src.problem.scaling import relative_size
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.candidate import Candidate, Findings
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.weak_direction import WeakDirection

Own = TypeVar("Own", bound=State)


class Estimates(NamedTuple):
    """A step, and the multipliers that it predicts, in the user's units.

    In the restoration phase, the multipliers are those of the weighted violation.
    """

    move: Array
    multipliers: Array
    bound_multipliers: Array
    distance: Array
    """To each bound, before the step."""


class Outlook(NamedTuple):
    """What the next step says of a point that has passed the KKT test."""

    is_negligible: Array
    is_sliding: Array
    """It is long, and leads downhill."""
    is_undecided: Array
    """It would still change which bounds are active."""


class Move(NamedTuple):
    """What has become of a step."""

    state: State
    trials: Array
    """The points that the line search evaluated."""
    length: Array
    """The share of the step that was taken."""
    travel: Array
    """The largest move of a variable, as a share of its scale."""


class Step(abc.ABC):
    """A step from one iterate. The defaults are those of one that solves no linear system."""

    is_damped: Array | bool = False
    matches_pattern: Array | bool = True
    """As in `System`."""

    def __init__(self, evaluation: Evaluation, estimates: Estimates, sees_curvature: bool) -> None:
        self.evaluation, self.estimates, self.sees_curvature = evaluation, estimates, sees_curvature
        self.size = relative_size(estimates.move, evaluation.scales)

    @abc.abstractmethod
    def take(self, state: Any, findings: Findings, moving: Array) -> Move:
        """As much of it as a line search accepts, or none unless `moving`."""

    @abc.abstractmethod
    def curvature_sizes(self) -> Array:
        """Of each row of the Lagrangian's Hessian, in scaled variables."""

    def credible_curvature(self, multipliers: Array) -> Array:
        """As much of those as may excuse a residual, in a KKT test with these `multipliers`."""
        return self.curvature_sizes()

    def negative_curvature(self, is_stationary: Array) -> NegativeCurvature:
        return NegativeCurvature(jnp.zeros_like(self.estimates.move), jnp.zeros_like(self.size))

    def outlook(self, previous: Array) -> Outlook:
        """`previous` is the last x."""
        no = jnp.asarray(False)
        return Outlook(self.evaluation.is_negligible(self.estimates.move), no, no)

    def weak_direction(self, point: Candidate) -> WeakDirection:
        derivatives, scales = self.evaluation.derivatives, self.evaluation.scales
        return WeakDirection.probed(derivatives, scales, point, self.estimates.move)

    def mattering(self) -> Array:
        """The move of each variable that changes the Lagrangian by f's size."""
        derivatives, scales = self.evaluation.derivatives, self.evaluation.scales
        return mattering(derivatives, scales, self.estimates.multipliers, self.curvature_sizes())


class Method(Hashable, Protocol[Own]):
    """An algorithm, which sets its parameters and finds a step. Instances are immutable."""

    code: ClassVar[int]
    """Marks its results. Pickles store it, so it cannot change."""
    parameter_name: ClassVar[str]
    """What the log calls `parameter`."""

    def init(self, problem: Problem, inner: InnerSolver, shared: State) -> Own:
        """The state before the first iteration."""

    def update(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, state: Own
    ) -> Own:
        """With the parameters for the next step."""

    def step(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, state: Own
    ) -> Step: ...

    def opens_level(self, before: Own, after: Own) -> Array:
        """Whether the step between them was the first of a level."""

    def largest_multiplier(self, scales: Scales, state: Own) -> Array:
        """Of the rows, scaled."""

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

    def with_constants(self, constants: Constants) -> Self:
        """The same, whose problems have these."""

    def revise(self, state: State, point: Candidate, options: Options) -> tuple[Array, Opening]:
        """Whether another round is to follow, and how it begins."""

    def shown(self, point: Candidate) -> Candidate:
        """In the user's variables and rows, with their own f and violation."""
