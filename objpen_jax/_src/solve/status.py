"""How a solve ended, what to do about it, and the one function that decides it."""

import enum
import zlib
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """How a solve ended. `Result.status` is an integer array that compares with these.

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
_CULPRITS = (
    "the value of f",
    "the gradient of f",
    "the value of ineq",
    "the value of eq",
    "the gradient of ineq",
    "the gradient of eq",
)

_MESSAGES = {
    Status.SUCCESS: "The KKT conditions hold at x, which is a local solution.",
    Status.INFEASIBLE: (
        "The constraints cannot be met near x, where their total violation is locally least. "
        "Check their signs (ineq means <= 0) and the bounds, or try another start."
    ),
    Status.UNBOUNDED: (
        "f kept falling, or x kept growing, at feasible points. "
        "Check the sign of f, and add the missing bound or constraint."
    ),
    Status.MAX_STEPS: (
        "The steps ran out before the KKT conditions held; x is the best point seen. "
        "Raise max_steps, or go on by passing this result as warm_start, and its x as x0."
    ),
    Status.STALLED: (
        "No more progress was possible, but the KKT conditions do not hold; x is the best point "
        "seen. Use float64 or a looser tol, and check that the functions are smooth near x."
    ),
    Status.NONFINITE: (
        "NaN or infinity came from {culprit}, at x and at the points tried near it. "
        "Start where every function is finite, check args, or add bounds that keep x there."
    ),
    Status.INVALID_INPUT: (
        "An input was invalid, and nothing was solved. Make sure that x0 is finite, that bounds "
        "have lo <= hi and no NaN, that bracket has a < b, that tol > 0, and that "
        "max_steps, relaxation and time_limit are at least zero."
    ),
    Status.STOPPED: (
        "The time ran out, or the callback asked to stop; x is the best point seen. "
        "To go on, pass this result as warm_start, and its x as x0."
    ),
}


# The rest of that number stands for the places where the functions are not smooth.
_ROUGHNESS_BITS = 2**31 - 2 ** len(_CULPRITS)
_ROUGH = (
    " The functions have a kink or a jump at {places}. If x has stuck there, more steps will not "
    "help: smooth it, or write it with abs, maximum or minimum."
)
_places: dict[int, str] = {}


def register_roughness(places: str) -> int:
    """A code for them, since a result holds only arrays."""
    code = zlib.crc32(places.encode()) & _ROUGHNESS_BITS
    _places[code] = places
    return code


def roughness_of(culprits: int) -> str | None:
    return _places.get(int(culprits) & _ROUGHNESS_BITS)


def describe(status: int, culprits: int) -> str:
    names = [name for bit, name in enumerate(_CULPRITS) if culprits >> bit & 1]
    message = _MESSAGES[Status(status)].format(culprit=" and ".join(names) or "a derivative")
    if status in (Status.MAX_STEPS, Status.STALLED) and (places := roughness_of(culprits)):
        return message + _ROUGH.format(places=places)
    return message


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
