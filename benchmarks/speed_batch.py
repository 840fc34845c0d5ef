"""Throughput on 10,000 starts, beside a loop of SLSQP and CasADi's mapped SQP."""

import casadi
import jax
import numpy as np
import results
import scipy.optimize
from small_problems import PROBLEMS, numpy_functions
from timing import compiled, median_seconds, seconds

import objpen_jax as op

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

COUNT = 10_000
# The loop's rate does not depend on its length, and CasADi's setting is chosen on a sample.
SAMPLE = 500
CASADI_SETTINGS = [
    {},
    {"convexify_strategy": "regularize"},
    {"convexify_strategy": "eigen-clip"},
    {"convexify_strategy": "eigen-reflect"},
    {"hessian_approximation": "limited-memory"},
]


def slsqp(name, starts):
    problem, (value, gradient, constraints) = PROBLEMS[name], numpy_functions(name)
    options = {"jac": gradient, "constraints": constraints, "method": "SLSQP", "tol": 1e-9}
    bounds = problem.bounds and scipy.optimize.Bounds(*problem.bounds)
    return lambda: [scipy.optimize.minimize(value, x, bounds=bounds, **options).x for x in starts]


def casadi_sqp(problem, starts, setting):
    x = casadi.SX.sym("x", problem.start.size)
    ineq, eq = problem.ineq(x), problem.eq(x)
    quiet = {"print_header": False, "error_on_fail": False}
    options = {
        **quiet,
        **setting,
        "qpsol": "qrqp",
        "qpsol_options": {**quiet, "print_iter": False, "print_info": False},
        "print_iteration": False,
        "print_status": False,
        "print_time": False,
    }
    nlp = {"x": x, "f": problem.f(x), "g": casadi.vertcat(*ineq, *eq)}
    solver = casadi.nlpsol("sqp", "sqpmethod", nlp, options).map(len(starts), "thread", 2)
    lower, upper = problem.bounds or (-np.inf, np.inf)
    floor, x0 = np.r_[np.full(len(ineq), -np.inf), np.zeros(len(eq))], casadi.DM(starts.T)
    return lambda: solver(x0=x0, lbx=lower, ubx=upper, lbg=floor, ubg=0)["x"].full().T


def measure(name):
    problem = PROBLEMS[name]
    starts, keywords = problem.starts(COUNT), problem.keywords()

    def cost(setting):
        elapsed, points = seconds(casadi_sqp(problem, starts[:SAMPLE], setting))
        return elapsed / max(problem.reached(points), 1e-9)

    batch = compiled(lambda starts: op.minimize_batch(problem.f, starts, **keywords).x, starts)
    plain = compiled(jax.vmap(lambda x0: op.minimize(problem.f, x0, **keywords).x), starts)
    runs = {
        "minimize_batch": batch[1],
        "vmap": plain[1],
        "SLSQP": slsqp(name, starts[:SAMPLE]),
        "CasADi": casadi_sqp(problem, starts, min(CASADI_SETTINGS, key=cost)),
    }
    points = [run() for run in runs.values()]
    times = median_seconds(runs.values(), 9)
    record = {
        solver: {"seconds": elapsed / problem.reached(x), "share": problem.reached(x) / len(x)}
        for solver, elapsed, x in zip(runs, times, points, strict=True)
    }
    return {**record, "compile": [batch[0], plain[0]]}


if __name__ == "__main__":
    results.save("batch", {name: measure(name) for name in PROBLEMS})
