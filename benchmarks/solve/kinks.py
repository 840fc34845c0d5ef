"""Models with kinks beside CVXPY with Clarabel, and what an L1 cost adds to a layer's training."""

import resource

import jax
import jax.numpy as jnp
import numpy as np
import optax

import objpen_jax as op
from benchmarks.support import processes, results
from benchmarks.support.timing import compiled, median_seconds, seconds
from examples import battery

HOURS, MEMBERS, ASSETS = 8760, 256, 30
RANDOM = np.random.default_rng(0)
DESIGN, EXPOSURES = RANDOM.normal(size=(40, 60)), 0.1 * RANDOM.normal(size=(ASSETS, 4))
HELD, TRADING_COST = np.full(ASSETS, 1 / ASSETS), 0.01


def compared(ours, theirs):
    """Each is a call that gives the least values."""
    np.testing.assert_allclose(ours(), theirs(), rtol=1e-5, atol=1e-7)
    return median_seconds([ours, theirs], 3)


def loop(problem, parameter, values):
    def solve(value):
        parameter.value = value
        return problem.solve(solver="CLARABEL")

    return lambda: np.array([solve(value) for value in values])


def year():
    given = battery.problem(HOURS)
    _, ours = compiled(lambda x0: op.minimize(**given | {"x0": x0}).fun, given["x0"])
    ours().block_until_ready()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    import cvxpy as cp

    (price, load), charge, limit = battery.forecast(HOURS), cp.Variable(HOURS), cp.Parameter()
    bill = price @ (load + charge) + battery.WEAR * cp.norm1(charge)
    bill += battery.PEAK_CHARGE * cp.max(load + charge)
    stored = cp.cumsum(charge)
    rules = [stored <= limit, stored >= -limit, charge <= battery.POWER, charge >= -battery.POWER]
    theirs = loop(cp.Problem(cp.Minimize(bill), rules), limit, [battery.STORE])
    return [*compared(ours, theirs), megabytes]


def lassos():
    import cvxpy as cp

    def ours(data):
        cost = lambda x: jnp.sum((DESIGN @ x - data) ** 2) / 2 + 2 * jnp.abs(x).sum()  # noqa: E731
        return op.minimize(cost, np.zeros(60)).fun

    x, data = cp.Variable(60), cp.Parameter(40)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(DESIGN @ x - data) / 2 + 2 * cp.norm1(x)))
    values = DESIGN[:, :5].sum(1) + 0.1 * RANDOM.normal(size=(MEMBERS, 40))
    batch = compiled(lambda values: jax.lax.map(ours, values), values)[1]
    return compared(batch, loop(problem, data, values))


def portfolio(returns, trading_cost=TRADING_COST):
    def cost(weights):
        trading = trading_cost * jnp.abs(weights - HELD).sum() if trading_cost else 0
        risk = jnp.sum((weights @ EXPOSURES) ** 2) + 0.02 * weights @ weights
        return risk - returns @ weights + trading

    return op.minimize(cost, HELD, eq=lambda weights: weights.sum() - 1, bounds=(0, None))


def portfolios():
    import cvxpy as cp

    weights, returns = cp.Variable(ASSETS, nonneg=True), cp.Parameter(ASSETS)
    cost = cp.sum_squares(EXPOSURES.T @ weights) + 0.02 * cp.sum_squares(weights)
    cost += TRADING_COST * cp.norm1(weights - HELD) - returns @ weights
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(weights) == 1])
    values = 0.05 + 0.03 * RANDOM.normal(size=(MEMBERS, ASSETS))
    batch = compiled(lambda values: jax.lax.map(lambda each: portfolio(each).fun, values), values)
    return compared(batch[1], loop(problem, returns, values))


def layer(trading_cost, steps=300, members=64):
    """Seconds for a step of learning to predict returns, and how many steps gave a NaN."""
    truth, adam = 0.02 * RANDOM.normal(size=(5, ASSETS)), optax.adam(1e-3)

    def regret(guess, signals):
        chosen = jax.vmap(lambda each: portfolio(each @ guess, trading_cost).x)(signals)
        return -jnp.mean(jnp.sum(chosen * (signals @ truth), axis=1))

    def step(carry, signals):
        slopes = jax.grad(regret)(carry[0], signals)
        updates, moments = adam.update(jnp.nan_to_num(slopes), carry[1])
        return (carry[0] + updates, moments), jnp.isnan(slopes).any()

    guess = jnp.asarray(0.02 * RANDOM.normal(size=truth.shape))
    train = lambda signals: jax.lax.scan(step, (guess, adam.init(guess)), signals)[1]  # noqa: E731
    elapsed, spoiled = seconds(compiled(train, RANDOM.normal(size=(steps, members, 5)))[1])
    return elapsed / steps, int(spoiled.sum())


def measure(name, *inputs):
    jax.config.update("jax_enable_x64", name != "layer")
    return globals()[name](*inputs)


def summary(record):
    names = {
        "year": "a year's battery dispatch",
        "lassos": f"{MEMBERS} lassos of 60 variables",
        "portfolios": f"{MEMBERS} portfolios of {ASSETS} assets",
    }
    rows = [
        (what, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.2f}")
        for name, what in names.items()
        for ours, theirs in [record[name][:2]]
    ]
    (with_cost, spoiled), (without, _) = record[f"layer {TRADING_COST}"], record["layer 0"]
    return (
        results.table(("work", "ours, s", "Clarabel, s", "gain"), rows)
        + f"\n\nThe year peaks at {record['year'][2]:,.0f} MB, while compiling. The layer's L1 "
        f"cost makes a step {with_cost / without:.1f} times as long, and {spoiled} of 300 steps "
        "have a NaN."
    )


if __name__ == "__main__":
    jobs = [("layer", TRADING_COST), ("year",), ("layer", 0), ("lassos",), ("portfolios",)]
    names = (" ".join(map(str, job)) for job in jobs)
    record = dict(zip(names, processes.each(measure, jobs), strict=True))
    results.save("kinks", record)
    print(summary(record))
