"""Applications beside IPOPT on CasADi's graphs, where it pays for no Python callback."""

import jax
import numpy as np

import objpen_jax as op
from benchmarks.problems import applications
from benchmarks.problems.graphs import GRAPHS
from benchmarks.support import processes, results
from benchmarks.support.timing import compiled, median_seconds, seconds

jax.config.update("jax_enable_x64", True)


def measure(name):
    given = applications.keywords(name)
    first_call, ours = compiled(lambda x0: op.minimize(**given | {"x0": x0}), given["x0"])
    building, peer = seconds(GRAPHS[name])
    result, (elapsed, (value, steps)) = ours(), seconds(peer)
    if not (result.success and np.isclose(result.fun, value, 1e-3)):
        raise RuntimeError(f"The two solvers disagree on {name}: {result.fun} and {value}.")
    return {
        "name": name,
        "steps": [int(result.steps), steps],
        "seconds": median_seconds([ours, peer], 3 if elapsed > 0.5 else 15),
        "first_call": [first_call, building],
    }


if __name__ == "__main__":
    records = processes.each(measure, [(name,) for name in GRAPHS])
    print(*records, sep="\n")
    results.save("graphs", records)
