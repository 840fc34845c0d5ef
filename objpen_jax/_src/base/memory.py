"""Refusing work that cannot fit, before XLA spends minutes on it or the process is killed."""

import math
import os
from collections.abc import Iterable
from typing import Any

import jax

from objpen_jax._src.base.jaxprs import equations


def available() -> float:
    """In bytes: all that the default device has, which for a CPU is the host's."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or _host_memory()


def _host_memory() -> float:
    """Windows has no `sysconf`, and there an allocation that is too large fails by itself."""
    return (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if os.name == "posix" else math.inf
    )


def require(needed: Any, what: str, remedy: str) -> None:
    if not jax.export.is_symbolic_dim(needed) and needed > available():
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.0f} GB, and this device has "
            f"{available() / 1e9:,.0f} GB. {remedy}"
        )


def size_of(types: Iterable[Any]) -> int:
    """In bytes, of arrays or their types."""
    return sum(math.prod(each.shape) * each.dtype.itemsize for each in types)


def largest_array(jaxpr: Any) -> int:
    """In bytes, of those that a jaxpr computes."""
    outputs = (atom.aval for each in equations(jaxpr) for atom in each.outvars)
    return max((size_of([kind]) for kind in outputs if hasattr(kind, "shape")), default=0)
