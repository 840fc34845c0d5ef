"""A problem whose functions run on the host, called back from the compiled solver."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.api.scipy_route.script import Rows
from objpen_jax._src.base.arrays import LinearMap
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import Function, Linear, Stencil, from_jacobian
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.xla.kernels import times


@dataclass
class Session:
    """The functions of one solve. A callback finds them by number, so programs can be shared."""

    objective: Rows
    rows: Rows
    x64: bool
    """The script's own setting, under which its functions are called."""
    number: int = field(default_factory=itertools.count().__next__)
    failure: BaseException | None = None

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure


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
    """What the compiled solver knows of a script."""

    row_counts: tuple[int, int]
    machine_eps: float

    def bind(self, number: Array, limits: Array) -> Problem:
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
            session, values = _sessions[int(number)], np.full(shape, np.nan)
            if session.failure is None:
                # JAX would wrap an exception in one of its own, so it is kept for later.
                try:
                    with jax.enable_x64(session.x64):
                        arrays = (np.array(each).ravel().view(float) for each in bits)
                        values = getattr(getattr(session, name), method)(*arrays)
                except BaseException as error:
                    session.failure = error
            return np.ascontiguousarray(values).ravel().view(np.uint32).reshape(*shape, 2)

        bits = [lax.bitcast_convert_type(each, jnp.uint32) for each in inputs]
        wanted = jax.ShapeDtypeStruct((*shape, 2), jnp.uint32)
        answered = jax.pure_callback(answer, wanted, self.number, *bits)
        return lax.bitcast_convert_type(answered, jnp.float64)
