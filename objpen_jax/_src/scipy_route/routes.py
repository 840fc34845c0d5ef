"""The two ways to run a script: traced by JAX where that is faithful, and otherwise on the host."""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.capture.functions import Functions, Parameters, read_functions
from objpen_jax._src.capture.inputs import Layout, read_bounds
from objpen_jax._src.newton.lbfgs import LBFGS
from objpen_jax._src.run import program
from objpen_jax._src.run.choice import choose_inner, read_method
from objpen_jax._src.run.lazy import lazily_jitted
from objpen_jax._src.scipy_route import host, stepwise
from objpen_jax._src.scipy_route.inputs import Interval, rows_in_order, traceable_rows
from objpen_jax._src.scipy_route.script import Part, Rows
from objpen_jax._src.scipy_route.stepwise import Snapshot, Task
from objpen_jax._src.solve.status import RUNNING, Status
from objpen_jax._src.solve.tolerances import default_tolerance
from objpen_jax._src.transforms.model import Model

# Differences of values lose a third of the digits, and more if f is large beside its changes.
_TOLERANCE_OF_DIFFERENCES = 1e-6
# Two ways to compute one function agree to this power of the machine epsilon, of its size.
_AGREEMENT_POWER = 0.5


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """The solver's own NaN and mixed types are no concern of a script's."""
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


class Route(abc.ABC):
    """A solve that is ready to run."""

    name: str
    task: Task

    def snapshots(self) -> Iterator[Snapshot]:
        """The script's settings hold between snapshots, where its callback runs."""
        turns = stepwise.snapshots(self.task)
        return iter(lambda: self._advance(own_settings()(lambda: next(turns, None))), None)

    def _advance(self, turn: Callable[[], Snapshot | None]) -> Snapshot | None:
        return turn()

    @abc.abstractmethod
    def is_faithful(self, snapshot: Snapshot) -> bool:
        """Whether the solver has been working on what the script's functions now compute."""

    def _agree(self, found: Any, direct: np.ndarray, sizes: Any) -> bool:
        share = self.task.model.written.machine_eps**_AGREEMENT_POWER
        alike = np.shape(found) == direct.shape
        return alike and np.allclose(found, direct, share, share * sizes, equal_nan=True)

    @abc.abstractmethod
    def gradients(self, x: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of f, and of the rows times their multipliers."""

    def lift_ties(self) -> bool:
        """Go over to the second of `run.attempts`, if there is one."""
        return False

    def evaluations(self, turns: int, trials: int) -> tuple[int, int]:
        """Of f and of its gradient. A turn evaluates its point, one beside it, and its trials."""
        return 2 * turns + trials, turns


class Traced(Route):
    name = "jax"

    def __init__(
        self,
        functions: Any,
        parameters: Any,
        intervals: list[Interval],
        start: np.ndarray,
        keywords: Any,
    ) -> None:
        self.intervals = intervals
        with own_settings():
            static, arrays = program.prepare(functions, parameters, start, **keywords)
        # A `maxiter` is for both attempts together, and the first may use it all.
        self._program = static if keywords["max_steps"] is None else None
        self.task = Task(
            static.model,
            static.method,
            static.inner,
            parameters,
            arrays.limits,
            start,
            arrays.options,
        )

    @own_settings()
    def lift_ties(self) -> bool:
        task = self.task
        second = self._program and program.with_second(self._program, task.parameters).second
        if second is None:
            return False
        self.task = task._replace(model=second.model, inner=second.inner)
        return True

    def is_faithful(self, snapshot: Snapshot) -> bool:
        """A trace freezes the globals, and takes the `except` branch of what cannot be traced."""
        scales, points = snapshot.solution.scales, [snapshot.point.x]
        if snapshot.solution.status != RUNNING:
            points.append(snapshot.solution.point.x)
        return all(self.agrees_at(x, np.r_[scales.objective, scales.rows]) for x in points)

    @own_settings()
    def agrees_at(self, x: Any, sizes: Any) -> bool:
        traced = np.r_[self._call(Functions.values, x)]
        own, *values = values_at(self.intervals, x)
        rows = rows_in_order(self.intervals[1:], values)
        direct = [signs * (values[at][index] - offsets) for at, (signs, index, offsets) in rows]
        return self._agree(traced, np.concatenate([own, *direct]), sizes)

    @own_settings()
    def gradients(self, x: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, of_rows = self._call(_gradients, x, multipliers)
        return np.array(own), np.array(of_rows)

    def _call(self, function: Callable[..., Any], *inputs: Any) -> Any:
        written = self.task.model.written
        call = lazily_jitted(function, written, volatile=written.volatile)
        return call(self.task.parameters, *inputs)


def _gradients(functions: Functions, parameters: Parameters, x: Array, multipliers: Array) -> Any:
    problem = functions.bind(parameters, x[None][:0])
    own = problem.objective.linearise(x).backward(jnp.ones((), x.dtype))
    return own, problem.rows.linearise(x).backward(multipliers)


@own_settings()
def values_at(intervals: list[Interval], x: np.ndarray) -> list[np.ndarray]:
    """From a fresh call of each function."""

    def call(x: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return [np.array(each.function(x.copy()), float).ravel() for each in intervals]

    try:
        return call(x)
    except (AttributeError, TypeError):
        # A function that fails on NumPy's arrays was written for JAX's.
        return call(jnp.asarray(x))


class OnHost(Route):
    name = "host"

    def __init__(self, parts: list[Part], start: np.ndarray, keywords: dict[str, Any]) -> None:
        if parts[0].size != 1:
            raise ValueError(f"fun must return a scalar, but returned {parts[0].size} values.")
        self.parts, self.objective, intervals = parts, parts[0], [part.interval for part in parts]
        self.session = host.Session(Rows(parts[:1]), Rows(parts[1:]))
        counts, machine_eps = self.session.rows.counts, max(part.machine_eps for part in parts)
        inner, tolerance = keywords["inner"], default_tolerance(machine_eps)
        if not all(interval.jacobian for interval in intervals):
            tolerance = max(tolerance, _TOLERANCE_OF_DIFFERENCES)
        if inner is None and not any(interval.hessian for interval in intervals):
            inner = LBFGS()
        with own_settings():
            inner = choose_inner(
                inner, start.size, sum(counts), start.dtype, lambda: "a call of the host"
            )
            method = read_method(keywords["method"], inner)
            tolerance = tolerance if keywords["tol"] is None else keywords["tol"]
            options = program.read_options(
                start.dtype, method, inner, tolerance, keywords["max_steps"]
            )
            limits = read_bounds(keywords["bounds"], Layout.of(start))
        number = np.int32(self.session.number)
        self.task = Task(
            Model(cast(Any, host.HostFunctions(counts, machine_eps))),
            method,
            inner,
            number,
            limits,
            start,
            options,
        )

    def snapshots(self) -> Iterator[Snapshot]:
        with host.serving(self.session):
            for snapshot in super().snapshots():
                for part in self.parts:
                    part.scale = snapshot.solution.scales.variables
                yield snapshot

    def _advance(self, turn: Callable[[], Snapshot | None]) -> Snapshot | None:
        return self.session.run(turn)

    def is_faithful(self, snapshot: Snapshot) -> bool:
        """A callback may have changed them since the answer was evaluated."""
        point, scales, status, *_ = snapshot.solution
        if status != Status.SUCCESS:
            return True
        for part in self.parts:
            part.forget()
        x = np.asarray(point.x)
        rows, count = self.session.rows.values(x), self.session.rows.counts[0]
        violation = np.r_[rows[:count], np.abs(rows[count:])].max(initial=0)
        return self._agree(
            np.r_[point.value, point.feasibility],
            np.r_[self.objective.values(x), violation],
            np.r_[scales.objective, scales.rows.max(initial=0)],
        )

    def gradients(self, x: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.isfinite(x).all():
            return x * np.nan, x * np.nan
        return self.objective.jacobian(x)[0], multipliers @ self.session.rows.jacobian(x)

    def evaluations(self, turns: int, trials: int) -> tuple[int, int]:
        return self.objective.calls, self.objective.jacobian_calls


def choose(
    traceable: Any,
    args: Any,
    intervals: list[Interval],
    start: np.ndarray,
    keywords: dict[str, Any],
) -> Route:
    """`intervals` begins with f. `traceable` is f too, but takes `args`, which can be traced."""
    limits = _limits(start, keywords)
    # Any failure to trace leads to the host, where a real fault of the script's shows as it is.
    try:
        with own_settings():
            functions, parameters, _ = read_functions(
                traceable,
                lambda x, *_: traceable_rows(intervals[1:], x, False),
                lambda x, *_: traceable_rows(intervals[1:], x, True),
                Layout.of(start),
                args,
            )
            for index in range(len(functions.jaxprs)):
                functions.differentiated(index, parameters)  # It may have no derivative.
    except Exception:
        return on_host(intervals, start, keywords)
    route = Traced(functions, parameters, intervals, start, keywords)
    # The sizes are not known yet. This only spares a compilation, since each step checks again.
    if route.agrees_at(np.clip(start, *limits), 1 + np.abs(start).max()):
        return route
    return on_host(intervals, start, keywords)


def on_host(intervals: list[Interval], start: np.ndarray, keywords: dict[str, Any]) -> Route:
    limits = _limits(start, keywords)
    parts = [Part(interval, np.clip(start, *limits), limits) for interval in intervals]
    return OnHost(parts, start, keywords)


@own_settings()
def _limits(start: np.ndarray, keywords: dict[str, Any]) -> Any:
    return read_bounds(keywords["bounds"] or (None, None), Layout.of(start))
