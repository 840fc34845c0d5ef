"""`ball` and `chain` at 10,000 and 100,000 variables, beside IPOPT through CasADi."""

import resource

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import objpen_jax as op
from benchmarks.problems.large import BUILDERS, OPTIMA
from benchmarks.support import processes, results
from benchmarks.support.timing import compiled, median_seconds, seconds

jax.config.update("jax_enable_x64", True)


def ours(name, size):
    f, keywords = BUILDERS[name](size, jnp.sum)
    compiling, solve = compiled(lambda x0: op.minimize(f, x0, **keywords), np.zeros(size))
    result = solve()
    return {
        "compile": compiling,
        "seconds": median_seconds([solve], 3)[0],
        "error": abs(float(result.fun) / OPTIMA[name, size] - 1) if result.success else np.nan,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def ipopt(name, size):
    f, keywords = BUILDERS[name](size, casadi.sum1)
    x = casadi.MX.sym("x", size)
    ineq, eq = keywords["ineq"](x), keywords["eq"](x) if "eq" in keywords else casadi.MX(0, 1)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol(
        name, "ipopt", {"x": x, "f": f(x), "g": casadi.vertcat(ineq, eq)}, options
    )
    lower, upper = keywords.get("bounds", (-np.inf, np.inf))
    floor = np.r_[np.full(ineq.numel(), -np.inf), np.zeros(eq.numel())]
    elapsed, value = seconds(
        lambda: float(solver(x0=0, lbx=lower, ubx=upper, lbg=floor, ubg=0)["f"])
    )
    return {"seconds": elapsed, "error": abs(value / OPTIMA[name, size] - 1)}


def both(name, size):
    return {"problem": (name, size), "ours": ours(name, size), "ipopt": ipopt(name, size)}


if __name__ == "__main__":
    results.save("large", processes.each(both, list(OPTIMA)))
