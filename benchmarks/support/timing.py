import time

import jax
import numpy as np

# Where nothing is timed, the compiler's slow optimisations are left out.
QUICK_COMPILE = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    QUICK_COMPILE["xla_cpu_use_fusion_emitters"] = False


def seconds(work):
    """How long `work()` takes, and what it returns."""
    began = time.perf_counter()
    answer = jax.block_until_ready(work())
    return time.perf_counter() - began, answer


def median_seconds(works, repeats, calls=1):
    """The median time of each, taken in turn so that a drift in the machine hits all alike.

    XLA frees a call's buffers after it returns, at the next call's expense. So give short work
    many `calls` in a row, or it is charged for its rival's buffers.
    """

    def mean(work):
        return sum(seconds(work)[0] for _ in range(calls)) / calls

    return np.median([list(map(mean, works)) for _ in range(repeats)], axis=0).tolist()


def compiled(function, *inputs):
    """The time to compile `function`, and a call of it on `inputs`."""
    inputs = jax.device_put(inputs)
    elapsed, executable = seconds(lambda: jax.jit(function).lower(*inputs).compile())
    return elapsed, lambda: executable(*inputs)
