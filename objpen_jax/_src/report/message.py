"""How a solve ended, what is at fault, and what to try."""

from collections.abc import Iterator, Sequence

import numpy as np

from objpen_jax._src.report.diagnosis import Flag
from objpen_jax._src.report.findings import Findings
from objpen_jax._src.report.notes import Notes
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.status import CULPRITS, Status

# A sentence lists this many names, and counts the rest.
_MOST_NAMED = 8
_GO_ON = "pass this result as warm_start, and its x as x0."


def describe(found: Findings) -> str:
    return " ".join(_sentences(found))


def describe_search(found: Findings, nodes: int, lower: float, upper: float) -> str:
    """Of a branch and bound, whose bracket on f runs from `lower` to `upper`."""
    best = (
        f"x is the best solution found, and the optimum lies between {lower:.7g} and {upper:.7g}."
    )
    if upper == np.inf:
        best = "No solution in whole numbers was found, and x ignores them."
    endings = {
        Status.SUCCESS: (
            f"The KKT conditions hold at x with its whole numbers fixed, and {nodes:,} nodes left "
            "no better choice. That proves the optimum if the problem without them is convex."
        ),
        Status.MAX_STEPS: f"The nodes ran out. {best} Raise max_nodes or gap.",
        Status.STOPPED: f"The time ran out. {best} Raise time_limit or gap.",
        Status.STALLED: (
            f"Some nodes could not be solved. {best} Make sure that the functions are finite and "
            "smooth everywhere inside the bounds, or raise max_steps."
        ),
    }
    if nodes > 1:
        endings[Status.INFEASIBLE] = (
            "No choice of whole numbers was found to meet the constraints, and x ignores them. "
            "Check the limits of the constraints, the bounds and the catalogues."
        )
    return endings.get(found.status) or describe(found)


def _sentences(found: Findings) -> Iterator[str]:
    match found.status:
        case Status.SUCCESS:
            yield "The KKT conditions hold at x, which is a local solution."
        case Status.INFEASIBLE:
            yield "The constraints cannot be met near x, where their violation is locally least."
            if conflict := found.conflict:
                yield f"These cannot hold together: {_listed(conflict)}."
            yield "Check their limits and their signs (ineq means <= 0), or try another start."
        case Status.UNBOUNDED:
            yield "f kept falling, or x kept growing, at feasible points."
            if runaways := _runaways(found):
                yield f"These ran away: {_listed(runaways)}."
            yield "Check the sign of f, and add the missing bound or constraint."
        case Status.MAX_STEPS:
            yield "The steps ran out before the KKT conditions held; x is the best point seen."
            yield from _shortfall(found)
            yield f"Raise max_steps, or {_GO_ON}"
            yield from _roughness(found)
        case Status.STALLED:
            yield "No more progress was possible before the KKT conditions held."
            yield from _shortfall(found)
            finer = "float64 or " if found.x.dtype == np.float32 else ""
            yield from list(_roughness(found)) or [
                f"Use {finer}a looser tol, and check that the functions are smooth near x."
            ]
        case Status.NONFINITE:
            yield f"NaN or infinity came from {_source(found)}, at the last points that were tried."
            yield Notes.of(found.culprits).origin or (
                "Start where every function is finite, check args, or add bounds that keep x there."
            )
        case Status.INVALID_INPUT:
            yield (
                "An input was invalid, and nothing was solved. Make sure that x0 is finite, that "
                "bounds have lo <= hi and no NaN, that bracket has a < b, that tol > 0, and that "
                "max_steps, relaxation and time_limit are at least zero."
            )
        case Status.STOPPED:
            yield "The time ran out, or the callback asked to stop; x is the best point seen."
            yield f"To go on, {_GO_ON}"


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _runaways(found: Findings) -> list[str]:
    """If f overflows before x is huge, as an exponential does, the steepest variable is named."""
    far = SHARED.precision(float(np.finfo(found.x.dtype).eps)).diverged_x ** 0.5
    places = np.flatnonzero(np.abs(found.x) > far)
    places = places if places.size else found.variables_with(Flag.STEEPEST)
    return [f"{found.variables[at]} = {found.x[at]:.3g}" for at in places.tolist()]


def _shortfall(found: Findings) -> Iterator[str]:
    if found.constraints_with(Flag.VIOLATED).size:
        at = int(np.nanargmax(found.violations))
        yield f"The worst violation is {found.violations[at]:.3g}, of {found.constraints[at]}."
        return
    for at in found.variables_with(Flag.STEEPEST):
        yield f"The variable furthest from stationary is {found.variables[at]}."


def _roughness(found: Findings) -> Iterator[str]:
    if places := Notes.of(found.culprits).roughness:
        yield (
            f"The functions have a kink or a jump at {places}. If x has stuck there, more steps "
            "will not help: smooth it, or write it with abs, maximum or minimum."
        )


def _source(found: Findings) -> str:
    parts = [name for bit, name in enumerate(CULPRITS) if found.culprits >> bit & 1]
    named = [f" ({found.constraints[at]})" for at in found.constraints_with(Flag.NONFINITE)]
    return (" and ".join(parts) or "a derivative") + "".join(named)
