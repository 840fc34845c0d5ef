"""`op.least_squares` beside SciPy's: NIST's problems, a batch of fits, and an ODE's first call."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import objpen_jax as op
from benchmarks.problems import nist, reaction
from benchmarks.support import processes, results
from benchmarks.support.timing import QUICK_COMPILE, compiled, median_seconds

jax.config.update("jax_enable_x64", True)

COUNT, SAMPLE, DIGITS, REPEATS = 10_000, 300, 6, 3
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 5000}


def accuracy(names):
    """sif2jax lacks most certified values, so the reference is the lowest of SciPy's fits."""
    counts = dict.fromkeys(["runs", "ours", "ours, with success", "trf", "lm"], 0)
    for residuals, starts in map(nist.load, names):
        ours = jax.jit(
            lambda x, r=residuals: op.least_squares(r, x), compiler_options=QUICK_COMPILE
        )
        values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
        with warnings.catch_warnings(action="ignore"):
            theirs = [
                (method, scipy.optimize.least_squares(values, x, jacobian, method=method, **TIGHT))
                for x in starts
                for method in ("trf", "lm")
            ]
        best = min((fit for _, fit in theirs), key=lambda fit: fit.cost).x
        fits = list(map(ours, starts))
        runs = [*theirs, *(("ours", fit) for fit in fits)]
        for solver, fit in runs + [("ours, with success", fit) for fit in fits if fit.success]:
            counts[solver] += bool(np.allclose(fit.x, best, 10.0**-DIGITS, 0))
        counts["runs"] += len(starts)
    return counts


def batch():
    times, random = np.linspace(0, 4, 40), np.random.default_rng(0)
    truth = random.uniform([2, 0.5, 0], [4, 2, 1], (COUNT, 3))

    def curve(p, numpy):
        return p[0] * numpy.exp(-p[1] * times) + p[2]

    def slopes(p):
        decay = np.exp(-p[1] * times)
        return np.stack([decay, -p[0] * times * decay, np.ones_like(times)], axis=1)

    data = np.array([curve(p, np) for p in truth]) + 0.05 * random.normal(size=(COUNT, times.size))
    fit = jax.vmap(lambda y: op.least_squares(lambda p: curve(p, jnp) - y, np.ones(3)).x)
    _, ours = compiled(fit, data)

    def peer():
        return [
            scipy.optimize.least_squares(
                lambda p, y=y: curve(p, np) - y, np.ones(3), slopes, method="lm"
            ).x
            for y in data[:SAMPLE]
        ]

    np.testing.assert_allclose(ours()[:SAMPLE], peer(), 1e-3, 1e-4)
    return (np.array(median_seconds([ours, peer], 5)) / [COUNT, SAMPLE]).tolist()


def first_call(kind):
    def solve(x0):
        if kind == "minimize":
            squares = lambda p: jnp.sum(reaction.residuals(p) ** 2) / 2  # noqa: E731
            return op.minimize(squares, x0, bounds=reaction.BOUNDS).x, None
        fit = op.least_squares(reaction.residuals, x0, bounds=reaction.BOUNDS)
        return fit.x, fit.covariance if kind == "covariance" else None

    elapsed, run = compiled(solve, reaction.START)
    np.testing.assert_allclose(run()[0], reaction.ANSWER, 1e-4)
    return elapsed


def measure(name, *inputs):
    return globals()[name](*inputs)


if __name__ == "__main__":
    halves = [("accuracy", nist.NAMES[start::2]) for start in (0, 1)]
    firsts = [("first_call", kind) for kind in ("fit", "covariance", "minimize")] * REPEATS
    found = processes.each(measure, [*halves, ("batch",), *firsts])
    counts = {key: found[0][key] + found[1][key] for key in found[0]}
    first_calls = np.median(np.reshape(found[3:], (REPEATS, -1)), axis=0).tolist()
    record = {"nist": counts, "batch": found[2], "first_call": first_calls}
    print(record)
    results.save("fits", record)
