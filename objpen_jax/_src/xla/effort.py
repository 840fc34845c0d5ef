"""When compiling quickly matters more than running quickly.

A call from plain Python traces the functions anew, which takes longer than a small solve does
even without LLVM's optimisations. With those, the first call on HS71 takes 1.9 (1.5) times
as long.
"""

from collections.abc import Iterable
from typing import Any

import jax

from objpen_jax._src.base.arrays import is_traced
from objpen_jax._src.base.jaxprs import equations

LOW_EFFORT = {
    "xla_backend_optimization_level": 0,
    # These two only polish loops, and take a sixth of what is left.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
_MOST_VARIABLES = 20
_LARGEST_ARRAY = 100


def low_effort_pays(jaxprs: Iterable[Any], variables: int) -> bool:
    """Whether the solve is light, and on a CPU."""
    if variables > _MOST_VARIABLES:
        return False
    if jax.default_backend() != "cpu":
        return False
    return all(
        equation.primitive.name not in ("scan", "while")
        and all(atom.aval.size <= _LARGEST_ARRAY for atom in (*equation.invars, *equation.outvars))
        for jaxpr in jaxprs
        for equation in equations(jaxpr)
    )


def plain_emitters() -> dict[str, Any] | None:
    """Without these options, a large solve takes twice as long to compile on JAX 0.10.

    They slow long loops over arrays, which matters only to a solve that factorises nothing.
    """
    has_them = jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"
    return {"xla_cpu_use_fusion_emitters": False} if has_them else None


def is_staged() -> bool:
    """Whether this is inside `jit`, `scan` or the like, which refuse compiler options."""
    return is_traced(_probe())


@jax.jit
def _probe() -> int:
    return 0
