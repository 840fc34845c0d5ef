"""Where the curvature is slight or the derivative singular: a right answer, or none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference, close

import objpen_jax as op


@pytest.mark.slow
def test_an_inflection_is_no_minimum(minimize):
    def solve(centre):
        return minimize(lambda x: (x - centre) ** 3, centre + 1, bounds=(centre - 2, centre + 5))

    results = jax.vmap(solve)(np.array([0, 3, -1e4]))
    assert results.success.all()
    close(results.fun, np.full(3, -8))


def test_the_floor_of_a_valley_that_bends_is_no_minimum_in_float32():
    """NIST's Bennett5 has this model. Its least sum of squares is that of the noise."""
    heat = np.linspace(7.4, 12.3, 150)
    noise = 2e-3 * np.random.default_rng(0).normal(size=heat.size)
    data = -2523.5 * (46.74 + heat) ** (-1 / 0.932) + noise

    def solve(start):
        return op.minimize(
            lambda p: jnp.sum((p[0] * (p[1] + heat) ** (-1 / p[2]) - data) ** 2), start, lift=False
        )

    starts = [-1300, 40, 0.85] * np.exp(0.2 * np.random.default_rng(1).normal(size=(40, 3)))
    with jax.enable_x64(False):
        results = jax.device_get(jax.vmap(solve)(np.float32(starts)))
    short = results.fun > 1.05 * noise @ noise
    assert short.mean() < 0.25 and not results.success[short].any()


def two_decays(**options):
    """From far out in a valley where they nearly cancel, as in NIST's MGH17.

    Gives the results, and whether each is short of the sum of squares of the noise.
    """
    times = np.arange(0, 330, 10.0)
    noise = 1e-3 * np.random.default_rng(0).normal(size=times.size)
    data = 0.375 + 1.94 * np.exp(-0.0129 * times) - 1.46 * np.exp(-0.0221 * times) + noise

    def f(p):
        model = p[0] + p[1] * jnp.exp(-p[3] * times) + p[2] * jnp.exp(-p[4] * times)
        return jnp.sum((model - data) ** 2)

    def solve(start, max_steps):
        return op.minimize(f, start, max_steps=max_steps, **options)

    spread = np.exp(0.1 * np.random.default_rng(1).normal(size=(40, 5)))
    starts, limits = np.float32([0.4, 100, -100, 0.015, 0.02] * spread), np.repeat([500, 20], 20)
    with jax.enable_x64(False):
        results = jax.device_get(jax.vmap(solve)(starts, limits))
    return results, results.fun > noise @ noise


@pytest.mark.slow
def test_a_fit_follows_a_floor_whose_slope_f_cannot_show(method):
    results, short = two_decays(method=method)
    assert np.mean((results.success & ~short)[:20]) >= 0.9
    # The others run out of steps on the way.
    assert short[20:].sum() >= 15 and not results.success[short].any()


def test_a_slope_that_rounding_could_hide_is_no_success():
    results, short = two_decays(lift=False)
    assert short.sum() >= 20 and not results.success[short].any()


def test_a_level_face_far_from_the_origin_is_a_success_in_float32():
    random = np.random.default_rng(0)
    costs = (abs(random.normal(size=(40, 3))) + 0.1) * 10 ** random.uniform(-2, 4, (40, 1))

    def solve(cost, start):
        excess = lambda x: cost @ (x - 300) - cost[0]  # noqa: E731
        return op.minimize(excess, start + 300, eq=excess)

    with jax.enable_x64(False):
        results = jax.vmap(solve)(np.float32(costs), np.float32(random.normal(size=(40, 3))))
    assert results.success.all()


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_a_derivative_is_right_or_nan_and_never_a_silent_zero(mode):
    """In each, both variables equal p. A line of solutions keeps its derivative of least norm."""

    def solve(p, stiffness, square, quartic, kink):
        def f(x):
            along = x[0] + x[1] - 2 * p
            others = quartic * along**4 + kink * (jax.nn.relu(along) + jax.nn.relu(-along))
            return stiffness * (x[0] - x[1]) ** 2 + square * along**2 + others

        return op.minimize(f, jnp.full(2, 2.0)).x

    cases = np.float32(
        [[1e3, 1, 0, 0], [0, 1, 0, 0], [1e8, 1, 0, 0], [1e10, 1, 0, 0], [1, 0, 0, 1], [1, 0, 1, 0]]
    )
    with jax.enable_x64(False):
        slopes = np.asarray(jax.jit(jax.vmap(lambda case: mode(solve)(2.0, *case)))(cases))
    close(slopes[:2], np.ones((2, 2)), 1e-2)
    assert np.all(np.isnan(slopes[2:]) | (abs(slopes[2:] - 1) < 1e-2))


def test_drag_from_rest_inside_a_scan_and_its_derivative():
    @jax.jit
    def thrust(aim, first):
        def miss(push):
            def step(speed, _):
                return speed + 0.1 * (push - 0.1 * jnp.linalg.norm(speed) * speed), None

            return jax.lax.scan(step, jnp.full(2, first), length=5)[0] - aim

        return op.minimize(lambda push: jnp.sum(miss(push) ** 2 + push**2 / 9), jnp.zeros(2)).x

    aim = np.array([2.0, 1])
    close(thrust(aim, 0.0), thrust(aim, 1e-9))
    close(jax.jacfwd(thrust)(aim, 0.0), central_difference(lambda aim: thrust(aim, 0.0), aim), 1e-5)


def test_the_square_of_a_norm_keeps_its_curvature_at_the_tip():
    def nearest(p):
        return op.minimize(lambda x: jnp.linalg.norm(x - p) ** 2, jnp.zeros(2)).x

    close(jax.jit(jax.jacfwd(nearest))(np.array([1.0, 2])), np.eye(2))
