"""Options for a program that is compiled outside any `jit` of the user's."""

from typing import Any

import jax


def plain_emitters() -> dict[str, Any] | None:
    """Without these options, a large solve takes twice as long to compile on JAX 0.10.

    They slow long loops over arrays, which matters only to a solve that factorises nothing.
    """
    has_them = jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"
    return {"xla_cpu_use_fusion_emitters": False} if has_them else None
