"""The constants of the primal-dual method."""

from dataclasses import dataclass

from objpen_jax._src.step.barrier import Boundary


@dataclass(frozen=True)
class Settings:
    """One set for all problems, in scaled units: f, each row and each variable have size 1.

    `benchmarks.solve.ablation` measures what each of our own rules is worth.
    """

    # The barrier parameter μ.
    first_mu: float = 0.05
    """Also the first multipliers. Much more would push x out of the user's basin."""
    fast_mu_cut: float = 0.1
    """After a whole step, μ is at most this share of the mean complementarity."""
    slow_mu_cut: float = 0.8
    """After any step, at most this share."""
    most_mu_rise: float = 10.0
    """In one step, since a wild step predicts wild multipliers."""
    blocked_length: float = 0.5
    """μ may rise only after a step that was shorter than this."""
    least_mu: float = 1e-3
    """Times the machine epsilon squared. It only keeps μ from underflowing."""

    # Mehrotra's corrector.
    centring_power: float = 3.0
    """μ falls by this power of what the predictor would gain: [NW] (14.34)."""
    trusted_predictor: float = 0.5
    """The corrector counts in full once this share of the predictor can be taken."""
    blocked_start: float = 0.3
    """An infeasible start gives way to Mehrotra's if less than this share of it can."""
    start_shift: float = 1.5
    """His first shift, over the most negative value."""

    # The dual regularisation δc, which is (regularisation + violation) / penalty parameter.
    penalty_margin: float = 100.0
    """The penalty parameter over the largest multiplier, so that δc hardly changes the step."""
    regularisation_change: float = 10.0
    """The factor by which it rises after a poor solve, or falls if it held the step back."""
    regularisation_return: float = 3.0
    """The factor by which it otherwise returns to the inner solver's usual value."""

    # The step.
    boundary: Boundary = Boundary(least_tau=0.99, gap_power=0.75)
    """τ_min is that of [WB] (8)."""
    slight_overshoot: float = 1e-4
    """A step may be bent by this share to stay off a bound; that hardly slows Newton's method."""

    # The multipliers.
    nearly_whole: float = 0.9
    """A step this long halves a slack and its multiplier, if both tend to zero."""
    degenerate_ratio: float = 0.7
    """So a pair of which both fall below this share is taken for degenerate."""
    degenerate_cut: float = 0.25
    """Its multiplier is cut to this share."""

    # The merit function, in which σ is the weight of f.
    most_weight: float = 20.0
    """The first σ. Above 1, f may buy its decrease with violations that later steps remove."""
    exact_weight: float = 0.5
    """At σ up to this, rows that weigh what their multipliers do always prevail over f."""
    descent_margin: float = 0.9
    """1 - ρ in [NW] (18.36): f may use up this share of what a step takes off the violation."""
    weight_hysteresis: float = 4.0
    """σ doubles again only with this factor to spare, so that it does not oscillate."""
    least_row_weight: float = 1e-8
    """So that the merit feels a row whose multiplier is zero."""

    # Warm starts.
    warm_mu: float = 1e-3
    """The first μ, as a share of the tolerance: too small to move a solution."""


SETTINGS = Settings()
