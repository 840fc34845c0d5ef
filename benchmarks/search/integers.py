"""`op.minimize_integer` beside CasADi's Bonmin and SCIP, warm, on one core."""

import os
import time
import types

import jax
import jax.numpy as jnp
import numpy as np

import objpen_jax as op
from benchmarks.problems.integers import LARGE, MODELS, thermostat
from benchmarks.support import processes, results
from benchmarks.support.timing import compiled, median_seconds, seconds

jax.config.update("jax_enable_x64", True)

GAP, MOST_SECONDS, MEMBERS = 1e-4, 20.0, 1000
ALGORITHMS = "B-BB", "B-OA", "B-QG", "B-Hyb"


def module(library):
    """With the library's scalar functions applied to arrays of its expressions."""
    return types.SimpleNamespace(
        **{name: np.frompyfunc(getattr(library, name), 1, 1) for name in ("exp", "log")}
    )


def rows(function, x):
    return [entry for part in function(x) for entry in np.ravel(np.array([part], object))]


def ours(name):
    """Each solver gives its seconds and its value, which is NaN unless it has closed the gap."""
    model = (MODELS | LARGE)[name](jnp)
    limit = {"time_limit": MOST_SECONDS} if name in LARGE else {}
    _, run = compiled(
        lambda x: op.minimize_integer(model.f, x, **model.keywords(), **limit), model.start
    )
    took, result = seconds(run)
    took = took if limit else median_seconds([run], 5)[0]
    return took, float(result.fun) if result.success else np.nan, int(result.nodes)


def bonmin(name, algorithm):
    import casadi as ca

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Its log cannot be turned off altogether.
    model = (MODELS | LARGE)[name](module(ca))
    symbols = ca.SX.sym("x", model.start.size)
    x = np.array(ca.vertsplit(symbols) + [None], object)[:-1]
    ineq, eq = rows(model.ineq, x), rows(model.eq, x)
    own = {"algorithm": algorithm, "allowable_fraction_gap": GAP, "time_limit": MOST_SECONDS}
    own |= {"bb_log_level": 0, "nlp_log_level": 0, "print_level": 0, "sb": "yes"}
    options = {"discrete": model.is_whole.tolist(), "print_time": False, "bonmin": own}
    problem = {"x": symbols, "f": model.f(x), "g": ca.vertcat(*ineq, *eq)}
    solver, least = ca.nlpsol("peer", "bonmin", problem, options), [-np.inf] * len(ineq)
    limits = {"lbx": model.lower, "ubx": model.upper, "lbg": least + [0] * len(eq), "ubg": 0}
    took, found = seconds(lambda: solver(x0=model.start, **limits))
    return took, float(found["f"]) if solver.stats()["success"] and took < MOST_SECONDS else np.nan


def scip(name):
    import pyscipopt

    model, solver = (MODELS | LARGE)[name](module(pyscipopt)), pyscipopt.Model()
    kinds = zip(model.is_whole, model.lower, model.upper, strict=True)
    x = np.empty(model.start.size, object)
    for at, (is_whole, lower, upper) in enumerate(kinds):
        x[at] = solver.addVar(vtype="I" if is_whole else "C", lb=lower, ub=upper)
    value = solver.addVar(lb=None)
    for row in [model.f(x) - value, *rows(model.ineq, x)]:
        solver.addCons(row <= 0)
    for row in rows(model.eq, x):
        solver.addCons(row == 0)
    solver.setObjective(value)
    solver.setParams({"limits/gap": GAP, "limits/time": MOST_SECONDS, "display/verblevel": 0})
    began = time.perf_counter()
    solver.optimize()
    is_solved = solver.getStatus() in ("optimal", "gaplimit")
    return time.perf_counter() - began, solver.getObjVal() if is_solved else np.nan


def thermostats():
    def solve(first):
        model = thermostat(jnp, first)
        return op.minimize_integer(model.f, model.start, **model.keywords()).success

    took, solved = seconds(compiled(jax.vmap(solve), np.linspace(16, 22, MEMBERS))[1])
    return took, int(solved.sum())


def measure():
    names = [*MODELS, *LARGE]
    jobs = [(name,) for name in names]
    found = processes.each(bonmin, [(name, each) for name in names for each in ALGORITHMS])
    others = zip(names, processes.each(ours, jobs), processes.each(scip, jobs), strict=True)
    records = {
        name: {
            "ours": own,
            "SCIP": theirs,
            "Bonmin": dict(zip(ALGORITHMS, found[4 * at :], strict=False)),
        }
        for at, (name, own, theirs) in enumerate(others)
    }
    return {"models": records, "thermostats": processes.each(thermostats, [()])[0]}


def summary(record):
    lines, gains = [], []
    for name, runs in record["models"].items():
        every = [runs["ours"], runs["SCIP"], *filter(None, runs["Bonmin"].values())]
        least = np.nanmin([run[1] for run in every])

        def took(run, least=least):
            return run[0] if run and run[1] <= least + 3 * GAP * abs(least) else np.inf

        best = min(ALGORITHMS, key=lambda each, runs=runs: took(runs["Bonmin"][each]))
        times = np.array([took(runs["ours"]), took(runs["Bonmin"][best]), took(runs["SCIP"])])
        cells = [f"{1e3 * each:,.1f}" if each < np.inf else "not solved" for each in times]
        cells[1] += f" ({best})" * bool(times[1] < np.inf)
        lines.append((name, f"{runs['ours'][2]:,}", *cells))
        gains += [np.minimum(times[1:], MOST_SECONDS) / times[0]] * (name in MODELS)
    took, solved = record["thermostats"]
    text = (
        "Without the last row, our gain in the geometric mean is {:.1f} on Bonmin and {:.1f} on "
        "SCIP. ".format(*np.exp(np.log(gains).mean(0)))
        + f"Under `vmap`, {MEMBERS:,} thermostats take {took:.1f} s, and {solved:,} are solved."
    )
    header = "model", "our nodes", "ours, ms", "Bonmin, ms", "SCIP, ms"
    return {"integers": f"{results.table(header, lines)}\n\n{text}"}


if __name__ == "__main__":
    measured = measure()
    results.save("integers", measured)
    print(summary(measured)["integers"])
