"""The constants that all methods share: what passes the KKT test, and when a solve ends."""

from dataclasses import dataclass
from typing import NamedTuple


class Precision(NamedTuple):
    """The constants that depend on the floating-point type."""

    tolerance: float
    """The default `tol`: about the root of the machine epsilon, or in float32 a third of it."""
    negligible_step: float
    """In units of `tol` times a variable's scale. float32 resolves x better than it certifies."""
    gap_floor: float
    """The duality gap that always passes, in units of `tol`. float32's `tol` is too coarse."""
    most_violation: float
    """However large an inequality's terms are, rounding excuses no more."""
    diverged_x: float
    """Beyond this no minimum is expected. In float64 it is IPOPT's `diverging_iterates_tol`."""
    diverged_f: float
    """The same for f, well short of overflow."""


@dataclass(frozen=True)
class Settings:
    """One set for all problems. Shares are of a variable's, a row's or f's own scale."""

    double: Precision = Precision(
        tolerance=1e-8,
        negligible_step=100,
        gap_floor=1,
        most_violation=1e-6,
        diverged_x=1e20,
        diverged_f=-1e50,
    )
    single: Precision = Precision(
        tolerance=1e-4,
        negligible_step=1 / 30,
        gap_floor=1e-2,
        most_violation=1e-3,
        diverged_x=1e12,
        diverged_f=-1e25,
    )

    # The KKT test.
    most_cancellation: float = 1e3
    """Multipliers may cancel each other, but beyond this multiple of ∇f that excuses nothing."""
    noisy_gradient: float = 1e3
    """If f cancels inside, as a factorisation does, its gradient may be this much less exact."""
    rounding_errors: float = 4
    """A function is taken to be right to this many roundings of its terms."""
    most_row_scale: float = 5
    """A violation may be `tol` times the row's scale, up to this; users expect absolute tests."""
    relative_gap: float = 10
    """The whole error in f may be this many times `tol`, relative to f."""
    nearly_passing: float = 1e4
    """A point that misses the test by less than this factor is still at the same solution."""
    decisive: float = 100
    """A quantity this many times smaller than another counts for nothing beside it."""
    least_reward: float = 1e-4
    """A huge variable that lowers f by less than this share may drift without meaning anything."""

    # Noise.
    noise: float = 10
    """A change within this many roundings of a sum's terms is no evidence of anything."""
    infeasibility_power: float = 0.4
    """The violation is stationary to this power of the machine epsilon: near 1/2, with room."""

    # Ending.
    significant: float = 1e-2
    """A change of this share is a real one, and not the tail of a convergence."""
    polishing_steps: int = 4
    """A point that has passed the KKT test this often without settling is as good as it gets."""
    least_bound_change: float = 1e-3
    """A bound's multiplier that changes by less than this cannot change what is active."""
    inactive_move: float = 10.0
    """A distance to an inactive bound may change by this many negligible steps, relatively."""

    # Starting, and recovering from NaN.
    bound_push: float = 3e-3
    """How far inside the bounds a cold solve starts: κ₁ of Wächter and Biegler, Section 3.6."""
    least_push: float = 3e-4
    """A start that is nearer a bound than this is given that push, at the cost of an iteration."""
    warm_bound_push: float = 1e-2
    """The same for a warm solve, as a share of `tol`, so that a solution stays one."""
    most_warm_steps: int = 10
    """A cold solve takes about this many, so a warm one that is still far off gains nothing."""
    most_warm_short_steps: int = 3
    """A warm start that goes nowhere this often in a row is given up."""
    first_perturbation: float = 1e-3
    """The first move aside from a start that gives NaN. Each further one is twice as long."""
    most_retreats: int = 8
    """By then those moves have reached a quarter of each variable's scale."""

    restart_cut: float = 100.0
    """A solve that fails its review begins again with scales this much smaller."""

    # Rounds.
    round_steps: int = 15
    """A smooth problem is mostly solved by now, so this often the transforms may think again."""
    round_patience: int = 4
    """So they may after this many steps without progress."""

    hasty_cuts: float = 0.75
    """A first attempt gives up once line searches have refused this share of its patience."""

    # Weak directions.
    superlinear: float = 0.1
    """Steps that shrink by this factor show a minimum with curvature in every direction."""
    wall_curvature: float = 300.0
    """Up to this many roundings of the Hessian's entries, curvature may be a valley wall's."""
    valley_length: float = 32.0
    """Without curvature to turn it, a slope that rounding hides may last for this many scales."""
    review_margin: float = 1.5
    """A gain that the review finds must be this many times what the KKT test allows."""
    first_stride: float = 1 / 256
    """Along a weak direction: far enough for a cubic to show, and short of another basin."""
    stride_stiffness: float = 10.0
    """What a violation costs there, squared: enough to hold a row, yet slight for its bending."""

    # Steps.
    most_move: float = 4.0
    """No model is trusted beyond this many times a variable's scale."""
    short_step: float = 0.04
    """A step that is cut to this share was far beyond what its model can tell."""
    short_travel: float = 0.1
    """It went nowhere, if it also moved x by less than this."""
    distant: float = 0.25
    """A constraint is in no danger while this much slack is left."""

    # Restoration.
    runaway_multiplier: float = 1e8
    """Multipliers this large have left f without any weight."""
    most_short_steps: int = 8
    """After this many in a row at an infeasible point, f is in the way."""
    restored_share: float = 0.1
    """κ_resto of Wächter and Biegler: f returns once the violation is this share of what it was."""

    def precision(self, machine_eps: float) -> Precision:
        return self.double if machine_eps < 1e-10 else self.single


SHARED = Settings()
