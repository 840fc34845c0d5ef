"""A work-around for correctness, not for speed."""

from collections.abc import Callable
from typing import Any

import jax


def shielded(solve: Callable[..., Any]) -> Callable[..., Any]:
    """Keep the solve's derivative rule for a second derivative through `lax.scan`.

    Before 0.12, JAX drops a `custom_jvp` when it hoists constants out of a differentiated
    scan, and would then differentiate the iterations. It does not look inside a checkpoint.
    The first derivative uses up one, so there are two. Neither recomputes anything.
    """
    if jax.__version_info__ >= (0, 12):
        return solve
    policy = jax.checkpoint_policies.everything_saveable
    return jax.checkpoint(jax.checkpoint(solve, policy=policy), policy=policy)
