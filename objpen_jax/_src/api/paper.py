"""Running one of the paper's algorithms, and checking its answer as any other solve's is."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from objpen_jax._src.base.arrays import finite_or, is_traced
from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture import inputs
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.newton.lbfgs import LBFGS
from objpen_jax._src.newton.solvers import Newton
from objpen_jax._src.problem.problem import Problem, Scales
from objpen_jax._src.published import minimisers
from objpen_jax._src.published.bisection import Level, Tolerances, bisect
from objpen_jax._src.run import conversion, execution, program
from objpen_jax._src.run.program import Arrays, Program
from objpen_jax._src.run.result import Result
from objpen_jax._src.solve import history
from objpen_jax._src.solve.candidate import Candidate
from objpen_jax._src.solve.driver import Lifted, Solution
from objpen_jax._src.solve.status import Culprits, Status
from objpen_jax._src.transforms.model import Bound

_MAX_STEPS = 5000
# Where rounding makes the answer of Step 4 fail the KKT test, this many steps may mend it.
_POLISHING_STEPS = 10
_OPTIONS = ("args", "inner", "tol", "max_steps", "history", "verbose", "failure_derivative", "lift")
_RANGES = {"a": -np.inf, "b": -np.inf, "eps": 0, "eta": 0, "p": 1}
# Of `tol`. The answer must be this much finer than the KKT test, which is absolute.
_ZERO_SHARE, _EPS_SHARE = 0.1, 0.01


class Algorithm(NamedTuple):
    name: str
    cost: Callable[[Array, Array, Array], Array]
    """Of a row, given ε and the power p."""
    is_kinked: bool = False
    """Whether Step 2 is to take its limit as ε falls."""


def solve(
    algorithm: Algorithm,
    f: Callable[..., Any],
    g: Any,
    x0: Any,
    constants: dict[str, ArrayLike],
    options: dict[str, Any],
) -> Result:
    """Without an `eps` among the `constants`, ε stays at its floor."""
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(f"{algorithm.name} does not take {unknown[0]}. Use op.minimize for it.")
    start = inputs.read_start(x0)
    layout = inputs.Layout.of(start)
    numbers = {name: _read(name, given, layout.dtype) for name, given in constants.items()}
    functions, parameters, _ = read_functions(f, g, None, layout, options.pop("args", ()), "g")
    if not isinstance(options.get("inner"), LBFGS):
        options["inner"] = Newton()
    if options.get("max_steps") is None:
        options["max_steps"] = _MAX_STEPS
    options |= {"method": "penalty", "bracket": (constants["a"], constants["b"])}
    static, arrays = program.prepare(functions, parameters, start, **options)
    frozen = lax.stop_gradient((arrays, numbers)) if is_traced((arrays, numbers)) else None
    found = execution.call(
        _run, (algorithm, static), *frozen or (arrays, numbers), volatile=functions.volatile
    )

    # The default method tests the point, and gives it its derivative.
    steps = _POLISHING_STEPS * (found.success if is_traced(found) else int(found.success))
    options |= {"warm_start": found, "max_steps": steps, "history": False, "verbose": False}
    del options["method"], options["bracket"]
    checked = execution.solve(*program.prepare(functions, parameters, found.x, **options))
    return execution.call(_merged, (), found, checked, volatile=False)


def _read(name: str, given: ArrayLike, dtype: np.dtype) -> Any:
    number, low, high = inputs.read_number(given, name, dtype), _RANGES[name], np.inf
    high = 1 if name == "eta" else high
    if not is_traced(given) and not low < number < high:
        raise ValueError(f"{name} must lie strictly between {low} and {high}, not {given}.")
    return number


@solver_arithmetic()
def _run(algorithm: Algorithm, static: Program, arrays: Arrays, given: dict[str, Array]) -> Result:
    task, inner = Bound(static.model, arrays.parameters, arrays.limits), static.inner
    start, options = conversion.flat_start(static, arrays)
    x, _, tuning = task.opening(start, options)
    problem, tolerance = task.problem(tuning), options.tolerance
    f, g = _unbounded(problem)

    def p(t: Array, eps: Array) -> Array:
        return algorithm.cost(t, eps, given.get("p", eps))

    minimise: Any = minimisers.newton
    if isinstance(inner, LBFGS):
        minimise = functools.partial(minimisers.lbfgs, inner.memory)
    if algorithm.is_kinked:
        minimise = functools.partial(minimisers.as_limit, minimise)
    limits = Tolerances(_ZERO_SHARE * tolerance, _EPS_SHARE * tolerance, options.max_steps)
    eps, count = jnp.maximum(given.get("eps", 0), limits.least_eps), jnp.int32(0)
    rows = history.blank(x) if static.history else None
    first = Level(count, x, given["a"], given["b"], eps, count, jnp.asarray(False), rows)
    last = bisect(f, g, p, minimise, first, given.get("eta", 0 * eps), limits, static.verbose)

    # At a minimiser of G, the multipliers are the rows' slopes over that of the square.
    x, M = problem.box.clip(last.x), (last.a + last.b) / 2
    slopes = jax.grad(lambda rows: jnp.sum(p(rows, last.eps)))(g(x))
    multipliers = finite_or(slopes / (2 * (f(x) - M)), 0)
    z = jnp.zeros_like(problem.box.limits)
    point = Candidate(x, f(x), multipliers, z, eps, eps, eps, steepest=count - 1)
    status = jnp.where(last.steps < options.max_steps, Status.STALLED, Status.MAX_STEPS)
    scales = Scales(x, eps, multipliers)
    solution = Solution(
        point=task.cut(point),
        scales=scales,
        status=jnp.where(last.is_optimal, Status.SUCCESS, status).astype(jnp.int32),
        bracket=(last.a, last.b),
        levels=last.j,
        steps=last.steps,
        history=last.history and last.history._replace(x=last.history.x[:, : start.size]),
        culprits=Culprits(count, count - 1),
        lifted=Lifted(point, scales, tuning),
    )
    return conversion.as_result(static, arrays.parameters, arrays.limits, solution)


def _unbounded(problem: Problem) -> tuple[Callable[[Array], Array], ...]:
    """f and g. Only the variables that stand for kinks have bounds, and some are fixed."""
    box = problem.box

    def inside(x: Array) -> Array:
        return jnp.where(box.fixed | (x < box.lower), box.lower, x) if len(box.limits) else x

    return lambda x: problem.objective(inside(x)), lambda x: problem.rows(inside(x))


def _merged(found: Result, checked: Result) -> Result:
    """For a point that fails the test, the bisection says why."""
    failure = jnp.where(found.success, jnp.int32(Status.STALLED), found.status)
    status = jnp.where(checked.status == Status.MAX_STEPS, failure, checked.status)
    names = "bracket", "levels", "history", "_method"
    own = {name: getattr(found, name) for name in names}
    return dataclasses.replace(checked, status=status, steps=found.steps + checked.steps, **own)
