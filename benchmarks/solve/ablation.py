"""What each of our own rules is worth: CUTEst cases and applications, with one rule turned off.

A rule is turned off through its constants, which are traced here so that one compilation serves.
"""

import argparse
import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import applications, cutest
from benchmarks.support import processes, results
from benchmarks.support.timing import QUICK_COMPILE
from objpen_jax._src.api import program
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.penalty import settings as penalty
from objpen_jax._src.primal_dual import settings as primal_dual
from objpen_jax._src.solve import driver
from objpen_jax._src.solve.settings import SHARED

jax.config.update("jax_enable_x64", True)

MOST_VARIABLES = 2100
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
    "penalty": {
        "nothing": {},
        "the shifts": {"shifts": 0},
        "the secants": {"secants": 0},
        "the second-order correction": {"correction": 0},
        "an aimed M": {"least_depth": np.inf},
        "the proximal term": {"proximal_weight": 0},
    },
}
SETTINGS = {"primal-dual": primal_dual.SETTINGS, "penalty": penalty.SETTINGS}


def owner(settings, name):
    return vars(settings if hasattr(settings, name) else SHARED)


@contextlib.contextmanager
def patched(settings, values):
    before = {name: owner(settings, name)[name] for name in values}
    try:
        for name, value in values.items():
            owner(settings, name)[name] = value
        yield
    finally:
        for name, value in before.items():
            owner(settings, name)[name] = value


def run_problem(name, method):
    problem = applications.flattened(name) if ":" in name else cutest.load(name)
    settings, rules = SETTINGS[method], RULES[method]
    usual = {field: owner(settings, field)[field] for rule in rules.values() for field in rule}

    @jax.jit(compiler_options=QUICK_COMPILE)
    def solve(constants, start, lower, upper, units):
        functions, parameters, _ = read_functions(*problem.in_units(), Layout.of(start), (units,))
        bounds = (lower, upper) if problem.bounded else None
        static, arrays = program.prepare(functions, parameters, start, bounds=bounds, method=method)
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
            records.append(
                {"rule": rule, "large": ":" in name, "solved": solved, "steps": int(steps)}
            )
    return records


def summary(records):
    rows = []
    for rule in dict.fromkeys(record["rule"] for record in records):
        cells = []
        for large in sorted({record["large"] for record in records}):
            chosen = [each for each in records if (each["rule"], each["large"]) == (rule, large)]
            steps = [each["steps"] for each in chosen if each["solved"]]
            cells += [f"{len(steps)} of {len(chosen)}", f"{np.mean(steps):.1f}"]
        rows.append((rule, *cells))
    header = (
        "without",
        "CUTEst cases solved",
        "their mean steps",
        "applications",
        "their mean steps",
    )
    return results.table(header[: len(rows[0])], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a regular expression for names")
    parser.add_argument("--methods", nargs="+", choices=RULES, default=list(RULES))
    options = parser.parse_args()
    names = [name for name in cutest.table() if re.search(options.filter, name)]
    large = [
        name
        for name, row in cutest.table("applications").items()
        if int(row["variables"]) <= MOST_VARIABLES
    ]
    for method in options.methods:
        chosen = names + (large if method == "primal-dual" and not options.filter else [])
        batches = processes.each(run_problem, [(name, method) for name in chosen])
        records = [record for batch in batches for record in batch]
        print(summary(records))
        if not options.filter:
            results.save(f"ablation-{method}", records)
