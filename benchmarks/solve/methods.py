"""The two methods side by side, on the applications of up to 800 variables."""

import jax
from jax.flatten_util import ravel_pytree

import objpen_jax as op
from benchmarks.problems import applications, cutest
from benchmarks.support import processes, results
from benchmarks.support.timing import QUICK_COMPILE

jax.config.update("jax_enable_x64", True)

MOST_VARIABLES = 800


def measure(name):
    problem, given, record = applications.flattened(name), applications.keywords(name), {}
    for method in ("primal-dual", "penalty"):
        result = jax.jit(
            lambda x0, method=method: op.minimize(**given | {"x0": x0}, method=method),
            compiler_options=QUICK_COMPILE,
        )(given["x0"])
        solved = problem.is_solved(result.success, *problem.measure(ravel_pytree(result.x)[0]))
        status = op.Status(int(result.status)).name
        record[method] = f"{result.steps}" + ("" if solved else f" (unsolved: {status})")
    return name, problem.start.size, *record.values()


if __name__ == "__main__":
    sizes = {name: int(row["variables"]) for name, row in cutest.table("applications").items()}
    rows = processes.each(measure, [(name,) for name in sizes if sizes[name] <= MOST_VARIABLES])
    print(*rows, sep="\n")
    results.save("methods", rows)
