"""The applications and the large CUTEst problems, beside IPOPT with sparse derivatives."""

import argparse
import re

import jax
from jax.flatten_util import ravel_pytree

import objpen_jax as op
from benchmarks.problems import applications, cutest
from benchmarks.support import peers, processes, results
from benchmarks.support.timing import compiled, median_seconds, seconds

jax.config.update("jax_enable_x64", True)

# Each solver is timed for about this long.
SECONDS = 1.5


def measure(name):
    if ":" in name:
        problem, given = applications.flattened(name), applications.keywords(name)
    else:
        problem = cutest.load(name)
        given = {
            "f": problem.objective,
            "x0": problem.start,
            "ineq": problem.ineq,
            "eq": problem.eq,
        }
        given["bounds"] = (problem.lower, problem.upper) if problem.bounded else None
    first_call, ours = compiled(lambda x0: op.minimize(**given | {"x0": x0}), given["x0"])
    solve, case = peers.ipopt(problem, sparse=True), problem.cases(variants=False)[0]
    result, (slowest, theirs) = ours(), seconds(lambda: solve(case))
    answers = (ravel_pytree(result.x)[0], result.success, result.steps), theirs
    times = median_seconds([ours, lambda: solve(case)], max(1, min(5, int(SECONDS / slowest * 3))))
    record = {"name": name, "variables": problem.start.size, "first_call": first_call}
    for solver, (x, success, steps), elapsed in zip(("ours", "IPOPT"), answers, times, strict=True):
        solved = problem.is_solved(success, *problem.measure(x))
        record[solver] = {
            "solved": solved,
            "success": bool(success),
            "steps": int(steps),
            "seconds": elapsed,
        }
    print(record, flush=True)
    return record


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a regular expression for names")
    pattern = parser.parse_args().filter
    names = [*cutest.table("applications"), *cutest.table("cutest_large")]
    records = processes.each(measure, [(name,) for name in names if re.search(pattern, name)])
    if not pattern:
        results.save("applications", records)
