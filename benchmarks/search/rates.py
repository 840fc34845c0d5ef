"""How often `op.minimize_global` finds the best known value, beside `op.multistart` at equal time.

With `--evolution`, it is compared with SciPy's and pymoo's differential evolution.
"""

import argparse
import re
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

import objpen_jax as op
from benchmarks.problems import multimodal
from benchmarks.problems.cutest import table
from benchmarks.support import processes, results
from benchmarks.support.timing import seconds

jax.config.update("jax_enable_x64", True)

BEST = {
    name: float(row["best_value"]) for name, row in (table("cec2006") | table("multimodal")).items()
}
PEER_SECONDS, OUR_SHARE = 60, 1 / 30
# Allowed for each key. The slowest search takes about a minute, and multistart as long again.
KEY_SECONDS = 120
# The peers cannot hold an equality exactly. This is CEC 2006's allowance.
SLACK = 1e-4


def search(given, seed, **options):
    result = op.minimize_global(**given, key=jax.random.key(seed), **options)
    return float(result.fun) if result.success else np.inf


def rates(name, keys):
    given = multimodal.keywords(name)
    first_call, _ = seconds(lambda: search(given, 0, effort=1e-9))
    times, values = zip(*(seconds(lambda k=k: search(given, k)) for k in range(keys)), strict=True)
    local = {key: value for key, value in given.items() if key != "x0"}
    starts = jax.jit(lambda key: op.multistart(**local, starts=32, key=key).best)
    jax.block_until_ready(starts(jax.random.key(0)))

    def multistart(seed):
        best, key, deadline = np.inf, jax.random.key(seed), time.perf_counter() + np.median(times)
        while time.perf_counter() < deadline:
            key, own = jax.random.split(key)
            found = starts(own)
            best = min(best, float(found.fun) if found.success else np.inf)
        return best

    # Multistart varies little, so three of its runs serve.
    record = {"values": values, "multistart": [multistart(seed) for seed in range(min(keys, 3))]}
    return record | {
        "name": name,
        "best": BEST[name],
        "seconds": np.median(times),
        "first_call": first_call,
    }


def evolution(name, keys, peer_keys):
    given = multimodal.keywords(name)
    lower, upper = given["bounds"]

    @jax.jit
    @jax.vmap
    def values(x):
        ineq, eq = (
            jnp.concatenate(
                [x[:0], *map(jnp.ravel, jax.tree.leaves(given.get(kind, lambda x: ())(x)))]
            )
            for kind in ("ineq", "eq")
        )
        return given["f"](x), jnp.concatenate([ineq, jnp.abs(eq) - SLACK])

    def judged(x):
        value, rows = (np.asarray(part)[0] for part in values(np.reshape(x, (1, -1))))
        return float(value) if rows.max() <= 1e-6 else np.inf

    def padded(x, part):
        """SciPy passes a varying number of members, and each size would compile anew."""
        x = np.reshape(x, (lower.size, -1)).T
        filled = np.resize(x, (1 << len(x).bit_length(), lower.size))
        return np.asarray(values(filled)[part])[: len(x)].T

    def by_scipy(seed):
        deadline = time.perf_counter() + PEER_SECONDS
        found = scipy.optimize.differential_evolution(
            lambda x: padded(x, 0),
            scipy.optimize.Bounds(lower, upper),
            constraints=scipy.optimize.NonlinearConstraint(lambda x: padded(x, 1), -np.inf, 0),
            callback=lambda intermediate_result: time.perf_counter() > deadline,
            vectorized=True,
            updating="deferred",
            polish=False,
            maxiter=10**9,
            tol=0,
            rng=seed,
        )
        return judged(found.x)

    class Wrapped(Problem):
        def _evaluate(self, x, out, **_):
            out["F"], out["G"] = padded(x.T, 0), padded(x.T, 1).T

    def by_pymoo(algorithm, seed):
        problem = Wrapped(lower.size, 1, padded(lower, 1).size, xl=lower, xu=upper)
        found = minimize(problem, algorithm(), ("time", PEER_SECONDS), seed=seed)
        return np.inf if found.X is None else judged(found.X)

    search(given, 0, effort=1e-9)
    solvers = {
        "ours": lambda seed: search(given, seed, time_limit=OUR_SHARE * PEER_SECONDS),
        "SciPy": by_scipy,
        "pymoo DE": lambda seed: by_pymoo(DE, seed),
        "pymoo GA": lambda seed: by_pymoo(GA, seed),
    }
    medians = {
        solver: np.median([run(seed) for seed in range(keys if solver == "ours" else peer_keys)])
        for solver, run in solvers.items()
    }
    return {"name": name, "best": BEST[name], "keys": (keys, peer_keys), "medians": medians}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a regular expression for names")
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--evolution", action="store_true")
    parser.add_argument("--peer-keys", type=int, default=1, help="each takes half an hour of CPU")
    options = parser.parse_args()
    names = [
        name
        for name in (table("multimodal") if options.evolution else BEST)
        if re.search(options.filter, name)
    ]
    work = evolution if options.evolution else rates
    counts = (options.keys, options.peer_keys) if options.evolution else (options.keys,)
    processes.MOST_SECONDS = 600 + (
        4 * PEER_SECONDS * options.peer_keys if options.evolution else KEY_SECONDS * options.keys
    )
    records = processes.each(work, [(name, *counts) for name in names])
    print(*records, sep="\n")
    results.save("evolution" if options.evolution else "search", records)
