"""Many dependent updates of single numbers, as one native loop on a CPU.

XLA compiles a loop whose body is this small into a single kernel. A loop over chunks of gathers
and scatters is dispatched piece by piece, and with that a batch of cars takes 2.5 (1.2) times
as long.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import entry

# A task on single numbers costs little more than a turn of the loop does.
# Without this a power grid takes 1.15 (1.0) times as long.
_UNROLL = 4


def in_turn(
    tasks: np.ndarray,
    idle: np.ndarray,
    run_task: Callable[..., Array],
    values: Array,
    fixed: Any,
) -> Array:
    """`values = run_task(values, task, fixed)` for each task.

    The `idle` task fills up the last turn, for a remainder would be compiled on its own.
    """
    unroll = _UNROLL if values.ndim == 1 else 1
    # Unsigned numbers make indexing cheapest.
    filled = np.vstack([tasks, *[idle] * (-len(tasks) % unroll)]).astype(np.uint32)

    # In lockstep the body would no longer be small.
    @jax.custom_batching.sequential_vmap
    def run(values: Array, fixed: Any) -> Array:
        columns = [jnp.asarray(np.ascontiguousarray(column)) for column in filled.T]

        @jax.jit
        def one_task(number: Array, values: Array) -> tuple[Array, Array]:
            task = [entry(column, number) for column in columns]
            return number + 1, run_task(values, task, fixed)

        def turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            for _ in range(unroll):
                carry = one_task(*carry)
            return carry

        first = jnp.uint32(0), values
        return lax.while_loop(lambda carry: carry[0] < len(filled), turn, first)[1]

    return run(values, fixed)
