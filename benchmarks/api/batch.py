"""Throughput on 10,000 starts, beside a loop of SLSQP and CasADi's mapped SQP."""

import casadi
import jax

import objpen_jax as op
from benchmarks.problems.small import PROBLEMS
from benchmarks.support import peers, results
from benchmarks.support.timing import compiled, median_seconds, seconds

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

COUNT = 10_000
# The loop's rate does not depend on its length, and CasADi's setting is chosen on a sample.
SAMPLE = 500


def slsqp(name, starts):
    solve = peers.slsqp_in_numpy(name)
    return lambda: list(map(solve, starts))


def casadi_sqp(problem, starts, setting):
    solver, limits = peers.casadi_solver(problem, "sqpmethod", setting)
    mapped, x0 = solver.map(len(starts), "thread", 2), casadi.DM(starts.T)
    return lambda: mapped(x0=x0, **limits)["x"].full().T


def measure(name):
    problem = PROBLEMS[name]
    starts, keywords = problem.starts(COUNT), problem.keywords()

    def cost(setting):
        elapsed, points = seconds(casadi_sqp(problem, starts[:SAMPLE], setting))
        return elapsed / max(problem.reached(points), 1e-9)

    batch = compiled(lambda starts: op.minimize_batch(problem.f, starts, **keywords).x, starts)
    plain = compiled(jax.vmap(lambda x0: op.minimize(problem.f, x0, **keywords).x), starts)
    penalty = compiled(
        lambda starts: op.minimize_batch(problem.f, starts, **keywords, method="penalty").x, starts
    )
    runs = {
        "penalty": penalty[1],
        "minimize_batch": batch[1],
        "vmap": plain[1],
        "SLSQP": slsqp(name, starts[:SAMPLE]),
        "CasADi": casadi_sqp(problem, starts, min(peers.SQP_SETTINGS, key=cost)),
    }
    points = [run() for run in runs.values()]
    times = median_seconds(runs.values(), 5)
    record = {
        solver: {"seconds": elapsed / problem.reached(x), "share": problem.reached(x) / len(x)}
        for solver, elapsed, x in zip(runs, times, points, strict=True)
    }
    return {**record, "compile": [batch[0], plain[0]]}


if __name__ == "__main__":
    results.save("batch", {name: measure(name) for name in PROBLEMS})
