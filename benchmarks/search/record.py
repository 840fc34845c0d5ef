"""26 discs in a square with the greatest sum of radii, on two cores for up to five minutes."""

import time

import jax
import numpy as np

import objpen_jax as op
from benchmarks.problems import multimodal
from benchmarks.problems.cutest import table
from benchmarks.support import results

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

if __name__ == "__main__":
    began = time.perf_counter()
    result = op.minimize_global(**multimodal.keywords("radii:26"), effort=10, time_limit=240)
    values = np.asarray(result.history.f)[: result.levels]
    record = {
        "value": float(-result.fun),
        "record": -float(table("multimodal")["radii:26"]["best_value"]),
        "seconds": time.perf_counter() - began,
        "found": int(result.history.steps[np.argmax(values <= result.fun + 1e-7)]),
        "generations": int(result.history.steps[result.levels - 1]),
    }
    print(record)
    results.save("record", record)
