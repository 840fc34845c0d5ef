"""How a solve ended, and the one function that decides it."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """How a solve ended. `Result.status` is an integer array that compares with these.

    Examples:
        >>> import objpen_jax as op
        >>> result = op.minimize(lambda x: x, 0.0, ineq=lambda x: [3 - x, x - 2])
        >>> op.Status(int(result.status)).name
        'INFEASIBLE'
    """

    SUCCESS = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_STEPS = 3
    STALLED = 4
    NONFINITE = 5
    INVALID_INPUT = 6
    STOPPED = 7


RUNNING = -1


# The bits that say what was not finite, in this order.
OBJECTIVE_VALUE = 1
CULPRITS = (
    "the value of f",
    "the gradient of f",
    "the value of ineq",
    "the value of eq",
    "the gradient of ineq",
    "the gradient of eq",
)


class Culprits(NamedTuple):
    """What is not finite."""

    bits: Array
    """For each of `CULPRITS`."""
    row: Array
    """Or -1."""


class Evidence(NamedTuple):
    """Everything that bears on the status, at the current point."""

    nonfinite: Array
    """A value or a gradient is not finite, here and at the points tried nearby."""
    certified: Array
    """The point that would be returned has passed the KKT test, and is no saddle."""
    settled: Array
    """More steps would not make it sharper."""
    least_violation: Array
    """For the second time, the violation is stationary, with no negative curvature."""
    was_infeasible: Array
    """It was so once, and no feasible point has been seen."""
    was_feasible: Array
    """A point has met the constraints, so the problem is not infeasible, wherever x has stuck."""
    diverged: Array
    stalled: Array
    out_of_steps: Array


def decide(evidence: Evidence) -> Array:
    """The status of a solve, or `RUNNING`."""
    gave_up = evidence.stalled | evidence.out_of_steps
    over = evidence.settled | gave_up
    is_stuck = evidence.least_violation | (evidence.was_infeasible & gave_up)
    verdicts = [
        (evidence.nonfinite, Status.NONFINITE),
        (evidence.certified & over, Status.SUCCESS),
        (is_stuck & ~evidence.was_feasible, Status.INFEASIBLE),
        (evidence.diverged, Status.UNBOUNDED),
        (evidence.stalled | evidence.least_violation, Status.STALLED),
        (evidence.out_of_steps, Status.MAX_STEPS),
    ]
    status = jnp.int32(RUNNING)
    for holds, verdict in reversed(verdicts):
        status = jnp.where(holds, jnp.int32(verdict), status)
    return status
