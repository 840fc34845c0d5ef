"""The compiled programs, of which only the most recently used are kept."""

import collections
import functools
import gc
import inspect
import threading
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

# A compiled solve holds some hundreds of memory maps, and its derivative as many again. Linux
# allows a process 65,530.
CAPACITY = 24
# Trying out a few variants of a function is ordinary. More than this is a loop.
MOST_VARIANTS = 8
_MOST_WATCHED = 256

Made = TypeVar("Made")

_lock = threading.RLock()
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_variants: collections.OrderedDict[Hashable, int] = collections.OrderedDict()
_dropped: list[bool] = []
_warned: set[Hashable] = set()


class RecompilationWarning(UserWarning):
    """One function has been compiled many times over."""


def jitted(
    function: Callable[..., Any], *static: Hashable, origin: Hashable = None, volatile: bool = False
) -> Any:
    """`jax.jit` of `function`, with its first arguments fixed at `static`.

    Each program has a `jax.jit` of its own, since that is all that keeps its machine code alive.
    """
    make = lambda: jax.jit(functools.partial(function, *static))  # noqa: E731
    return kept((function, static), make, origin=origin, volatile=volatile)


def kept(
    key: Hashable, make: Callable[[], Made], origin: Hashable = None, volatile: bool = False
) -> Made:
    """Programs of one `origin` count as recompilations. A `volatile` one is not kept."""
    with _lock:
        if key in _programs and not volatile:
            _programs.move_to_end(key)
            return _programs[key]
        program = make()
        if volatile:
            _dropped.append(True)
        else:
            _programs[key] = program
        if len(_programs) > CAPACITY:
            _programs.popitem(last=False)
            _dropped.append(False)
        if origin is not None:
            _count(origin)
    return program


def release_dropped() -> None:
    """Free what was dropped. It lies in reference cycles, which Python collects rarely.

    Collecting is slow, so it waits for a few, unless one was volatile.
    """
    if any(_dropped) or len(_dropped) > CAPACITY // 4:
        _dropped.clear()
        gc.collect()


def warn_once(about: Hashable, message: str) -> None:
    with _lock:
        if about not in _warned:
            _warned.add(about)
            warnings.warn(message, UserWarning, stacklevel=_caller_depth())


def _caller_depth() -> int:
    """The `stacklevel` of the first frame outside this package."""
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("objpen_jax."):
        frame, depth = frame.f_back, depth + 1
    return depth


def _count(origin: Hashable) -> None:
    _variants[origin] = count = _variants.pop(origin, 0) + 1
    if len(_variants) > _MOST_WATCHED:
        _variants.popitem(last=False)
    if count == MOST_VARIANTS:
        warnings.warn(
            f"The solver has now been built {count} times for the same f, because its computation "
            "or a constraint's keeps changing. Pass what varies in args, as a float or an array. "
            "A new Python integer needs a new solver, and so do an exponent and a NumPy array that "
            "a custom derivative rule closes over.",
            RecompilationWarning,
            stacklevel=_caller_depth(),
        )
