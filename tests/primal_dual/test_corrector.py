"""Mehrotra's steps: which models take them, that they are right, and that they are fewer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close

import objpen_jax as op
from examples import battery
from objpen_jax._src.capture.degree import degree

MATRIX = np.arange(9.0).reshape(3, 3)


def rollout(step):
    return lambda x: jax.lax.scan(lambda s, u: (step(s, u), s), 1.0, x)[1].sum()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.exp(MATRIX).sum(), 0),
        (lambda x: (jnp.sin(MATRIX) @ x / 3).at[0].add(x[1]).cumsum(), 1),
        (lambda x: jnp.where(x > 0, jax.nn.relu(x), jnp.clip(x, -1, 1)).max(), 1),
        (rollout(lambda s, u: 0.9 * s + u), 1),
        (lambda x: x @ MATRIX @ x + jnp.sum(jnp.square(x) + x**2 + x**2.0), 2),
        (lambda x: jnp.abs(x).sum() ** 2 * x[0], 3),
        (rollout(lambda s, u: s * u), np.inf),
        (lambda x: 1 / x, np.inf),
        (lambda x: 2.0**x, np.inf),
        (jnp.linalg.norm, np.inf),
    ],
)
def test_the_degree(function, expected):
    assert degree(jax.make_jaxpr(function)(np.ones(3)).jaxpr, [True]) == expected


@pytest.mark.parametrize("bits", [64, 32])
def test_linear_programmes_in_any_units_agree_with_highs(bits):
    for seed in range(20):
        random = np.random.default_rng(seed)
        unit, rows = 10 ** random.uniform(-2, 3), random.normal(size=(12, 20))
        limits = rows @ (unit * random.uniform(0, 1, 20))
        costs = random.uniform(0, 1, 20) - random.uniform(0, 1, 12) @ rows
        truth = scipy.optimize.linprog(costs, rows[:8], limits[:8], rows[8:], limits[8:])
        with jax.enable_x64(bits == 64):
            result = op.minimize(
                lambda x, costs, *_: costs @ x,
                np.zeros(20),
                ineq=lambda x, _, rows, limits: (rows @ x - limits)[:8],
                eq=lambda x, _, rows, limits: (rows @ x - limits)[8:],
                bounds=(0, None),
                args=(costs, rows, limits),
            )
        assert result.success
        close(result.fun / unit, truth.fun / unit, 1e-6 if bits == 64 else 2e-3)


def test_a_quadratic_that_is_not_convex_ends_at_a_local_minimum():
    for seed in range(10):
        random = np.random.default_rng(seed)
        root, slope = random.normal(size=(6, 6)), random.normal(size=6)
        hessian = root + root.T
        f = lambda x, hessian, slope: x @ hessian @ x / 2 + slope @ x  # noqa: E731
        result = op.minimize(f, np.zeros(6), bounds=(-1, 1), args=(hessian, slope))
        x = np.asarray(result.x)
        free = np.abs(x) < 1 - 1e-6
        assert result.success and (np.linalg.eigvalsh(hessian[free][:, free]) > 0).all()
        close(np.clip(x - (hessian @ x + slope), -1, 1), x)


def test_it_saves_a_fifth_of_the_steps():
    given = battery.problem(240)
    # The same programme, with a term that hides its degree.
    hidden = given | {"f": lambda x: given["f"](x) + 0 * jnp.sin(x[0])}
    corrected, plain = op.minimize(**given), op.minimize(**hidden)
    assert corrected.success and plain.success and corrected.steps <= 0.8 * plain.steps
    close(corrected.fun / plain.fun, 1)
