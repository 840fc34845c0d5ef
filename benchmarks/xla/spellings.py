"""One model in the ways that people spell it, as ratios to its quickest spelling."""

import argparse
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import objpen_jax as op
from benchmarks.support import processes, results

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", "The solver has now been built")

MASS, ORDER = np.array([[1.2, 0.1], [0.1, 0.9]]), np.array([1, 0])
MEMBERS, ROUNDS = 64, 7
STAGES = {"dense": 4, "sparse": 25}
ACCELERATIONS = {
    "product": lambda force: force @ np.linalg.inv(MASS).T,
    "einsum": lambda force: jnp.einsum("ij,kj->ki", np.linalg.inv(MASS), force),
    "index array": lambda force: force[:, ORDER] @ np.linalg.inv(MASS).T[ORDER],
    "solve": lambda force: jnp.linalg.solve(MASS, force.T).T,
    "inv": lambda force: force @ jnp.linalg.inv(MASS).T,
    "cholesky": lambda force: (
        jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(MASS), True), force.T).T
    ),
}
JOINS = {
    "concatenate": lambda s, start, later: s - jnp.concatenate([start[None], later]),
    "set": lambda s, start, later: s - jnp.zeros_like(s).at[0].set(start).at[1:].set(later),
    "add": lambda s, start, later: s.at[0].add(-start).at[1:].add(-later),
    "roll": lambda s, start, later: s - jnp.roll(jnp.concatenate([later, start[None]]), 1, 0),
}
MAPS = {
    "vmap": lambda step: jax.vmap(step),
    "scan": lambda step: lambda *a: lax.map(lambda b: step(*b), a),
}
SPELLINGS = [*ACCELERATIONS, *list(JOINS)[1:], *MAPS]
INTERFACES = {"single": lambda solve: lambda starts: solve(starts[0]), "vmap": jax.vmap}
INTERFACES["grad"] = lambda solve: jax.vmap(jax.grad(solve))


def least_cost(stages, spelling, start):
    """A damped pendulum is brought to rest."""
    accelerate = ACCELERATIONS.get(spelling, ACCELERATIONS["product"])

    def following(s, u):
        force = jnp.stack([s[:, 1], u - jnp.sin(s[:, 0]) - 0.1 * s[:, 1]], 1)
        return s + 0.2 * accelerate(force)

    def gaps(z):
        step = following
        if spelling in MAPS:
            step = MAPS[spelling](lambda s, u: following(s[None], u[None])[0])
        return JOINS.get(spelling, JOINS["concatenate"])(z["s"], start, step(z["s"][:-1], z["u"]))

    result = op.minimize(
        lambda z: jnp.sum(z["s"] ** 2) + 0.1 * jnp.sum(z["u"] ** 2),
        {"s": jnp.zeros((stages + 1, 2)), "u": jnp.zeros(stages)},
        eq=gaps,
        bounds=({"s": None, "u": -0.5}, {"s": None, "u": 0.5}),
    )
    return jnp.where(result.success, result.fun, jnp.nan)


def measure(model, interface):
    starts, through = np.random.default_rng(0).uniform(-1, 1, (MEMBERS, 2)), INTERFACES[interface]
    runs = {
        name: jax.jit(through(functools.partial(least_cost, STAGES[model], name)))
        for name in SPELLINGS
    }
    answers, times = [run(starts) for run in runs.values()], dict.fromkeys(runs, np.inf)
    np.testing.assert_allclose(answers, [answers[0]] * len(runs), 1e-5, 1e-7, equal_nan=False)
    for name in SPELLINGS * ROUNDS:
        began = time.process_time()
        jax.block_until_ready(runs[name](starts))
        times[name] = min(times[name], time.process_time() - began)
    return {"model": model, "interface": interface, "seconds": times}


def summary(records):
    def row(record):
        least = min(record["seconds"].values())
        ratios = (f"{each / least:.1f}" for each in record["seconds"].values())
        return f"{record['model']}, {record['interface']}", f"{1e3 * least:.2f}", *ratios

    return results.table(("model", "quickest, ms", *SPELLINGS), map(row, records))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--interfaces", nargs="+", choices=INTERFACES, default=list(INTERFACES))
    jobs = [(model, each) for each in parser.parse_args().interfaces for model in STAGES]
    records = processes.each(measure, jobs)
    print(summary(records))
    results.save("spellings", records)


if __name__ == "__main__":
    main()
