"""A problem whose functions run on the host, called back from the compiled solver."""

import contextlib
import itertools
import math
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import LinearMap
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import Function, Linear, Stencil, from_jacobian
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.scipy_route.script import Rows
from objpen_jax._src.xla.kernels import times


@dataclass
class Session:
    """The functions of one solve. A callback finds them by number, so programs can be shared."""

    objective: Rows
    rows: Rows
    number: int = field(default_factory=itertools.count().__next__)
    requests: queue.SimpleQueue[Any] = field(default_factory=queue.SimpleQueue)
    replies: queue.SimpleQueue[Any] = field(default_factory=queue.SimpleQueue)
    lock: threading.Lock = field(default_factory=threading.Lock)
    failed: bool = False

    def run(self, work: Callable[[], Any]) -> Any:
        """`work()` on another thread, while this one answers its calls of the script.

        XLA calls back on threads of its own, where a database or a simulator may refuse to run.
        """
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(work)
            running.add_done_callback(lambda _: self.requests.put(None))
            try:
                for request in iter(self.requests.get, None):
                    self.replies.put(request())
            except BaseException:
                # The solver gets NaN from here on, and so ends its turn.
                self.failed = True
                self.replies.put(None)
                raise
        return running.result()

    def ask(self, request: Callable[[], np.ndarray]) -> np.ndarray | None:
        """From XLA's threads, of which one at a time has its turn."""
        with self.lock:
            if self.failed:
                return None
            self.requests.put(request)
            return self.replies.get()


_sessions: dict[int, Session] = {}


@contextlib.contextmanager
def serving(session: Session) -> Iterator[None]:
    _sessions[session.number] = session
    try:
        yield
    finally:
        del _sessions[session.number]


@dataclass(frozen=True)
class HostFunctions:
    """What the compiled solver knows of a script. It stands in for `Functions`."""

    row_counts: tuple[int, int]
    machine_eps: float
    volatile: bool = False
    residuals: None = None

    def bind(self, number: Array, limits: Array, exact: bool = True) -> Problem:
        return Problem(
            _OnHost(number, "objective", ()),
            _OnHost(number, "rows", (sum(self.row_counts),)),
            np.repeat([False, True], self.row_counts),
            Box(limits),
            self.machine_eps,
        )


class _OnHost(Function):
    vectorises = True

    def __init__(self, number: Array, name: str, shape: tuple[int, ...]) -> None:
        self.number, self.name, self.shape = number, name, shape

    def __call__(self, x: Array) -> Array:
        return self._ask("values", self.shape, x)

    def linearise(self, x: Array) -> Linear:
        return from_jacobian(self(x), self._ask("jacobian", (math.prod(self.shape), x.size), x))

    def curvature(self, x: Array, weights: Array, stencil: Stencil) -> LinearMap:
        hessian = self._ask("hessian", (x.size, x.size), x, weights.ravel())
        return lambda step: times(hessian, step)

    def _ask(self, method: str, shape: tuple[int, ...], *inputs: Array) -> Array:
        """Numbers travel as their bits, since the callback's thread may have x64 off."""
        if not math.prod(shape):
            return jnp.zeros(shape)
        name = self.name

        def answer(number: Any, *bits: Any) -> np.ndarray:
            session = _sessions[int(number)]
            arrays = [np.array(each).ravel().view(float) for each in bits]
            values = session.ask(lambda: getattr(getattr(session, name), method)(*arrays))
            values = np.full(shape, np.nan) if values is None else values
            return np.ascontiguousarray(values).ravel().view(np.uint32).reshape(*shape, 2)

        bits = [lax.bitcast_convert_type(each, jnp.uint32) for each in inputs]
        wanted = jax.ShapeDtypeStruct((*shape, 2), jnp.uint32)
        answered = jax.pure_callback(answer, wanted, self.number, *bits)
        return lax.bitcast_convert_type(answered, jnp.float64)
