"""Many dependent updates of single numbers, as one native loop on a CPU.

XLA compiles a loop whose body is this small into a single kernel. A loop over chunks of gathers
and scatters is dispatched piece by piece, and with that a batch of cars takes twice as long.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import counted, entry, table

# A task costs little more than a turn of the loop does. This saves a batch of cars a tenth.
_UNROLL = 4


def on_cpu(
    tasks: np.ndarray,
    term: Callable[..., Any],
    otherwise: Callable[..., Array],
    values: Array,
    fixed: Any,
) -> Array:
    """Subtract from `values` what `term` says for each task; elsewhere, call `otherwise`."""

    # In lockstep the body would no longer be small.
    @jax.custom_batching.sequential_vmap
    def run(values: Array, fixed: Any) -> Array:
        columns = [table(column).astype(np.uint32) for column in tasks.T]

        def run_task(number: Array, values: Array) -> Array:
            target, amount = term(values, [entry(column, number) for column in columns], fixed)
            changed = entry(values, target) - amount
            return lax.dynamic_update_index_in_dim(
                values, changed, target, 0, allow_negative_indices=False
            )

        return counted(len(tasks), run_task, values, _UNROLL)

    return lax.platform_dependent(values, fixed, cpu=run, default=otherwise)
