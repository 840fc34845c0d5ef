"""`op.constrained_loss` beside a tuned augmented Lagrangian, and what a step of it costs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import objpen_jax as op
from benchmarks.problems import models
from benchmarks.support import processes, results
from benchmarks.support.timing import compiled, median_seconds

STEPS, BATCH, SEEDS, FEASIBLE = 4000, 256, 3, 0.01
# The multipliers' rate, and the penalty as a multiple of it.
GRID = list(itertools.product([1e-3, 1e-2, 0.1, 1, 10], [0, 10, 100]))
# With two hidden layers this wide, the network has 50,000 weights.
WIDE = 213


def rows_of(model, weights, batch):
    return jnp.atleast_1d((model.ineq or model.eq)(weights, batch))


def ours(model, _):
    loss = op.constrained_loss(model.f, ineq=model.ineq, eq=model.eq)
    return loss, loss.init


def lagrangian(model, setting):
    rate, penalty, least = setting[0], setting[0] * setting[1], -jnp.inf if model.eq else 0

    def loss(weights, multipliers, batch):
        rows = rows_of(model, weights, batch)
        pull = jax.lax.stop_gradient(jnp.maximum(multipliers + penalty * rows, least))
        return model.f(weights, batch) + pull @ rows, jnp.maximum(multipliers + rate * rows, least)

    return loss, lambda *given: jnp.zeros_like(rows_of(model, *given))


def weighted_sum(model, _):
    def loss(weights, pull, batch):
        return model.f(weights, batch) + pull @ rows_of(model, weights, batch), pull

    return loss, lambda *given: jnp.ones_like(rows_of(model, *given))


def trained(model, rule, setting, seed, steps=STEPS):
    (loss, init), adam = (
        rule(model, setting),
        optax.adam(optax.cosine_decay_schedule(5e-3, steps, 0.01)),
    )
    chosen = jax.random.randint(jax.random.key(seed), (steps, BATCH), 0, models.SAMPLES)

    def batch(index):
        return jax.tree.map(lambda column: jnp.asarray(column)[index], model.data)

    def step(carry, index):
        weights, moments, state = carry
        slopes, state = jax.grad(loss, has_aux=True)(weights, state, batch(index))
        updates, moments = adam.update(slopes, moments)
        return (optax.apply_updates(weights, updates), moments, state), None

    first = model.weights, adam.init(model.weights), init(model.weights, batch(chosen[0]))
    return jax.lax.scan(step, first, chosen)[0][0]


def scores(name):
    """f and the violation, as the mean of the seeds: ours, and then the grid's."""
    model = models.MODELS[name]()
    parts = jax.tree.map(lambda column: column.reshape(20, -1, *column.shape[1:]), model.data)

    @jax.jit(static_argnums=0)
    def score(rule, setting, seed):
        weights = trained(model, rule, setting, seed)
        values, rows = jax.vmap(
            lambda part: (model.f(weights, part), rows_of(model, weights, part))
        )(parts)
        return values.mean(), jnp.max(abs(rows.mean(0)) if model.eq else rows.mean(0), initial=0)

    runs = [(ours, (0.0, 0.0)), *((lagrangian, tuple(map(float, each))) for each in GRID)]
    return [np.mean([score(*run, seed) for seed in range(SEEDS)], axis=0).tolist() for run in runs]


def step_ratio():
    model = models.parity(WIDE)
    works = [
        compiled(lambda seed, rule=rule: trained(model, rule, None, seed, 1000), 0)[1]
        for rule in (ours, weighted_sum)
    ]
    return float(np.divide(*median_seconds(works, 7)))


def summary(record):
    found = np.nan_to_num(np.array(list(record["scores"].values())), nan=np.inf)
    values = np.where(found[:, 1:, 1] <= FEASIBLE, found[:, 1:, 0], np.inf)
    # The setting that is feasible most often, and of those the one nearest each model's best.
    excess = np.minimum(
        values / np.nanmin([found[:, 0, 0], values.min(axis=1)], axis=0)[:, None], 1e3
    )
    single = 1 + excess.sum(axis=0).argmin()

    def cell(value, violation):
        return f"{value:.4g}" + (f", violation {violation:.2g}" if violation > FEASIBLE else "")

    rows = [
        (
            name,
            cell(*each[0]),
            cell(*each[single]),
            cell(*each[1 + own.argmin()]) if own.min() < np.inf else "none feasible",
        )
        for name, each, own in zip(record["scores"], found, values, strict=True)
    ]
    header = "f for", "ours", "Lagrangian, best single setting", "Lagrangian, best for each"
    cost = f"With 50,000 weights, a step costs {record['ratio']:.2f} times a fixed weighted sum's."
    return f"{results.table(header, rows)}\n\n{cost}"


if __name__ == "__main__":
    found = processes.each(scores, [(name,) for name in models.MODELS])
    record = {"scores": dict(zip(models.MODELS, found, strict=True))}
    record["ratio"] = processes.each(step_ratio, [()])[0]
    print(summary(record))
    results.save("training", record)
