"""What each of our own rules is worth: solve rates and steps, with one rule turned off.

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
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.penalty import settings as penalty
from objpen_jax._src.primal_dual import settings as primal_dual
from objpen_jax._src.run import program
from objpen_jax._src.solve import driver
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.transforms.model import Bound

jax.config.update("jax_enable_x64", True)

RULES = {
    "primal-dual": {
        "nothing": {},
        "the cut of a degenerate multiplier": {"degenerate_cut": 1},
        "the proximal term": {"proximal_weight": 0},
        "clipping a step that barely passes a bound": {"slight_overshoot": 0},
        "raising μ after a blocked step": {"most_mu_rise": 0},
        "Mehrotra's second-order term": {"trusted_predictor": np.inf},
        "adapting δc": {"regularisation_change": 1},
        "a first σ above 1": {"most_weight": 0.5},
        "δw after a short step": {"short_step": 0},
        "allowing for rounding inside f": {"cancellation_noise": 10},
        "restoration": {"runaway_multiplier": np.inf, "most_short_steps": np.inf},
    },
    "penalty": {
        "nothing": {},
        "the shifts": {"shifts": 0},
        "the secants": {"secants": 0},
        "the second-order correction": {"correction": 0},
        "moving M": {"steering": 0},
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


def run_problem(name, method, group):
    problem = applications.flattened(name) if ":" in name else cutest.load(name)
    settings, rules = SETTINGS[method], RULES[method]
    usual = {field: owner(settings, field)[field] for rule in rules.values() for field in rule}

    @jax.jit(compiler_options=None if name in large_problems() else QUICK_COMPILE)
    def solve(constants, start, lower, upper, units):
        functions, parameters, _ = read_functions(*problem.in_units(), Layout.of(start), (units,))
        bounds = (lower, upper) if problem.bounded else None
        static, arrays = program.prepare(functions, parameters, start, bounds=bounds, method=method)
        flat = Bound(static.model, parameters, jnp.asarray(arrays.limits))
        options = jax.tree.map(jnp.asarray, arrays.options)
        with patched(settings, constants):
            found = driver.run(flat, static.method, static.inner, start, options, driver.Reports())
        return found.point.x, found.status == 0, found.steps

    cases, records = problem.cases(), []
    for rule, changes in rules.items():
        constants = {field: float(value) for field, value in (usual | changes).items()}
        for case in cases:
            x, success, steps = jax.device_get(solve(constants, *case[1:]))
            measured = problem.measure(x * case.units.variables)
            solved = problem.is_solved(success, *measured)
            records.append({"rule": rule, "group": group, "solved": solved, "steps": int(steps)})
    return records


def large_problems():
    return [*applications.smaller(), *cutest.table("cutest_large")]


def groups(method):
    """The penalty method is not meant for large problems."""
    small = {"small cases": list(cutest.table())}
    return small if method == "penalty" else small | {"large problems": large_problems()}


def summary(records):
    def column(rule, group):
        return [each for each in records if (each["rule"], each["group"]) == (rule, group)]

    def cell(rule, group):
        cases = column(rule, group)
        pairs = zip(cases, column("nothing", group), strict=True)
        steps = [
            (own["steps"], all_on["steps"])
            for own, all_on in pairs
            if own["solved"] and all_on["solved"]
        ]
        ours, usual = np.sum(steps, axis=0)
        return f"{sum(each['solved'] for each in cases)}, {ours / usual - 1:+.1%}"

    rules, kinds = (dict.fromkeys(each[field] for each in records) for field in ("rule", "group"))
    header = ("without", *(f"{len(column('nothing', group))} {group}" for group in kinds))
    return results.table(
        header, [(rule, *(cell(rule, group) for group in kinds)) for rule in rules]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a regular expression for names")
    parser.add_argument("--methods", nargs="+", choices=RULES, default=list(RULES))
    options = parser.parse_args()
    for method in options.methods:
        jobs = [
            (name, method, group)
            for group, names in groups(method).items()
            for name in names
            if re.search(options.filter, name)
        ]
        records = [record for batch in processes.each(run_problem, jobs) for record in batch]
        print(summary(records))
        if not options.filter:
            results.save(f"ablation-{method}", records)
