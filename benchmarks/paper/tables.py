"""The paper's Tables 1 to 6, rerun beside the penalty method and two classical penalties."""

import functools

import jax
import numpy as np
import scipy.optimize

import objpen_jax as op
from benchmarks.support import results

jax.config.update("jax_enable_x64", True)

LOW, HIGH = (-10, -10, -10, -10), (10, 10, 10, 10)
SPLIT, REVERSED = (10, 10, -10, -10), (-10, -10, 10, 10)
# Table, example, algorithm, and each row's start with its published f. Table 2 lists one
# start twice. Table 4's first f is printed as 2.28812e-08, but its x gives 2.8812e-08.
TABLES = [
    (1, 11, 7, [(x, -44.2338) for x in (LOW, SPLIT, REVERSED, HIGH, (5,) * 4, (20,) * 4)]),
    (2, 11, 9, [(x, -44.2338) for x in (LOW, SPLIT, REVERSED, LOW)]),
    (3, 11, 10, [(x, -44.2338) for x in (SPLIT, REVERSED)]),
    (4, 12, 7, [((1, 1), 2.8812e-08), ((0, 0), 2.6699e-07)]),
    (5, 12, 9, [((1, 1), 6.646e-08), ((0, 0), 3.3333e-07)]),
    (6, 12, 10, [((1, 1), 1.333e-06), ((0, 0), 1.3326e-06)]),
]
EXAMPLES = {11: op.paper.example11, 12: op.paper.example12}


def shown(result):
    return f"{result.fun:.8g}" + (
        "" if result.success else f" ({op.Status(int(result.status)).name})"
    )


def rerun_row(example, algorithm, start, published):
    options = {"eps": example.eps, "eta": example.eta} if algorithm == 7 else {}
    solve = getattr(op.paper, f"algorithm{algorithm}")
    rerun = solve(example.f, example.g, start, a=example.a, b=example.b, history=True, **options)
    targets = len(np.unique(rerun.history.M[: rerun.levels]))
    ours = op.minimize(example.f, start, ineq=example.g, method="penalty")
    return published, shown(rerun), targets, int(rerun.steps), shown(ours), int(ours.steps)


def published_rows():
    """A line for each table, with the distinct values of its rows."""
    for table, number, algorithm, rows in TABLES:
        found = [rerun_row(EXAMPLES[number], algorithm, *row) for row in rows]
        columns = (dict.fromkeys(map(str, column)) for column in zip(*found, strict=True))
        yield table, algorithm, *map(", ".join, columns)


def rising_penalty(penalty, example, start):
    """Minimise by BFGS, as the paper does, with ρ = 1, 10, ... until x is feasible to 1e-6."""
    x, steps = np.array(start), 0
    for rho in 10.0 ** np.arange(9):
        found = scipy.optimize.minimize(penalty, x, args=(rho,), jac=True, method="BFGS")
        x, steps = found.x, steps + found.nit
        if example.g(x).max() <= 1e-6:
            break
    return abs(example.f(x) - example.fun), max(example.g(x).max(), 0), rho, steps


def baseline_rows():
    for number, example in EXAMPLES.items():
        lower_order = functools.partial(op.penalties.lower_order(example.f, example.g), k=0.5)
        for name, penalty in {
            "(1)": op.penalties.l1(example.f, example.g),
            "(2), k = 1/2": lower_order,
        }.items():
            compiled = jax.jit(jax.value_and_grad(penalty))
            runs = np.array([rising_penalty(compiled, example, start) for start in example.starts])
            errors = f"{runs[:, 0].min():.0e} to {runs[:, 0].max():.0e}"
            yield (
                number,
                name,
                errors,
                f"{runs[:, 1].max():.0e}",
                f"{runs[:, 2].max():g}",
                f"{np.median(runs[:, 3]):.0f}",
            )


if __name__ == "__main__":
    header = (
        "table",
        "algorithm",
        "published f",
        "rerun f",
        "values of M",
        "steps",
        '`method="penalty"` f',
        "steps",
    )
    baseline = (
        "example",
        "penalty",
        "error in f",
        "worst violation",
        "largest ρ",
        "median BFGS steps",
    )
    tables = {
        "tables": results.table(header, published_rows()),
        "baselines": results.table(baseline, baseline_rows()),
    }
    print(*tables.values(), sep="\n\n")
    results.save("paper", tables)
