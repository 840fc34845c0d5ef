"""How far to trust a success in float32, on NIST's regression problems from many starts.

Their valleys are narrow, and some parameters end many orders of magnitude from their starts.
"""

import collections
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import objpen_jax as op
from benchmarks.problems import nist
from benchmarks.support import processes, results
from benchmarks.support.timing import QUICK_COMPILE

jax.config.update("jax_enable_x64", True)

STARTS, SPREAD = 40, 0.2
# A sum of squares counts as least if MINPACK lowers it by less than this share, plus this much.
SHARE, FLOOR = 0.05, 1e-6


def summed(**options):
    return lambda residuals, x: op.minimize(lambda p: jnp.sum(residuals(p) ** 2), x, **options)


SOLVERS = {
    "`op.minimize`": summed(),
    "`op.minimize`, penalty": summed(method="penalty"),
    "`op.minimize`, `lift=False`": summed(lift=False),
    "`op.least_squares`": op.least_squares,
}


def in_float32(name, solver, starts):
    # sif2jax asks for float64 arrays, and JAX warns as it narrows them.
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        residuals, _ = nist.load(name)
        solve = jax.vmap(lambda x: SOLVERS[solver](residuals, x))
        return jax.jit(solve, compiler_options=QUICK_COMPILE)(np.float32(starts))


def starts_of(name, count):
    given = nist.load(name)[1]
    noise = np.random.default_rng(0).normal(size=(count, *np.shape(given)))
    return np.concatenate(given * np.exp(SPREAD * noise))


def judge(name):
    """A function of the parameters that says whether they are at a minimum."""
    residuals, _ = nist.load(name)
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    @functools.cache
    def is_least(*parameters):
        x = np.array(parameters, float)
        least = 2 * scipy.optimize.least_squares(values, x, jacobian, method="lm").cost
        return np.sum(values(x) ** 2) <= (1 + SHARE) * least + FLOOR

    return is_least


def run_problem(name):
    starts, is_least = starts_of(name, STARTS), judge(name)

    def verdict(x, success):
        return "failure" if not success else "right" if is_least(*x) else "short"

    found = {solver: in_float32(name, solver, starts) for solver in SOLVERS}
    return {
        solver: collections.Counter(map(verdict, np.float64(fits.x), fits.success))
        for solver, fits in found.items()
    }


def summary(records):
    def row(solver):
        counts = {name: collections.Counter(each[solver]) for name, each in records.items()}
        whole = sum(counts.values(), collections.Counter())
        short = ", ".join(
            f"{name} {each['short']}" for name, each in counts.items() if each["short"]
        )
        return solver, f"{whole['right']:,} of {whole.total():,}", whole["failure"], short or 0

    header = "solver", "success at a minimum", "failure", "success short of one"
    return results.table(header, map(row, SOLVERS))


if __name__ == "__main__":
    found = processes.each(run_problem, [(name,) for name in nist.NAMES])
    records = dict(zip(nist.NAMES, found, strict=True))
    print(summary(records))
    results.save("valleys", records)
