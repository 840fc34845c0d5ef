"""The constants of the penalty method."""

from dataclasses import dataclass

from objpen_jax._src.step.barrier import Boundary


@dataclass(frozen=True)
class Settings:
    """One set for all problems, in scaled units: f, each row and each variable have size 1.

    σ is ∂G/∂f, the weight of f against the rows, whose slopes p' lie between 0 and 1. A level is
    exact if σ times the largest multiplier is below 1.
    """

    # M.
    first_depth: float = 100.0
    """The first M lies this far below f, which leaves it room to rise as the rows need."""
    least_depth: float = 0.1
    """Any nearer, and the square would hold f where it is. So then too f gets another factor."""
    size_change: float = 100.0
    """f's factor in G is chosen anew only once f's size has changed this many times."""
    evidence_margin: float = 10.0
    """G must pass Lemma 4's bound by this many times what its minimum may still lie lower."""

    # σ, which M sets.
    most_weight: float = 0.1
    """Multipliers are rarely above 10, so most levels are exact."""
    first_weight: float = 1e-3
    """With many rows. A weak first level lets them give way, and the way back is long."""
    aimed_slope: float = 0.3
    """σ is steered so that the busiest row has about this p'."""
    saturated_slope: float = 0.9
    """A violated row whose p' is above this has given way: M is too low."""
    weight_change: float = 10.0
    """The most that σ changes between levels. A level ends if it changes as much within one."""
    stubborn: float = 0.7
    """A level that keeps this share of the violation has not reduced it."""
    most_low_levels: int = 2
    """After this many such levels, σ falls faster and faster."""

    # ε, the barrier, and how closely a level is minimised.
    first_eps: float = 0.2
    """Wide enough for a first step to follow a curved row."""
    eta: float = 0.1
    """The paper's η."""
    quasi_newton_eps: float = 0.02
    """L-BFGS slows down as ε falls, so below this it is left to the shifts while they suffice."""
    regularisation_share: float = 0.01
    """For Newton's method that ε is this share of the inner solver's usual regularisation."""
    enough_progress: float = 0.25
    """The shifts suffice while each level cuts the rows' error to this share, as in LANCELOT."""
    violation_share: float = 0.3
    """ε stays above this share of the violation, or steps would crawl along a narrow valley."""
    decrement_share: float = 3.0
    """A level is minimised once a step promises no more than this many times its accuracy."""
    gradient_share: float = 0.3
    """For L-BFGS, once the gradient is within this share of it."""
    barrier_share: float = 0.25
    """The bounds' μ, in units of that accuracy."""
    neutral_distance: float = 10.0
    """Where a lone bound's barrier stops pushing; compare Wächter and Biegler, Section 3.7."""
    level_steps: int = 8
    """Newton steps after which a level ends anyway, since its scales have gone stale."""
    quasi_newton_level_steps: int = 100
    """The same for L-BFGS."""
    quasi_newton_patience: int = 300
    """L-BFGS may work on G for several levels without lowering f or the KKT error."""
    quasi_newton_max_steps: int = 10_000
    """The default `max_steps`. Its steps are many, and cheap."""

    # Shifts, and the estimates of p'.
    first_slope: float = 0.1
    """The first estimate for an inequality: enough for the first step to feel it."""
    least_shifted_slope: float = 1e-3
    """An idle row is shifted as if it had this p', or less once ε is, so it stays within reach."""
    estimate_share: float = 0.05
    """In one step an estimate keeps at least this share of its distance from 0 and from 1."""
    rank_one_power: float = 0.75
    """This power of the machine epsilon, of the square's own curvature, goes on the diagonal."""

    # Steps.
    boundary: Boundary = Boundary(least_tau=0.995, gap_power=0.5)
    """μ falls by leaps here, and a variable that followed it at once could not come back."""
    damping_memory: float = 0.1
    """G's valleys are narrow, so a floor on δw falls only to this share after a whole step."""
    armijo: float = 1e-4
    """For L-BFGS: c₁ of Nocedal and Wright (3.6)."""
    wolfe: float = 0.9
    """Their c₂."""
    most_trials: int = 40
    """By then its step, if halved each time, is a trillionth of itself."""
    plausible_move: float = 10.0
    """Without curvature to go by, a minimum is taken to lie within this many scales."""

    # Warm starts.
    warm_eps: float = 1e-4
    """Small enough to keep a solution, and wide enough for the step after a small change."""


SETTINGS = Settings()
