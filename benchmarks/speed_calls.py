"""The cost of single calls: first, repeated from Python, differentiated and warm-started."""

import resource

import cutest_problems
import jax
import jax.numpy as jnp
import numpy as np
import results
from septal.jax import sqp
from small_problems import PROBLEMS
from timing import compiled, median_seconds, seconds
from tqdm import tqdm

import objpen_jax as op

jax.config.update("jax_enable_x64", True)


def first_calls(problem):
    def ours():
        bounds = (problem.lower, problem.upper) if problem.bounded else None
        return op.minimize(
            problem.objective, problem.start, ineq=problem.ineq, eq=problem.eq, bounds=bounds
        )

    units = problem.cases(variants=False)[0].units

    def septal():
        definition = sqp.ParametricNLPProblem(
            objective=lambda x, _: problem.objective(x),
            bounds=[jnp.asarray(problem.lower), jnp.asarray(problem.upper)],
            n_decision=problem.start.size,
            n_params=1,
            constraints=lambda x, _: jnp.concatenate([problem.ineq(x), problem.eq(x)]),
            constraint_lhs=np.r_[-np.inf * units.ineq, 0 * units.eq],
            constraint_rhs=np.zeros(units.ineq.size + units.eq.size),
        )
        factory = sqp.ParametricSQPFactory(definition, sqp.SQPConfig(max_iter=500))
        return factory.solve(jnp.asarray(problem.start), jnp.zeros(1)).decision_variables

    return [seconds(ours)[0], seconds(septal)[0]]


def plain_python():
    problem = PROBLEMS["Example 11"]
    start = jnp.asarray(problem.start)

    def call():
        return op.minimize(lambda x: problem.f(x), start, ineq=lambda x: problem.ineq(x))

    def trace():
        jax.make_jaxpr(lambda x: problem.f(x))(start)
        jax.make_jaxpr(lambda x: problem.ineq(x))(start)

    call()
    jitted = compiled(lambda x0: op.minimize(problem.f, x0, ineq=problem.ineq), start)[1]
    return median_seconds([call, jitted, trace], 200)


def memory_growth():
    """The rise of peak memory in megabytes over 10,000 calls. It runs first, so the peak is low."""
    peaks = []
    for count in (500, 10_000):
        for index in range(count):
            op.minimize(lambda x, p: (x - p) ** 2, 0.0, args=float(index)).x.block_until_ready()
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return peaks[1] - peaks[0]


def tilted(problem, p, x0, **options):
    """At p = 1 this is the problem itself. Changing p tilts f and moves the inequalities."""
    keywords = {**problem.keywords(), "ineq": lambda x: jnp.array(problem.ineq(x)) - 5 * (p - 1)}
    return op.minimize(lambda x: problem.f(x) + 10 * (p - 1) * x[2], x0, **keywords, **options)


def gradient_cost(problem):
    def loss(p):
        result = tilted(problem, p, problem.start)
        return result.fun + jnp.sum(result.x**2)

    both, members = (loss, jax.value_and_grad(loss)), np.linspace(1, 1.1, 500)
    single = median_seconds([compiled(work, 1.0)[1] for work in both], 400, calls=20)
    batched = median_seconds([compiled(jax.vmap(work), members)[1] for work in both], 200)
    return {"": single, ", per member of a `vmap`": [time / members.size for time in batched]}


def warm_steps(problem):
    def follow(earlier, p):
        warm = tilted(problem, p, earlier.x, warm_start=earlier)
        return warm, (tilted(problem, p, problem.start).steps, warm.steps, warm.success)

    path = jnp.asarray(1.01 ** np.arange(1, 31))
    _, (cold, warm, success) = jax.lax.scan(follow, tilted(problem, 1.0, problem.start), path)
    if not success.all():
        raise RuntimeError("A warm solve failed, so its steps mean nothing.")
    return [float(cold.mean()), float(warm.mean())]


if __name__ == "__main__":
    record = {"memory": memory_growth(), "python": plain_python()}
    record["gradient"] = {
        name + how: times
        for name in ("Example 11", "HS113")
        for how, times in gradient_cost(PROBLEMS[name]).items()
    }
    record["warm"] = {name: warm_steps(problem) for name, problem in PROBLEMS.items()}
    names = [name for name in cutest_problems.table() if name.startswith("HS")][:100:5]
    record["first"] = [
        first_calls(cutest_problems.load(name)) for name in tqdm(names, unit="problem")
    ]
    results.save("calls", record)
