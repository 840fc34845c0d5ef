"""The two ways to run a script: traced by JAX where that is faithful, and otherwise on the host."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from objpen_jax._src.api import program
from objpen_jax._src.api.choice import choose_inner, read_method
from objpen_jax._src.api.scipy_route import host, stepwise
from objpen_jax._src.api.scipy_route.inputs import Interval, traceable_rows
from objpen_jax._src.api.scipy_route.script import Part, Rows
from objpen_jax._src.api.scipy_route.stepwise import Snapshot, Task
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout, read_bounds
from objpen_jax._src.newton.lbfgs import LBFGS
from objpen_jax._src.solve.certificate import default_tolerance

# Differences of values lose a third of the digits, and more if f is large beside its changes.
_TOLERANCE_OF_DIFFERENCES = 1e-6
# Traced and direct values may differ by this much, since the direct call may be in float32.
_AGREEMENT = 1e-3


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


class Route:
    """A solve that is ready to run."""

    name: str
    task: Task

    def snapshots(self) -> Iterator[Snapshot]:
        """The script's settings hold between snapshots, where its callback runs."""
        turns = stepwise.snapshots(self.task)
        while True:
            with own_settings():
                snapshot = next(turns, None)
            if snapshot is None:
                return
            yield snapshot

    def gradient(self, x: np.ndarray) -> np.ndarray:
        with own_settings():
            problem = self.task.functions.bind(self.task.parameters, self.task.limits)
            return np.array(problem.objective.linearise(x).backward(np.ones(())))

    def evaluations(self, turns: int, trials: int) -> tuple[int, int]:
        """Of f and of its gradient. A turn evaluates its point, one beside it, and its trials."""
        return 2 * turns + trials, turns


class Traced(Route):
    name = "jax"

    def __init__(self, functions: Any, parameters: Any, start: np.ndarray, keywords: Any) -> None:
        with own_settings():
            static, arrays = program.prepare(functions, parameters, start, **keywords)
        self.task = Task(
            functions, static.method, static.inner, parameters, arrays.limits, start, arrays.options
        )


class OnHost(Route):
    name = "host"

    def __init__(self, parts: list[Part], start: np.ndarray, keywords: dict[str, Any]) -> None:
        if parts[0].size != 1:
            raise ValueError(f"fun must return a scalar, but returned {parts[0].size} values.")
        self.objective, intervals = parts[0], [part.interval for part in parts]
        self.session = host.Session(Rows(parts[:1]), Rows(parts[1:]), jax.enable_x64.value)
        counts, machine_eps = self.session.rows.counts, max(part.machine_eps for part in parts)
        inner, tolerance = keywords["inner"], default_tolerance(machine_eps)
        if not all(interval.jacobian for interval in intervals):
            tolerance = max(tolerance, _TOLERANCE_OF_DIFFERENCES)
        method = read_method(keywords["method"])
        if inner is None and not any(interval.hessian for interval in intervals):
            inner = LBFGS()
        with own_settings():
            inner = choose_inner(
                inner, start.size, sum(counts), start.dtype, lambda: "a call of the host"
            )
            tolerance = tolerance if keywords["tol"] is None else keywords["tol"]
            options = program.read_options(
                start.dtype, method, inner, tolerance, keywords["max_steps"]
            )
            limits = read_bounds(keywords["bounds"], Layout.of(start))
        number = np.int32(self.session.number)
        self.task = Task(
            host.HostFunctions(counts, machine_eps), method, inner, number, limits, start, options
        )

    def snapshots(self) -> Iterator[Snapshot]:
        with host.serving(self.session):
            for snapshot in super().snapshots():
                self.session.raise_failure()
                yield snapshot

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.objective.jacobian(x)[0] if np.isfinite(x).all() else np.full(x.size, np.nan)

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
    with own_settings():
        limits = read_bounds(keywords["bounds"] or (None, None), Layout.of(start))
    inside = np.clip(start, *limits)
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
            problem = functions.bind(parameters, limits)
            traced = np.r_[problem.objective(inside), problem.rows(inside)]
    except Exception:
        return OnHost([Part(interval, inside, limits) for interval in intervals], start, keywords)
    # A function that catches its own exceptions can trace to something else than it computes.
    # One that fails on NumPy's arrays was written for JAX's.
    with contextlib.suppress(AttributeError, TypeError):
        parts = [Part(interval, inside, limits) for interval in intervals]
        direct = np.r_[parts[0].values(inside), Rows(parts[1:]).values(inside)]
        size = _AGREEMENT * (1 + np.abs(direct[np.isfinite(direct)]).max(initial=0))
        if direct.shape != traced.shape or not np.allclose(traced, direct, 0, size, equal_nan=True):
            return OnHost(parts, start, keywords)
    return Traced(functions, parameters, start, keywords)
