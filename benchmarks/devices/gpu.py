"""Right answers on a GPU, and its times beside the same machine's CPU. Run it as `make gpu`.

With `--cpu` the CPU stands in for the GPU, at small sizes, so that this can be tested anywhere.
Each job has a process of its own, since compiling takes most of the time and uses one core.
"""

import argparse
import multiprocessing
import os
import re
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import objpen_jax as op
from benchmarks.problems.small import PROBLEMS
from benchmarks.support import results
from benchmarks.support.timing import seconds
from examples import car, heat

# What is not done by then is reported as missing.
MOST_SECONDS = 570
# A CPU's rate does not change beyond a batch of about this many seconds.
MOST_CPU_MEMBERS = {"small problems": 10**5, "cars": 1024}
INNERS = op.Newton(), op.SparseNewton(), op.NewtonCG(), op.LBFGS()


def projection(method="primal-dual", inner=None, target=(3.0, 4, 1, -2)):
    return op.minimize(
        lambda x: jnp.sum((x - jnp.asarray(target)) ** 2),
        jnp.full(4, 0.5),
        ineq=lambda x: jnp.sum(x[:2] ** 2) - 1,
        eq=lambda x: x[2] - 2,
        bounds=(0, 9),
        method=method,
        inner=inner,
    )


def solved(result):
    return jnp.where(result.success, result.x, jnp.nan)


def kinked():
    cost = lambda x: jnp.sum((x - jnp.array([3, 0.5])) ** 2) / 2 + jnp.abs(x).sum()  # noqa: E731
    return solved(op.minimize(cost, jnp.ones(2))), [2, 0]


def fit():
    times = jnp.linspace(0, 4, 20)
    data = 3 * jnp.exp(-1.3 * times)
    result = op.least_squares(lambda p: p[0] * jnp.exp(-p[1] * times) - data, [1, 1])
    return solved(result), [3, 1.3]


def derivative():
    slope = jax.grad(lambda target: projection(target=target).x[0])
    return jax.jit(slope)(jnp.array([3.0, 4, 1, -2])), [0.128, -0.096, 0, 0]


def ripples(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))


def search():
    return solved(op.minimize_global(ripples, jnp.full(3, 3.0), bounds=(-5, 5))), [0, 0, 0]


def training():
    """Its answer is only as good as the batches' noise allows, so it is given in tenths."""
    loss = op.constrained_loss(
        lambda w, x: jnp.mean((x @ w - x.sum(1)) ** 2), ineq=lambda w, x: w @ w - 1
    )
    adam, batches = (
        optax.adam(optax.cosine_decay_schedule(0.02, 2000)),
        jax.random.normal(jax.random.key(0), (2000, 64, 4)),
    )

    def step(carry, batch):
        slopes, state = jax.grad(loss, has_aux=True)(carry[0], carry[2], batch)
        updates, moments = adam.update(slopes, carry[1])
        return (carry[0] + updates, moments, state), None

    w = jnp.zeros(4)
    (w, *_), _ = jax.lax.scan(step, (w, adam.init(w), loss.init(w, batches[0])), batches)
    return jnp.round(10 * w), [5] * 4


CHECKS = {
    **{
        f"{method}, {inner}": lambda how=(method, inner): (
            solved(projection(*how)),
            [0.6, 0.8, 2, 0],
        )
        for method in ("primal-dual", "penalty")
        for inner in INNERS
    },
    **{check.__name__: check for check in (kinked, fit, derivative, search, training)},
}


def small_problems(count):
    problem = PROBLEMS["HS71"]
    solve = lambda starts: op.minimize_batch(problem.f, starts, **problem.keywords()).success  # noqa: E731
    return solve, problem.starts(count)


def cars(count):
    starts = car.START + np.random.default_rng(0).normal(size=(count, 4)) * [0, 0.1, 0.02, 0.2]
    return jax.vmap(lambda start: op.minimize(**car.problem(20, start)).success), starts


def layer(count):
    random = np.random.default_rng(0)
    root, rows = random.normal(size=(2, 16, 16))

    def loss(cost):
        f = lambda x: jnp.sum((root @ x) ** 2) + x @ x + cost @ x  # noqa: E731
        return op.minimize(f, np.zeros(16), ineq=lambda x: rows @ x - 1).x.sum()

    finite = lambda cost: jnp.isfinite(jax.grad(loss)(cost)).all()  # noqa: E731
    return jax.vmap(finite), 10 * random.normal(size=(count, 16))


def mesh(side):
    given = heat.problem(side)
    return lambda x0: op.minimize(**given | {"x0": x0}).success, given["x0"]


def global_search(size):
    return lambda x0: op.minimize_global(ripples, x0, bounds=(-5, 5)).success, np.full(size, 3.0)


# Each makes a function that says which members succeeded, and its input. `--cpu` takes the first
# size, and a GPU the others.
TIMINGS = {
    "small problems": (small_problems, [8, 10**3, 10**4, 10**5, 10**6]),
    "cars": (cars, [2, 256, 2048, 16_384]),
    "QP layers with gradients": (layer, [4, 4096]),
    "heat mesh, by its side": (mesh, [4, 30, 100]),
    "global search, by its variables": (global_search, [2, 20]),
}


def check(platform, name, bits):
    jax.config.update("jax_platforms", platform)
    jax.config.update("jax_enable_x64", bits == 64)
    found, expected = CHECKS[name]()
    return bool(np.allclose(found, expected, rtol=0, atol=1e-6 if bits == 64 else 2e-3))


def timing(platform, name, size):
    """Warm seconds in float64, and the share that succeeded."""
    jax.config.update("jax_platforms", platform)
    jax.config.update("jax_enable_x64", True)
    members = min(size, MOST_CPU_MEMBERS.get(name, size)) if platform == "cpu" else size
    function, given = TIMINGS[name][0](members)
    run, given = jax.jit(function), jax.device_put(given)
    success = run(given)
    return seconds(lambda: run(given))[0] * size / members, float(np.mean(success))


def device_kind(platform):
    jax.config.update("jax_platforms", platform)
    try:
        return jax.devices()[0].device_kind
    except (RuntimeError, AssertionError):
        return None


def each(function, jobs, workers, deadline):
    """The answer of each job, or None if it failed or the time ran out."""

    def answer(running, job):
        try:
            return running.get(max(deadline - time.monotonic(), 0))
        except Exception as error:
            print(*job, f"gave no answer: {error!r}", file=sys.stderr)
            return None

    with multiprocessing.get_context("spawn").Pool(workers, maxtasksperchild=1) as pool:
        return list(map(answer, [pool.apply_async(function, job) for job in jobs], jobs))


def summary(record):
    def cell(found):
        return "no answer" if found is None else f"{found[0]:.3g} ({found[1]:.0%})"

    rows = [
        (name, f"{size:,}", cell(own), cell(cpu), f"{cpu[0] / own[0]:.1f}" if own and cpu else "")
        for name, size, own, cpu in record["timings"]
    ]
    header = "work", "size", f"{record['device']}, s (solved)", "CPU, s (solved)", "gain"
    return results.table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filter", nargs="?", default="", help="a regular expression for names")
    parser.add_argument("--cpu", action="store_true")
    options, deadline = parser.parse_args(), time.monotonic() + MOST_SECONDS
    platform, cores = "cpu" if options.cpu else "cuda", os.cpu_count()
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The processes share the card.
    (device,) = each(device_kind, [(platform,)], 1, deadline)
    if device is None:
        sys.exit("JAX finds no GPU here, so nothing was run. Add --cpu to try this on the CPU.")

    checks = [(name, bits) for name in CHECKS for bits in (64, 32)]
    checks = [job for job in checks if re.search(options.filter, f"{job[0]} {job[1]}")]
    right = each(check, [(platform, *job) for job in checks], cores, deadline)
    for (name, bits), passed in zip(checks, right, strict=True):
        print("right" if passed else "WRONG", name, f"float{bits}", flush=True)

    jobs = [
        (name, size)
        for name, (_, sizes) in TIMINGS.items()
        for size in (sizes[:1] if options.cpu else sizes[1:])
        if re.search(options.filter, name)
    ]
    on_cpu = each(timing, [("cpu", *job) for job in jobs], max(cores // 2, 1), deadline)
    # One at a time, or they would share the card while they are timed.
    own = on_cpu if options.cpu else each(timing, [(platform, *job) for job in jobs], 1, deadline)
    timings = [(*job, *times) for job, *times in zip(jobs, own, on_cpu, strict=True)]
    record = {"device": device, "timings": timings}
    print(summary(record))
    if not options.cpu and not options.filter:
        results.save("gpu", record)
    sys.exit(not (all(right) and all(own)))


if __name__ == "__main__":
    main()
