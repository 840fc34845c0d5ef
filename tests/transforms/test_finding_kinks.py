"""Which kinks are lifted, and which places a message names. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.kinks import ties
from objpen_jax._src.transforms.model import model_of

A, PRICE = np.random.default_rng(0).normal(size=(6, 4)), np.arange(1.0, 5)


def model(f, ineq=None, eq=None, size=4, lift=True):
    functions, _, _ = read_functions(f, ineq, eq, Layout.of(np.zeros(size)), ())
    return model_of(functions, lift, sums=True)


def summed(function):
    return model(lambda x: jnp.sum(function(x)))


def fuel(x):
    return jax.lax.scan(lambda s, u: (s + u, jnp.abs(s + u)), 0.0, x)[1]


LIFTED = {
    "abs": (jnp.abs, {"abs": 4}),
    "relu": (lambda x: jax.nn.relu(A @ x), {"relu": 6}),
    "clip": (lambda x: jnp.clip(x, -1, 1), {"clip": 8}),
    "clamp": (lambda x: jax.lax.clamp(-1.0, x, 1.0), {"maximum": 4, "minimum": 4}),
    "max over an axis": (lambda x: x.reshape(2, 2).max(axis=0), {"max": 2}),
    "2-norm": (lambda x: jnp.linalg.norm(x.reshape(2, 2), axis=1), {"norm": 2}),
    "∞-norm": (lambda x: jnp.linalg.norm(x, jnp.inf), {"norm": 5}),
    "hypot": (lambda x: jnp.hypot(x[0], x[1] - 1), {"norm": 1}),
    "modulus": (lambda x: jnp.abs(x[0] + 1j * x[1]), {"norm": 1}),
    "where": (lambda x: jnp.where(x > 100, 10 + 0.2 * (x - 100), 0.1 * x), {"where": 4}),
    "where with data": (lambda x: jnp.where(x > 0, PRICE * x, x / 2), {"where": 4}),
    "leaky relu": (jax.nn.leaky_relu, {"leaky_relu": 4}),
    "one tie": (
        lambda x: 3 * jnp.maximum(x - 1, 0) + jnp.minimum(x, 1) + abs(1 - x),
        {"maximum": 4},
    ),
    "two ties": (lambda x: jnp.maximum(x[0], 10) + jnp.maximum(x[1], 10), {"maximum": 2}),
    "nested": (lambda x: jnp.maximum(abs(x[0]), abs(x[1])), {"abs": 2, "maximum": 1}),
    "in a scan": (fuel, {"abs": 4}),
    "in a jit": (jax.jit(lambda x: jnp.log1p(jnp.abs(x))), {"abs": 4}),
}
HARMLESS = {
    "logsumexp": jax.nn.logsumexp,
    "softplus": jax.nn.softplus,
    "softplus by hand": lambda x: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x))),
    "softmax": lambda x: jax.nn.softmax(x)[0],
    "elu": jax.nn.elu,
    "stopped": lambda x: x * jax.lax.stop_gradient(jnp.abs(x)),
    "squared hinge": lambda x: jnp.maximum(A @ x, 0) ** 2,
    "signed square": lambda x: 3 * jnp.abs(x) * x,
    "drag": lambda x: jnp.linalg.norm(x) * x,
    "squared norm": lambda x: jnp.linalg.norm(x) ** 2,
    "guarded logarithm": lambda x: jnp.log(jnp.maximum(x, 1e-12)),
    "guarded both ways": lambda x: jnp.log(jnp.clip(x, 1e-12, 1)),
    "guarded quotient": lambda x: 1 / jnp.maximum(x, 1e-9),
    "Optax's Huber": optax.huber_loss,
    "Huber by where": lambda x: jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5),
    "of data": lambda x: x * jnp.abs(jnp.asarray(PRICE)),
    "a guarded exponential": lambda x: jnp.exp(z := jnp.clip(A @ x, -30, 30)) - z,
    "softmax by hand": lambda x: jnp.log(jnp.exp(x - x.max()).sum()) + x.max(),
    "a spring": lambda x: (jnp.linalg.norm(x) - 1) ** 2,
}


@pytest.mark.parametrize("name", LIFTED)
def test_a_kink_is_lifted(name):
    function, expected = LIFTED[name]
    assert summed(function).lifted == expected
    assert not model(lambda x: jnp.sum(function(x)), lift=False).transforms


@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_kink_is_left_alone(name):
    found = summed(HARMLESS[name])
    assert not found.transforms
    assert not found.roughness or name in (
        "drag",
        "a spring",
        "a guarded exponential",
        "softmax by hand",
    )


def test_a_network_has_too_many_to_lift_but_a_penalty_beside_it_does_not():
    inputs = np.random.default_rng(0).normal(size=(300, 4))

    def loss(w):
        hidden = jax.nn.relu(inputs @ w[:40].reshape(4, 10))
        return jnp.sum(jnp.abs(hidden @ w[40:] - 1))

    assert not model(loss, size=50).transforms
    assert model(lambda w: loss(w) + jnp.abs(w).sum(), size=50).lifted == {"abs": 50}


def test_many_clips_of_a_few_variables_are_left_alone():
    inputs = np.random.default_rng(0).normal(size=(2000, 4))
    for term in jnp.exp, jax.nn.softplus, lambda z: jnp.exp(z) - inputs[:, 0] * z:
        assert not summed(lambda x, term=term: term(jnp.clip(inputs @ x, -5, 5))).transforms


def test_the_work_of_finding_looped_kinks_is_in_proportion(monkeypatch):
    calls, real = [], ties._computed
    monkeypatch.setattr(ties, "_computed", lambda *given: calls.append(0) or real(*given))

    def work(count):
        calls.clear()
        found = model(lambda x: sum(abs(x[0] * k + x[1] - k**2) for k in range(1, count + 1)))
        assert found.lifted == {"abs": count}
        return len(calls)

    assert work(120) < 2.3 * work(60)


def test_only_a_long_running_sum_gets_states():
    assert model(jnp.sum, jnp.cumsum, size=300).lifted == {"cumsum": 300}
    assert not model(jnp.sum, jnp.cumsum, size=30).transforms


ROUGH = {
    "sort": lambda x: jnp.sort(x) * PRICE,
    "floor": lambda x: x * jnp.floor(x),
    "interp": lambda x: jnp.interp(x, PRICE, PRICE**2),
    "where": lambda x: jnp.where(x > 0, 1 + x, 0),
}


@pytest.mark.parametrize("name", ROUGH)
def test_what_cannot_be_lifted_is_named_with_its_line(name):
    found = summed(ROUGH[name])
    assert found.roughness == f"{name} ({__file__}:{ROUGH[name].__code__.co_firstlineno})"
    # JAX 0.12's `interp` first clips x at the table's two ends, which are kinks like any other.
    assert found.lifted in ({}, {"interp": 8})
