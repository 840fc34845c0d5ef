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

# A task on single numbers costs little more than a turn of the loop does.
# This saves a batch of cars a tenth.
_UNROLL = 4


def on_cpu(
    tasks: np.ndarray,
    run_task: Callable[..., Array],
    otherwise: Callable[..., Array],
    values: Array,
    fixed: Any,
) -> Array:
    """`values = run_task(values, task, fixed)` for each task; elsewhere, call `otherwise`."""
    unroll = _UNROLL if values.ndim == 1 else 1

    # In lockstep the body would no longer be small.
    @jax.custom_batching.sequential_vmap
    def run(values: Array, fixed: Any) -> Array:
        columns = [table(column).astype(np.uint32) for column in tasks.T]

        def body(number: Array, values: Array) -> Array:
            return run_task(values, [entry(column, number) for column in columns], fixed)

        return counted(len(tasks), body, values, unroll)

    return lax.platform_dependent(values, fixed, cpu=run, default=otherwise)
