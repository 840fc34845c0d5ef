"""Rewrites that once changed the answer, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import objpen_jax as op
from objpen_jax._src.transforms import pieces

# A term, and the x that minimises (x - a)²/2 with it, for each a.
SCALARS = {
    "abs beside a hinge": (
        lambda x: jnp.abs(x) + jnp.maximum(x, 0),
        {2.6: 0.6, 1.5: 0, -1.2: -0.2},
    ),
    "switches in proportion": (
        lambda x: jnp.maximum(3 * (x - 1), 0) / 2 - jnp.minimum(1, x),
        {3.0: 1.5, 2.0: 1, -0.5: 0.5},
    ),
    "branches that cross twice": (
        lambda x: jnp.where(x > 0, x**2, -x),
        {-3.5: -2.5, -2.2: -1.2, -0.5: 0, 3.0: 1},
    ),
}


@pytest.mark.parametrize("name", SCALARS)
def test_a_scalar_term(minimize, name):
    term, answers = SCALARS[name]
    for a, answer in answers.items():
        for start in 1.0, -4.0:
            result = minimize(lambda x, a: (x - a) ** 2 / 2 + term(x), start, args=a)
            assert result.success
            close(result.x, answer)


def test_clips_of_two_variables_share_nothing_under_a_large_constant():
    def f(x):
        rewards = jnp.clip(x[0], 30, 50) + jnp.clip(x[1], 30, 50)
        return 1e4 + jnp.sum((x - np.array([53, 48.5])) ** 2) / 2 - 3 * rewards

    with jax.enable_x64(False):
        result = op.minimize(f, [40.0, 40.0])
    assert result.success
    close(result.x, [53, 50], 1e-4)


def test_numbers_that_print_alike_stay_apart():
    times = np.arange(1, 7) / 1000

    def f(rate):
        return sum((jnp.exp(-rate * time) - np.exp(-80 * time)) ** 2 for time in times)

    with np.printoptions(precision=1, suppress=True):
        result = jax.jit(lambda start: op.minimize(f, start))(30.0)
    close(result.x, 80)
    assert result.fun == jax.jit(f)(result.x)


@pytest.mark.parametrize(("start", "radius"), [(3e3, 0.02), (1e4, 0.003), (0, 2e-5)])
def test_a_small_ball_keeps_its_radius_from_any_start(start, radius):
    with jax.enable_x64(False):
        result = op.minimize(
            lambda x: jnp.sum((x - radius * np.array([5, 12])) ** 2),
            [start, -start / 3],
            ineq=lambda x: jnp.linalg.norm(x) - radius,
        )
    assert result.success
    close(result.x / radius, [5 / 13, 12 / 13], 2e-3)


@pytest.mark.parametrize("constant", [0, 1e9])
def test_the_users_functions_have_the_last_word(monkeypatch, constant):
    """Here the lifting is wrong on purpose: it stands for |x| + 1/2."""
    real = pieces.lifted

    def spoiled(*given):
        output, rows = real(*given)
        return output, jnp.where(rows == -1, rows, rows + 0.5)

    monkeypatch.setattr(pieces, "lifted", spoiled)
    result = op.minimize(lambda x: (x - 4) ** 2 / 2 + jnp.exp(jnp.abs(x)) + constant, 1.0)
    assert result.success
    close(result.x + np.exp(result.x), 4)
