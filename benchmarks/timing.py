import time

import jax
import numpy as np


def seconds(work):
    """How long `work()` takes, and what it returns."""
    began = time.perf_counter()
    answer = jax.block_until_ready(work())
    return time.perf_counter() - began, answer


def median_seconds(works, repeats):
    """The median time of each, taken in turn so that a drift in the machine hits all alike."""
    times = [[seconds(work)[0] for work in works] for _ in range(repeats)]
    return np.median(times, axis=0).tolist()


def compiled(function, *inputs):
    """The time to compile `function`, and a call of it on `inputs`."""
    inputs = jax.device_put(inputs)
    elapsed, executable = seconds(lambda: jax.jit(function).lower(*inputs).compile())
    return elapsed, lambda: executable(*inputs)
