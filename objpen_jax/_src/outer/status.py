"""How a solve ended, and what to do about it."""

import enum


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


RUNNING = -1

# The bits that say what was not finite, in this order.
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
        "Raise max_steps, or solve again from x."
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
        "have lo <= hi and no NaN, that bracket has a < b, that tol > 0 and that max_steps >= 0."
    ),
}


def describe(status: int, culprits: int) -> str:
    names = [name for bit, name in enumerate(_CULPRITS) if culprits >> bit & 1]
    return _MESSAGES[Status(status)].format(culprit=" and ".join(names) or "a derivative")
