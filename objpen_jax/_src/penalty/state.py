"""What the penalty method adds to the state of a solve."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array

from objpen_jax._src.penalty.function import Scaling
from objpen_jax._src.solve import state
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.step.damping import Damping


class Iterate(NamedTuple):
    x: Array
    distance: Array
    """To each bound. Kept apart from x, because it may be finer than x can resolve."""
    slopes: Array
    """An estimate of p' for each row."""
    bound_multipliers: Array
    """An estimate of μ/d for each bound, in G's units."""


class Level(NamedTuple):
    """What is fixed while G is minimised, other than M."""

    eps: Array
    scaling: Scaling
    accuracy: Array
    """How closely G is minimised, as a share of the size of its terms."""
    mu: Array
    """Of the barrier that keeps Newton's method inside the bounds, the paper's set Y."""
    neutral_distance: Array
    """The distance from a variable's only bound at which the barrier stops pushing."""
    sigma: Array
    """∂G/∂f when the level opened."""
    weight: Array
    """The same, times f's size."""
    size: Array
    """f's, when its factor in G was chosen."""
    violation: Array
    """When the level opened."""
    row_error: Array
    """The same, with complementarity."""
    low_levels: Array
    """How many in a row were too low, and yet left the violation as it was."""


class Outcome(NamedTuple):
    """What the last step of Step 2 has found."""

    ended: Array
    minimised: Array
    above_zero: Array
    """The minimum of G is above Lemma 4's bound."""
    stuck: Array
    """The step was cut to a small share, or failed."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State(state.State):
    """`bracket` is as the level opened."""

    iterate: Iterate
    bracket: Bracket
    level: Level
    has_opened: Array
    """Whether the level has opened in this iteration."""
    outcome: Outcome
    damping: Damping
    rows_pass: Array
    """Whether the last point passed the KKT test's feasibility and complementarity."""
