"""The two methods side by side, in both precisions, on the smaller applications."""

import warnings

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import objpen_jax as op
from benchmarks.problems import applications
from benchmarks.solve.cutest import ACCURACY
from benchmarks.support import processes, results

jax.config.update("jax_enable_x64", True)

METHODS = "primal-dual", "penalty"


def measure(name):
    problem = applications.flattened(name)

    def run(method, bits):
        # JAX warns as it narrows the float64 arrays that a problem asks for.
        with jax.enable_x64(bits == 64), warnings.catch_warnings(action="ignore"):
            given = applications.keywords(name)
            result = op.minimize(**given, method=method)
            x = np.asarray(ravel_pytree(result.x)[0], float)
        return {
            "steps": int(result.steps),
            "solved": problem.is_solved(result.success, *problem.measure(x), *ACCURACY[bits]),
        }

    runs = {method: [run(method, bits) for bits in ACCURACY] for method in METHODS}
    print(name, runs, flush=True)
    return {"name": name, **runs}


def summary(records):
    def row(method):
        steps, solved = (
            np.array([[run[field] for run in record[method]] for record in records])
            for field in ("steps", "solved")
        )
        ratios = steps[:, 0] / [record[METHODS[0]][0]["steps"] for record in records]
        slowest = steps[:, 0].argmax()
        return (
            method,
            "{} / {}".format(*solved.sum(axis=0)),
            "{:.0f} / {:.0f}".format(*np.median(steps, axis=0)),
            f"{steps[slowest, 0]} on {records[slowest]['name']}",
            f"{np.median(ratios):.1f} / {ratios.max():.0f}",
        )

    header = "method", f"solved of {len(records)}", "median steps", "most steps"
    return results.table((*header, "over the default's, median / most"), map(row, METHODS))


if __name__ == "__main__":
    records = processes.each(measure, [(name,) for name in applications.smaller()])
    print(summary(records))
    results.save("methods", records)
