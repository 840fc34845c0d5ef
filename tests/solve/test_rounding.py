"""Rounding excuses only what rounding can cause, and a feasible point rules out INFEASIBLE."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import objpen_jax as op


@pytest.mark.parametrize("bits", [64, 32])
def test_a_guarded_quotient_excuses_no_violation(bits):
    """A logarithmic mean of two numbers that the other rows make equal."""

    def rows(z):
        first, second = 75 - z[0], z[1] - 12
        mean = jnp.where(first == second, first, (second - first) / jnp.log(second / first))
        return z[2] - jnp.array([3100 * (75 - z[1]), 3100 * (z[0] - 12), 5200 * mean])

    with jax.enable_x64(bits == 64):
        result = op.minimize(lambda z: 0 * z[0], [40.0, 50.0, 9e4], eq=rows, max_steps=80)
    assert not result.success or result.residuals.feasibility < (1e-3 if bits == 64 else 15)


@pytest.mark.parametrize("bits", [64, 32])
@pytest.mark.parametrize("limit", [{"bounds": (None, 70)}, {"ineq": lambda x: x - 70}])
def test_a_pole_at_a_limit_is_no_minimum(bits, limit):
    with jax.enable_x64(bits == 64):
        result = op.minimize(lambda x: 40 + 0.6 * jnp.log(70 - x), 1.0, max_steps=80, **limit)
    assert not result.success


def test_a_steep_slope_at_a_far_bound_is_a_minimum_in_float32():
    with jax.enable_x64(False):
        straight = op.minimize(lambda x: 300 * (x - 1e6), 2e6, bounds=(1e6, None))
        root = op.minimize(lambda x: (x - 100) ** 0.8, 150.0, bounds=(100, None))
    assert straight.success and root.success
    close([straight.x, root.x], [1e6, 100])


def test_noisy_curvature_beside_a_guard_does_not_stop_a_sparse_solve(minimize):
    def sinc(w):
        size = jnp.linalg.norm(w, axis=1, keepdims=True)
        return jnp.where(size > 0, jnp.sin(size) / size, 1) * w

    with jax.enable_x64(False):
        result = minimize(
            lambda z: jnp.sum((z["y"] - 0.3) ** 2),
            {"w": np.full((9, 2), 0.1), "y": np.zeros((9, 2))},
            eq=lambda z: [z["y"] - sinc(z["w"]), z["w"][0]],
            inner=op.SparseNewton(),
        )
    assert result.success
    close(result.fun, 0.18, 1e-4)


def test_a_feasible_start_is_never_followed_by_infeasible_or_a_worse_answer():
    sizes, prices = jnp.array([1.0, 1.5, 2, 3, 4, 6]), jnp.array([5.0, 8, 12, 20, 31, 55])
    pick = lambda k: jnp.round(k).astype(int)  # noqa: E731
    result = op.minimize(
        lambda k: prices[pick(k)].sum(),
        [4.0, 3.0, 2.0],
        ineq=lambda k: jnp.sum(np.array([9, 4, 1]) / sizes[pick(k)] ** 4) - 0.15,
        bounds=(0, 5),
    )
    assert result.status != op.Status.INFEASIBLE
    assert result.fun <= 63 and result.residuals.feasibility == 0
