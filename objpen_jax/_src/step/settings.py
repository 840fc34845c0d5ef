"""The constants of the Newton step."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """One set for all problems, in scaled units: f, each row and each variable have size 1."""

    # The barrier.
    kappa_sigma: float = 1e10
    """κ_Σ of [WB] (16): a multiplier stays within this factor of μ over its slack."""
    resolved_distance: float = 1e3
    """Within this many roundings of x, a distance to a bound is updated and not measured."""
    proximal_weight: float = 100.0
    """A variable that the proximal term holds goes about the inverse of this in one step."""

    # The line search.
    armijo: float = 1e-8
    """η of [WB] (20). Tiny, as near a bound the slope promises more than a logarithm can give."""
    gauss_newton_armijo: float = 0.1
    """With large residuals it overshoots, and would zigzag if any decrease were enough."""
    most_trials: int = 22
    """By then the step is below the rounding of x."""
    halvings: int = 4
    """After this many trials the length is quartered in place of halved."""
    cancellation: float = 1e3
    """A very short step may raise the merit by this many times its noise: f may cancel inside."""

    # Damping.
    growth_after_short: float = 4.0
    """After a short step, δw is at least this multiple, as a trust region would shrink."""
    growth_after_failure: float = 10.0
    """The same, after a step that was rejected outright."""
    least_floor: float = 1e-7
    """A floor on δw that has decayed to this is dropped, so that the last steps are Newton's."""
    least_curvature_step: float = 1e-4
    """A move along negative curvature is at least this long, or rounding would hide its gain."""
    first_radius: float = 0.5
    """Of Gauss-Newton's trust region. A longer first step could change a parameter's sign."""
    most_radius_cut: float = 10.0
    """In one step, so that a line search that fails does not close the region."""


STEP = Settings()
