"""Models to train under constraints, on seeded synthetic data, in float32.

Each function takes the weights and a batch. Each row is scaled so that 0.01 is a small violation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

SAMPLES, FEATURES = 20_000, 20


class Model(NamedTuple):
    weights: Any
    data: dict
    f: Callable
    ineq: Callable | None = None
    eq: Callable | None = None


def layers(*widths):
    random = np.random.default_rng(0)
    return [
        {
            "matrix": np.float32(random.normal(0, rows**-0.5, (rows, columns))),
            "bias": np.zeros(columns, "f"),
        }
        for rows, columns in zip(widths, widths[1:], strict=False)
    ]


def predict(weights, inputs):
    for depth, layer in enumerate(weights):
        inputs = (jnp.tanh(inputs) if depth else inputs) @ layer["matrix"] + layer["bias"]
    return inputs


def applicants():
    """The label depends on the features, and some of those on the group."""
    random = np.random.default_rng(1)
    group, inputs = random.binomial(1, 0.4, SAMPLES), random.normal(size=(SAMPLES, FEATURES))
    inputs[:, :4] += 0.8 * group[:, None]
    score = inputs[:, :6].sum(1) + inputs[:, 6] * inputs[:, 7] + random.normal(0, 1.5, SAMPLES)
    return jax.tree.map(np.float32, {"inputs": inputs, "label": score > 1.2, "group": group})


def errors(weights, batch):
    return optax.sigmoid_binary_cross_entropy(
        predict(weights, batch["inputs"])[:, 0], batch["label"]
    )


def mean_error(weights, batch):
    return errors(weights, batch).mean()


def error_of(label):
    return lambda weights, batch: errors(weights, batch).mean(where=batch["label"] == label)


def matrices(weights):
    return [layer["matrix"] for layer in weights]


def missed_cases(most=0.15):
    return Model(
        layers(FEATURES, 1),
        applicants(),
        error_of(0),
        lambda *given: error_of(1)(*given) / most - 1,
    )


def parity(width=32):
    def gap(weights, batch):
        scores = jax.nn.sigmoid(predict(weights, batch["inputs"])[:, 0])
        apart = scores.mean(where=batch["group"] == 1) - scores.mean(where=batch["group"] == 0)
        return 2 * jnp.stack([apart - 0.03, -apart - 0.03])

    return Model(layers(FEATURES, width, width, 1), applicants(), mean_error, gap)


def weight_budget():
    def spent(weights, _):
        return optax.tree.norm(matrices(weights), squared=True) / 6 - 1

    return Model(layers(FEATURES, 64, 1), applicants(), mean_error, spent)


def least_weights():
    def size(weights, _):
        return sum(jnp.sqrt(0.01 + jnp.sum(each**2, axis=1)).sum() for each in matrices(weights))

    return Model(
        layers(FEATURES, 48, 1), applicants(), size, lambda *given: mean_error(*given) - 0.38
    )


def boundary():
    """u'' + 9u = t on [0, 2], with three side conditions that no solution meets."""

    def curve(weights, t):
        return predict(weights, t[..., None])[..., 0]

    def misfit(weights, batch):
        t, bend = batch["t"][:64], jax.vmap(jax.hessian(lambda t: curve(weights, t)))
        return jnp.mean((bend(t) + 9 * curve(weights, t) - t) ** 2)

    def sides(weights, _):
        return curve(weights, jnp.arange(3.0)) - np.float32([1, 0, 1])

    data = {"t": np.random.default_rng(2).uniform(0, 2, SAMPLES).astype("f")}
    return Model(layers(1, 24, 24, 1), data, misfit, eq=sides)


MODELS = {
    "a cap on missed cases": missed_cases,
    "a very tight cap": lambda: missed_cases(0.01),
    "parity of two groups": parity,
    "a budget of weights": weight_budget,
    "least weights for a loss": least_weights,
    "a boundary-value problem": boundary,
}
