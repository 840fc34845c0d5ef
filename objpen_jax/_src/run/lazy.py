"""Compiling only once that would have paid.

This is the rule of the ski rental problem (Karlin, Manasse, Rudolph and Sleator 1988): however
many calls follow, they take at most twice as long as they would have by the better way alone.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from objpen_jax._src.capture import cache
from objpen_jax._src.evaluator import costs
from objpen_jax._src.evaluator.interpreter import Interpreter


class LazyJit:
    """Like `jax.jit(function)` outside any transformation, but it begins in NumPy.

    `to_compile` is another form of the function, if one suits the compiler better.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        to_compile: Callable[..., Any] | None = None,
        compiler_options: dict[str, Any] | None = None,
    ) -> None:
        self._traced = jax.jit(function)
        self._jitted = jax.jit(to_compile or function, compiler_options=compiler_options)
        self._interpreter, self._cost = Interpreter(), math.inf

    @property
    def is_due(self) -> bool:
        """Whether calls from now on are compiled."""
        return self._interpreter.work >= self._cost

    def __call__(self, *inputs: Any) -> Any:
        """The outputs may be NumPy's arrays or JAX's."""
        if self.is_due:
            return self.compiled(*inputs)
        with _inside_a_program():
            traced = self._traced.trace(*inputs).lojax
            outputs = self._interpreter(traced.jaxpr, jax.tree.leaves(inputs))
        if self._cost == math.inf:
            self._cost = costs.of_compiling(traced.jaxpr.jaxpr)
        return jax.tree.unflatten(traced.out_tree, outputs)

    def compiled(self, *inputs: Any) -> Any:
        with _inside_a_program():
            return self._jitted(*inputs)


@contextlib.contextmanager
def _inside_a_program() -> Iterator[None]:
    """JAX's checks are for the user's own values, and would not see these under one `jit`."""
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


def lazily_jitted(function: Callable[..., Any], *static: Hashable, volatile: bool) -> LazyJit:
    """The counterpart of `cache.jitted`."""
    make = lambda: LazyJit(functools.partial(function, *static))  # noqa: E731
    return cache.kept((LazyJit, function, static), make, volatile=volatile)
