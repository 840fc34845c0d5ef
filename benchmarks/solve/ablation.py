"""What each of our own rules is worth: the CUTEst cases of `cutest.py`, with one rule turned off.

A rule is turned off through its constants, which are traced here so that one compilation serves.
"""

import argparse
import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import cutest
from benchmarks.support import processes, results
from objpen_jax._src.api import program
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.primal_dual import settings as primal_dual
from objpen_jax._src.solve import driver

jax.config.update("jax_enable_x64", True)

RULES = {
    "primal-dual": {
        "nothing": {},
        "the cut of a degenerate multiplier": {"degenerate_cut": 1},
        "the proximal term": {"proximal_weight": 0},
        "bending a slight overshoot": {"slight_overshoot": 0},
        "holding μ above the KKT error": {"error_share": 0},
        "raising μ after a blocked step": {"most_mu_rise": 0},
        "adapting δc": {"regularisation_change": 1},
        "a first σ above 1": {"most_weight": 0.5},
        "δw after a short step": {"short_step": 0},
        "room for cancellation in the merit": {"cancellation_noise": 10},
        "restoration": {"runaway_multiplier": np.inf, "most_short_steps": np.inf},
    },
}
SETTINGS = {"primal-dual": primal_dual.SETTINGS}


@contextlib.contextmanager
def patched(settings, values):
    before = {name: getattr(settings, name) for name in values}
    vars(settings).update(values)
    try:
        yield
    finally:
        vars(settings).update(before)


def run_problem(name, method):
    problem, settings, rules = cutest.load(name), SETTINGS[method], RULES[method]
    usual = {field: getattr(settings, field) for rule in rules.values() for field in rule}

    @jax.jit(compiler_options={"xla_backend_optimization_level": 0})
    def solve(constants, start, lower, upper, units):
        functions, parameters, _ = read_functions(*problem.in_units(), Layout.of(start), (units,))
        bounds = (lower, upper) if problem.bounded else None
        static, arrays = program.prepare(functions, parameters, start, bounds=bounds)
        flat = functions.bind(parameters, jnp.asarray(arrays.limits))
        with patched(settings, constants):
            found = driver.run(
                flat, static.method, static.inner, start, arrays.options, driver.Reports()
            )
        return found.point.x, found.status == 0, found.steps

    records = []
    for rule, changes in rules.items():
        constants = {field: float(value) for field, value in (usual | changes).items()}
        for case in problem.cases():
            x, success, steps = solve(constants, *case[1:])
            solved = problem.is_solved(success, *problem.measure(x * case.units.variables))
            records.append({"rule": rule, "solved": solved, "steps": int(steps)})
    return records


def summary(records):
    rows = []
    for rule in dict.fromkeys(record["rule"] for record in records):
        chosen = [record for record in records if record["rule"] == rule]
        steps = [record["steps"] for record in chosen]
        solved = f"{sum(record['solved'] for record in chosen)} of {len(chosen)}"
        rows.append((rule, solved, f"{np.median(steps):.0f} / {np.mean(steps):.1f}"))
    return results.table(("without", "solved", "steps, median / mean"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a regular expression for names")
    parser.add_argument("--methods", nargs="+", choices=RULES, default=list(RULES))
    options = parser.parse_args()
    names = [name for name in cutest.table() if re.search(options.filter, name)]
    for method in options.methods:
        batches = processes.each(run_problem, [(name, method) for name in names])
        records = [record for batch in batches for record in batch]
        print(summary(records))
        if not options.filter:
            results.save(f"ablation-{method}", records)
