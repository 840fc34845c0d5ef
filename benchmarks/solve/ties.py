"""Matrix inequalities and the worst scenarios beside CVXPY with Clarabel; and the cost of lifting.

That cost is measured on models that have no tie at their solutions.
"""

import jax
import jax.numpy as jnp
import numpy as np

import objpen_jax as op
from benchmarks.solve.kinks import compared, loop
from benchmarks.support import processes, results
from benchmarks.support.timing import compiled, median_seconds
from examples import lyapunov

jax.config.update("jax_enable_x64", True)

RANDOM, ASSETS = np.random.default_rng(0), 12


def nearest(order, members):
    """The nearest correlation matrix."""
    import cvxpy as cp

    given = RANDOM.uniform(-1, 1, (members, order, order))
    given = np.triu(given, 1) + np.triu(given, 1).mT + np.eye(order)
    rows, columns = np.triu_indices(order, 1)

    def ours(target):
        def matrix(entries):
            upper = jnp.zeros((order, order)).at[rows, columns].set(entries)
            return upper + upper.T + np.eye(order)

        return op.minimize(
            lambda entries: jnp.sum((matrix(entries) - target) ** 2),
            np.zeros(rows.size),
            ineq=lambda entries: -jnp.linalg.eigvalsh(matrix(entries))[0],
        ).fun

    X, target = cp.Variable((order, order), PSD=True), cp.Parameter((order, order))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == 1])
    return compared(compiled(jax.vmap(ours), given)[1], loop(problem, target, given))


def worst(count):
    """The portfolio with the least mean of its worst twentieth of losses."""
    import cvxpy as cp

    losses = RANDOM.normal(size=(count, ASSETS)) * RANDOM.uniform(0.02, 0.08, ASSETS) - 0.005

    def ours(budget):
        return op.minimize(
            lambda weights: jax.lax.top_k(losses @ weights, count // 20)[0].mean(),
            np.full(ASSETS, 1 / ASSETS),
            eq=lambda weights: weights.sum() - budget,
            bounds=(0, None),
        ).fun

    weights, budget = cp.Variable(ASSETS, nonneg=True), cp.Parameter()
    risk = cp.sum_largest(losses @ weights, count // 20) / (count // 20)
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(weights) == budget])
    return compared(compiled(ours, 1.0)[1], loop(problem, budget, [1.0]))


def untied():
    """First and warm seconds, and the same with `lift=False`."""

    def f(entries):
        return jnp.linalg.eigvalsh(lyapunov.symmetric(entries, 4))[-1] + jnp.sum(
            (entries - aim) ** 2
        )

    aim, starts = np.arange(10.0), RANDOM.normal(size=(64, 10))
    firsts, calls = zip(
        *(
            compiled(jax.vmap(lambda x0, lift=lift: op.minimize(f, x0, lift=lift).x), starts)
            for lift in (True, False)
        ),
        strict=True,
    )
    np.testing.assert_allclose(calls[0](), calls[1]())
    return firsts, median_seconds(calls, 9)


JOBS = {
    "256 matrices of order 4": (nearest, 4, 256),
    "a matrix of order 4": (nearest, 4, 1),
    "a matrix of order 10": (nearest, 10, 1),
    "a matrix of order 30": (nearest, 30, 1),
    "300 scenarios": (worst, 300),
    "10,000 scenarios": (worst, 10_000),
    "untied": (untied,),
}


def measure(name):
    function, *inputs = JOBS[name]
    return function(*inputs)


def summary(record):
    def row(name, times):
        if times is None:
            return name, "no answer", "", ""
        return name, *(f"{1e3 * each:,.1f}" for each in times), f"{times[1] / times[0]:.2g}"

    rows = [row(name, times) for name, times in record.items() if name != "untied"]
    first, warm = (own / plain for own, plain in record["untied"])
    return (
        results.table(("work", "ours, ms", "Clarabel, ms", "gain"), rows)
        + f"\n\nA batch whose largest eigenvalues do not tie takes {warm:.1f} times as long as "
        f"with `lift=False`, and its first call {first:.1f} times."
    )


if __name__ == "__main__":
    record = dict(zip(JOBS, processes.each(measure, [(name,) for name in JOBS]), strict=True))
    results.save("ties", record)
    print(summary(record))
