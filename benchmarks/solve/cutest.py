"""Solve rates on the CUTEst problems of cutest.csv, beside IPOPT, Uno, POUNCE and SLSQP.

Solved means: the solver reports success, the violation is at most 1e-6, and
f <= best + 1e-5·max(1, |best|). In float32 both figures are 1e-3.
"""

import argparse
import re
import warnings

import jax
import numpy as np

import objpen_jax as op
from benchmarks.problems import cutest as cutest_problems
from benchmarks.support import peers, processes, results
from benchmarks.support.timing import QUICK_COMPILE

jax.config.update("jax_enable_x64", True)

MULTISTARTS = 64
KINDS = "standard", "perturbed", "units", "multistart"
# The violation and the error in f that count as solved, by the bits of the floats.
ACCURACY = {64: (1e-6, 1e-5), 32: (1e-3, 1e-3)}


def ours(problem, is_plain=True, **options):
    objective, ineq, eq = problem.in_units()

    def solve(start, lower, upper, units):
        bounds = (lower, upper) if problem.bounded else None
        result = op.minimize(
            objective, start, ineq=ineq, eq=eq, bounds=bounds, args=(units,), **options
        )
        return result.x, result.success, result.steps

    run = solve if is_plain else jax.jit(solve, compiler_options=QUICK_COMPILE)
    return lambda case: jax.device_get(run(*case[1:]))


def ours_in_float32(problem, **options):
    solve = ours(problem, **options)

    def run(case):
        # Some problems ask for float64 arrays, and JAX warns as it narrows them.
        with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
            return solve(case)

    return run


SOLVERS = {
    "primal-dual": ours,
    "penalty": lambda problem: ours(problem, method="penalty"),
    "primal-dual, under jit": lambda problem: ours(problem, is_plain=False),
    "IPOPT": peers.ipopt,
    "POUNCE": peers.pounce_solver,
    "Uno, ipopt": lambda problem: peers.uno(problem, "ipopt"),
    "Uno, filtersqp": lambda problem: peers.uno(problem, "filtersqp"),
    "SLSQP": peers.slsqp,
    "primal-dual, LBFGS": lambda problem: ours(problem, inner=op.LBFGS()),
    "penalty, LBFGS": lambda problem: ours(problem, method="penalty", inner=op.LBFGS(), tol=1e-6),
    "primal-dual, float32": ours_in_float32,
    "penalty, float32": lambda problem: ours_in_float32(problem, method="penalty"),
}
HS_ONLY = [name for name in SOLVERS if name.endswith(("LBFGS", "float32"))]


def run_case(problem, solver, solve, case):
    x, success, steps = solve(case)
    x = np.asarray(x, float) * case.units.variables
    value, violation = problem.measure(x)
    accuracy = ACCURACY[32 if "float32" in solver else 64]
    return {
        "problem": problem.name,
        "solver": solver,
        "kind": case.kind,
        "success": bool(success),
        "solved": problem.is_solved(success, value, violation, *accuracy),
        "infeasible": not violation <= accuracy[0],
        "value": value,
        "steps": int(steps),
    }


def run_multistart(problem):
    """Starts are uniform within twice max(1, |x0|) of x0, and inside the bounds."""
    reach = 2 * np.maximum(1, np.abs(problem.start))
    centre = np.clip(problem.start, problem.lower, problem.upper)
    low, high = np.maximum(centre - reach, problem.lower), np.minimum(centre + reach, problem.upper)
    starts = np.random.default_rng(0).uniform(low, high, (MULTISTARTS, centre.size))

    def solve(case):
        bounds = case.lower, case.upper
        best = op.multistart(
            problem.objective, starts, ineq=problem.ineq, eq=problem.eq, bounds=bounds
        ).best
        return best.x, best.success, best.steps

    return run_case(problem, "primal-dual", solve, problem.cases()[0]._replace(kind="multistart"))


def run_problem(name, solvers, variants):
    problem, records = cutest_problems.load(name), []
    for solver in solvers:
        if solver in HS_ONLY and not name.startswith("HS"):
            continue
        solve = SOLVERS[solver](problem)
        cases = problem.cases(variants and solver not in HS_ONLY)
        found = [run_case(problem, solver, solve, case) for case in cases]
        if variants and solver == "primal-dual" and found[0]["success"] and not found[0]["solved"]:
            found.append(run_multistart(problem))
        records += found
    return records


def summary(records):
    def of(solver, kind):
        return [r for r in records if (r["solver"], r["kind"]) == (solver, kind)]

    def solved(chosen):
        return f"{sum(r['solved'] for r in chosen)}/{len(chosen)}" if chosen else ""

    def row(solver):
        steps = np.median([r["steps"] for r in of(solver, "standard")])
        wrong = [r for kind in kinds for r in of(solver, kind) if r["success"] and not r["solved"]]
        infeasible = sum(r["infeasible"] for r in wrong)
        rates = (solved(of(solver, kind)) for kind in kinds)
        return solver, *rates, f"{steps:.0f}", len(wrong) - infeasible, infeasible

    kinds = [kind for kind in KINDS if any(r["kind"] == kind for r in records)]
    header = "solver", *kinds, "median steps", "success at a higher f", "success while infeasible"
    return results.table(header, [row(solver) for solver in SOLVERS if of(solver, "standard")])


def misses(records, solvers):
    lines = []
    for solver in solvers:
        chosen = [r for r in records if (r["kind"], r["solver"]) == ("standard", solver)]
        names = sorted(r["problem"] + "*" * r["success"] for r in chosen if not r["solved"])
        if names:
            lines.append(f"- {solver}: {', '.join(names)}")
    return "\n".join(
        lines and ["Not solved from the standard start (* reported success):", "", *lines]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a regular expression for names")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--standard", action="store_true", help="skip the seeded variants")
    options = parser.parse_args()
    names = [name for name in cutest_problems.table() if re.search(options.filter, name, re.I)]
    if not names:
        parser.error(f"no problem in cutest.csv matches {options.filter!r}")

    jobs = [(name, options.solvers, not options.standard) for name in names]
    batches = processes.each(run_problem, jobs)
    if None in batches:
        raise SystemExit(f"{names[batches.index(None)]} did not finish.")
    records = [record for batch in batches for record in batch]
    print(summary(records), misses(records, SOLVERS), sep="\n\n")
    if not options.filter and not options.standard and options.solvers == list(SOLVERS):
        results.save("cutest", records)


if __name__ == "__main__":
    main()
