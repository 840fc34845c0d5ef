"""The solver as a custom method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from objpen_jax._src.capture.inputs import read_start
from objpen_jax._src.capture.names import Names
from objpen_jax._src.report.diagnosis import diagnose
from objpen_jax._src.report.findings import Findings
from objpen_jax._src.report.message import describe
from objpen_jax._src.run.lazy import lazily_jitted
from objpen_jax._src.scipy_route import inputs, routes, stepwise
from objpen_jax._src.scipy_route.inputs import Interval, if_callable
from objpen_jax._src.solve.driver import Solution
from objpen_jax._src.solve.status import RUNNING, Status

# SLSQP scripts often ask for an ftol at rounding level, which no KKT test can meet.
_FINEST_TOLERANCE = 1e-12
_STOPPED_BY_CALLBACK = 99
# One restart leaves a false trace, and another follows a change. A function that keeps changing
# has no minimum to find.
_MOST_RESTARTS = 2


class _Run(NamedTuple):
    snapshot: stepwise.Snapshot
    """The last."""
    turns: int
    steps: int
    """With those of earlier runs."""
    stopped: bool
    """By the callback."""
    faithful: bool
    last_faithful: np.ndarray


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Run an SLSQP or trust-constr script as it is.

    Pass it as `method=` to `scipy.optimize.minimize`. The solve is in float64, whatever
    JAX's own setting. If JAX can trace the functions, it gives their derivatives. Otherwise they
    are called on the host, with `jac`, `hess` or `hessp` where given and finite differences where
    not. The result's `route` is "jax" or "host".

    Options are `maxiter`, `tol` (or `ftol`, or `gtol`), `disp` (or `verbose`), and the `method`,
    `inner` and `lift` of `op.minimize`. Any other gives an `OptimizeWarning`.

    Returns:
        An `OptimizeResult` of NumPy values.

    Examples:
        >>> import objpen_jax as op, scipy.optimize
        >>> result = scipy.optimize.minimize(
        ...     lambda x: x @ x, [3, 0], method=op.scipy_method,
        ...     constraints={"type": "ineq", "fun": lambda x: x[0] + x[1] - 2},
        ... )
        >>> result.success, result.x.round(6).tolist()
        (True, [1.0, 1.0])
    """
    from scipy.optimize import OptimizeResult

    # For jac=True SciPy wraps the function in a cache that calls NumPy on x.
    paired = getattr(fun, "fun", None) if getattr(jac, "__self__", None) is fun else None
    paired = fun if jac is True else paired
    args = args if isinstance(args, tuple) else (args,)

    def objective(x: Any, *args: Any) -> Any:
        return fun(x, *args) if paired is None else paired(x, *args)[0]

    def hessian(x: Any, weights: Any) -> Any:
        if callable(hess):
            return weights[0] * hess(x, *args)
        return weights[0] * np.stack([hessp(x, unit, *args) for unit in np.eye(x.size)])

    # A `jac=True` that SciPy has not unwrapped means that `fun` returns the gradient too.
    slope = (lambda x, *args: fun(x, *args)[1]) if jac is True else if_callable(jac)
    own = Interval(
        lambda x: (objective if jac is True else fun)(x, *args),
        np.full(1, -np.inf),
        np.zeros(1),
        None if slope is None else lambda x: slope(x, *args),
        hessian if callable(hess) or callable(hessp) else None,
    )
    keywords, display = _read_options(options)
    with routes.own_settings():
        start = np.asarray(read_start(np.atleast_1d(x0)), float)
    keywords["bounds"] = inputs.read_bounds(bounds, start.size)
    intervals = [own, *inputs.read_constraints(constraints, start.size)]
    route = routes.choose(objective, args, intervals, start, keywords)
    run = _run(route, callback, start)
    is_stuck = run.snapshot.solution.status in (Status.STALLED, Status.MAX_STEPS, Status.INFEASIBLE)
    if is_stuck and run.faithful and route.lift_ties():
        run = _run(route, callback, start, run.steps)
    for _ in range(_MOST_RESTARTS):
        if run.faithful:
            break
        if keywords["max_steps"] is not None:
            keywords["max_steps"] -= int(run.snapshot.steps)
        route = routes.on_host(intervals, run.last_faithful, keywords)
        run = _run(route, callback, run.last_faithful, run.steps)
    snapshot, turns, stopped = run.snapshot, run.turns, run.stopped
    solution = snapshot.solution
    status = int(solution.status if run.faithful else Status.STALLED)
    point = snapshot.point if stopped else solution.point
    gradient, of_rows = route.gradients(*map(np.asarray, (point.x, point.multipliers)))
    count = route.task.model.written.row_counts[0]
    nfev, njev = route.evaluations(turns, int(snapshot.trials))

    x = np.array(point.x)
    values = routes.values_at(intervals[1:], x) if np.isfinite(x).all() else []
    code: Any = np.int32(Status.STOPPED if stopped else status)
    ended = solution._replace(point=point, status=code)
    found = _findings(route.task, ended, intervals[1:], values)
    result = OptimizeResult(
        _summary(point, run.steps)
        | _as_trust_constr(intervals[1:], values, point, gradient, of_rows),
        success=status == Status.SUCCESS,
        status=_STOPPED_BY_CALLBACK if stopped else status,
        message="The callback stopped the solve." if stopped else describe(found),
        conflict=found.conflict,
        jac=gradient,
        nfev=nfev,
        njev=njev,
        route=route.name,
        multipliers=np.concatenate([-point.multipliers[count:], point.multipliers[:count]]),
    )
    if display:
        print(
            result.message,
            f"    f = {result.fun!r}, violation {result.maxcv:.1e}, {result.nit} steps",
            sep="\n",
        )
    return result


def _read_options(options: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    given = {name: value for name, value in options.items() if value is not None}
    # As in SciPy, a method's own tolerance overrides `tol`.
    tolerances = [given.pop(name) for name in ("gtol", "ftol", "tol") if name in given]
    tolerance = tolerances[0] if tolerances else None
    if tolerance is not None and 0 <= tolerance < _FINEST_TOLERANCE:
        inputs.warn(f"a tolerance of {tolerance} is too fine; using {_FINEST_TOLERANCE}.")
        tolerance = _FINEST_TOLERANCE
    keywords = {
        "tol": tolerance,
        "max_steps": given.pop("maxiter", None),
        "method": given.pop("method", "primal-dual"),
        "inner": given.pop("inner", None),
        "lift": given.pop("lift", True),
    }
    display = any([given.pop("disp", False), given.pop("verbose", False)])
    if given:
        inputs.warn(f"these options have no counterpart and are ignored: {', '.join(given)}.")
    return keywords, display


def _summary(point: Any, steps: Any) -> dict[str, Any]:
    return {
        "x": np.array(point.x),
        "fun": float(point.value),
        "nit": int(steps),
        "niter": int(steps),
        "maxcv": float(point.feasibility),
        "constr_violation": float(point.feasibility),
        "optimality": float(point.stationarity),
    }


@routes.own_settings()
def _findings(
    task: stepwise.Task, solution: Solution, intervals: list[Interval], values: list[np.ndarray]
) -> Findings:
    """A row is named by its place in the script's `constraints`."""
    written, point, names, parts = task.model.written, solution.point, [], [np.zeros(0)]
    for number, (signs, index, offsets) in inputs.rows_in_order(intervals, values):
        entries = (f"[{at}]" if values[number].size > 1 else "" for at in index)
        names += [f"constraints[{number}]{entry}" for entry in entries]
        parts.append(signs * (values[number][index] - offsets))
    rows = np.concatenate(parts) if values else np.full(point.multipliers.size, np.nan)
    equalities = np.arange(rows.size) >= written.row_counts[0]
    given = solution, rows, equalities, task.limits
    standing = lazily_jitted(diagnose, written.machine_eps, volatile=False)(*given)
    z = point.bound_multipliers if len(point.bound_multipliers) else np.zeros((2, point.x.size))
    return Findings(
        Status(int(solution.status)),
        int(solution.culprits.bits),
        np.asarray(point.x),
        Names({"x": point.x}, {}),
        names,
        rows,
        np.concatenate([point.multipliers, *z]),
        *map(np.asarray, standing),
    )


def _as_trust_constr(
    intervals: list[Interval],
    values: list[np.ndarray],
    point: Any,
    gradient: np.ndarray,
    of_rows: np.ndarray,
) -> dict[str, Any]:
    """Its lists have an entry for each constraint, and a last one for any bounds."""
    x, z = np.array(point.x), point.bound_multipliers
    multipliers, first = [np.zeros_like(each) for each in values], 0
    for number, (signs, index, _) in inputs.rows_in_order(intervals, values):
        np.add.at(multipliers[number], index, signs * point.multipliers[first : first + index.size])
        first += index.size
    of_bounds = [z[1] - z[0]] if len(z) else []
    return {
        "constr": values + [x] * len(of_bounds),
        "v": multipliers + of_bounds,
        "grad": gradient,
        "lagrangian_grad": sum(of_bounds, gradient + of_rows),
    }


def _run(
    route: routes.Route, callback: Callable[..., Any] | None, start: np.ndarray, earlier: int = 0
) -> _Run:
    """Until the solve ends, or is found to be of other functions than the script's."""
    turns, reported, stopped = 0, 0, False
    for snapshot in route.snapshots():
        turns, steps = turns + 1, earlier + int(snapshot.steps)
        if callback is not None and snapshot.steps > reported:
            reported = int(snapshot.steps)
            stopped = _wants_to_stop(callback, snapshot.point, steps)
            stopped = stopped and int(snapshot.solution.status) == RUNNING
        faithful = stopped or not np.isfinite(start).all() or route.is_faithful(snapshot)
        if stopped or not faithful:
            break
        start = np.asarray(snapshot.point.x)
    return _Run(snapshot, turns, steps, stopped, faithful, start)


def _wants_to_stop(callback: Callable[..., Any], point: Any, steps: int) -> bool:
    """Call back in whichever of SciPy's three forms the signature asks for."""
    from scipy.optimize import OptimizeResult

    state = OptimizeResult(_summary(point, steps))
    try:
        parameters = dict(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        parameters = {}
    positional = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    two = len(positional) >= 2 and (
        positional[1].default is positional[1].empty or positional[1].name == "state"
    )
    try:
        if set(parameters) == {"intermediate_result"}:
            return bool(callback(intermediate_result=state))
        if two:
            return bool(callback(state.x.copy(), state))
        callback(state.x)
    except StopIteration:
        return True
    return False
