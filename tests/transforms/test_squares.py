"""A sum of squares that is written as an objective is found, and solved as a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference, close

import objpen_jax as op
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.transforms.model import as_fit, model_of

TIMES = np.linspace(0, 4, 12)
DATA = 3 * np.exp(-1.3 * TIMES) + 0.05 * np.sin(40 * TIMES)
SPREAD = np.linspace(0.5, 2, 12)


def miss(p):
    return p[0] * jnp.exp(-p[1] * TIMES) - DATA


def found_residuals(f, x):
    functions, parameters, _ = read_functions(f, None, None, Layout.of(x), ())
    fit = as_fit(model_of(functions, True, False)).functions
    return fit.residuals and fit.evaluate(0, parameters, jnp.asarray(x), residuals=True)


FITS = {
    "sum": lambda p: jnp.sum(miss(p) ** 2),
    "mean": lambda p: 0.5 * jnp.mean(jnp.square(miss(p))),
    "product": lambda p: miss(p) @ miss(p),
    "norm": lambda p: jnp.linalg.norm(miss(p)) ** 2,
    "chi squared": lambda p: jnp.sum(miss(p) * miss(p) / jnp.asarray(SPREAD) ** 2),
    "two sets": lambda p: 3 + jnp.sum(miss(p)[:5] ** 2.0) + 2 * jnp.sum(miss(2 * p) ** 2),
    "by rows": lambda p: jnp.sum(jnp.exp(SPREAD[:3]) * jnp.mean(miss(p).reshape(4, 3) ** 2, 0)),
    "jitted": jax.jit(lambda p: jnp.sum(miss(p) ** 2)),
}
OTHERS = {
    "negated": lambda p: -0.5 * jnp.mean(jnp.square(miss(p))),
    "weights of unknown sign": lambda p: jnp.sum((SPREAD - 1) * miss(p) ** 2),
    "weights that move": lambda p: jnp.sum(p[0] ** 2 * miss(p) ** 2),
    "a further term": lambda p: jnp.sum(miss(p) ** 2) + p[0],
    "a matrix times itself": lambda p: jnp.sum((m := miss(p)[:9].reshape(3, 3)) @ m),
    "a root of either sign": lambda p: jnp.sum(jnp.sqrt(miss(p)) ** 2),
    "straight": lambda p: jnp.sum((p[0] + p[1] * TIMES - DATA) ** 2),
    "with a ridge": lambda p: jnp.sum(miss(p) ** 2) + p @ p,
    "too few": lambda p: jnp.sum(miss(p)[:2] ** 2),
    "constant": lambda p: 1.0,
}


@pytest.mark.parametrize("name", FITS)
def test_the_residuals_give_f(name):
    x = np.array([2.0, 0.7])
    residuals = found_residuals(FITS[name], x)
    close(residuals @ residuals / 2, FITS[name](x), 1e-12)


@pytest.mark.parametrize("name", OTHERS)
def test_what_is_no_fit_is_left_alone(name):
    assert found_residuals(OTHERS[name], np.array([2.0, 0.7])) is None


def test_the_sign_of_an_edited_number_is_seen():
    x = np.array([2.0, 0.7])
    found = [found_residuals(lambda p, c=c: c * jnp.sum(miss(p) ** 2), x) for c in (2.0, -2.0, 8.0)]
    assert found[1] is None
    close(found[2], 2 * found[0])


@pytest.mark.slow
def test_the_derivative_in_a_weight_that_is_zero():
    """The root of a weight has none there."""

    @jax.jit
    def solve(levels):
        weights = jnp.repeat(levels, 6)
        f = lambda p, w: jnp.sum(miss(p) ** 2) + jnp.sum(w**2 * miss(p) ** 2)  # noqa: E731
        return op.minimize(f, np.ones(2), args=(weights,), ineq=lambda p, w: p[1] - 1.2).x

    levels = np.array([0.0, 0.5])
    close(jax.jacrev(solve)(levels), central_difference(solve, levels), 1e-5)


def test_an_array_that_was_last_used_in_64_bits():
    """JAX then traces it as float64, though x64 is off."""
    times = TIMES.copy()
    decay = jax.jit(lambda rate: jnp.exp(-rate * times))
    data = np.float32(decay(1.3))
    with jax.enable_x64(False):
        result = op.minimize(lambda rate: jnp.mean((jnp.exp(-rate * times) - data) ** 2), 1.0)
    close(result.x, 1.3, 1e-4)
