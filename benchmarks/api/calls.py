"""The cost of single calls: first, repeated from Python, differentiated and warm-started."""

import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import objpen_jax as op
from benchmarks.problems.small import PROBLEMS
from benchmarks.support import peers, processes, results
from benchmarks.support.timing import compiled, median_seconds, seconds
from examples import car

jax.config.update("jax_enable_x64", True)


def first_call(name, cache):
    """Seconds of tracing, lowering and compiling under `jit`, with JAX's persistent cache on."""
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    small = PROBLEMS["HS71"]
    given = (
        car.problem(20) if name == "car" else {"f": small.f, "x0": small.start, **small.keywords()}
    )
    jnp.zeros(1).block_until_ready()
    tracing, traced = seconds(
        lambda: jax.jit(lambda x0: op.minimize(**given | {"x0": x0})).trace(given["x0"])
    )
    lowering, lowered = seconds(traced.lower)
    return [tracing, lowering, seconds(lowered.compile)[0]]


def one_solve():
    problem = PROBLEMS["HS71"]

    def by_casadi(method, setting):
        solver, limits = peers.casadi_solver(problem, method, setting)
        return lambda: solver(x0=problem.start, **limits)["x"]

    def cost(solve):
        right = problem.reached(np.reshape(solve(), (1, -1)))
        return median_seconds([solve], 20)[0] if right else np.inf

    slsqp = peers.slsqp_in_numpy("HS71")
    runs = {
        "objpen_jax": compiled(
            lambda x0: op.minimize(problem.f, x0, **problem.keywords()).x, problem.start
        )[1],
        "SLSQP": lambda: slsqp(problem.start),
        "IPOPT": by_casadi("ipopt", {}),
        "CasADi's SQP": min(
            (by_casadi("sqpmethod", each) for each in peers.SQP_SETTINGS), key=cost
        ),
    }
    if not np.isfinite(list(map(cost, runs.values()))).all():
        raise RuntimeError("A solver missed the optimum, so its time means nothing.")
    return dict(zip(runs, median_seconds(runs.values(), 30, calls=20), strict=True))


def plain_python():
    problem = PROBLEMS["Example 11"]
    start = jnp.asarray(problem.start)

    def call():
        return op.minimize(lambda x: problem.f(x), start, ineq=lambda x: problem.ineq(x))

    def trace():
        jax.make_jaxpr(lambda x: problem.f(x))(start)
        jax.make_jaxpr(lambda x: problem.ineq(x))(start)

    for _ in range(1000):  # By then every stage that would gain has been compiled.
        call()
    jitted = compiled(lambda x0: op.minimize(problem.f, x0, ineq=problem.ineq), start)[1]
    return median_seconds([call, jitted, trace], 200)


def tilted(problem, p, x0, **options):
    """At p = 1 this is the problem itself. Changing p tilts f and moves the inequalities."""
    keywords = {**problem.keywords(), "ineq": lambda x: jnp.array(problem.ineq(x)) - 5 * (p - 1)}
    return op.minimize(lambda x: problem.f(x) + 10 * (p - 1) * x[2], x0, **keywords, **options)


def gradient_cost(name):
    problem = PROBLEMS[name]

    def loss(p):
        result = tilted(problem, p, problem.start)
        return result.fun + jnp.sum(result.x**2)

    both, members = (loss, jax.value_and_grad(loss)), np.linspace(1, 1.1, 500)
    single = median_seconds([compiled(work, 1.0)[1] for work in both], 100, calls=20)
    batched = median_seconds([compiled(jax.vmap(work), members)[1] for work in both], 40)
    return {"": single, ", per member of a `vmap`": [time / members.size for time in batched]}


def warm_steps(name):
    problem = PROBLEMS[name]

    def follow(earlier, p):
        warm = tilted(problem, p, earlier.x, warm_start=earlier)
        return warm, (tilted(problem, p, problem.start).steps, warm.steps, warm.success)

    path = jnp.asarray(1.01 ** np.arange(1, 31))
    _, (cold, warm, success) = jax.lax.scan(follow, tilted(problem, 1.0, problem.start), path)
    if not success.all():
        raise RuntimeError("A warm solve failed, so its steps mean nothing.")
    return [float(cold.mean()), float(warm.mean())]


def measure(function, *inputs):
    return globals()[function](*inputs)


if __name__ == "__main__":
    jobs = [("one_solve",), ("plain_python",)]
    jobs += [("gradient_cost", name) for name in ("Example 11", "HS113")]
    jobs += [("warm_steps", name) for name in PROBLEMS]
    record = dict(zip(map(" ".join, jobs), processes.each(measure, jobs), strict=True))
    with tempfile.TemporaryDirectory() as cache:
        for run in "first", "cached":
            record[run] = processes.each(first_call, [(name, cache) for name in ("HS71", "car")])
    print(*record.items(), sep="\n")
    results.save("calls", record)
