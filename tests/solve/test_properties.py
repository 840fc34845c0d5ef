"""Seeded problems built around a known KKT point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import INNERS, kkt_error

VARIABLES, ROWS, EQUALITIES = 6, 7, 2
BOUNDS = -4.0, 4.0


def objective(x, data):
    offset = x - data["x"]
    return (
        data["gradient"] @ offset + offset @ data["hessian"] @ offset / 2 + jnp.sum(offset**4) / 10
    )


def ineq(x, data):
    offset = x - data["x"]
    return data["rows"] @ offset + data["bends"] * (offset @ offset) - data["slacks"]


def eq(x, data):
    return data["planes"] @ (x - data["x"])


def build(random, convex):
    """Rows 0 and 1 are active, row 2 repeats row 0, and row 3 is active with a zero multiplier."""
    x = random.uniform(-2, 2, VARIABLES)
    x[0] = BOUNDS[0]
    rows, planes = (
        random.normal(size=(ROWS, VARIABLES)),
        random.normal(size=(EQUALITIES, VARIABLES)),
    )
    bends = random.uniform(0 if convex else -0.1, 0.3, ROWS)
    rows[2], bends[2], planes[1] = 2 * rows[0], 2 * bends[0], -3 * planes[0]
    root = random.normal(size=(VARIABLES, VARIABLES))
    gradient = -random.uniform(0.1, 3, 2) @ rows[:2] - random.normal() * planes[0]
    gradient[0] += random.uniform(0.1, 2)
    return {
        "x": x,
        "gradient": gradient,
        "hessian": root @ root.T + (0.1 if convex else -2) * np.eye(VARIABLES),
        "rows": rows,
        "bends": bends,
        "slacks": np.r_[np.zeros(4), random.uniform(0.1, 3, ROWS - 4)],
        "planes": planes,
    }


@pytest.mark.parametrize("inner", INNERS)
def test_success_always_means_kkt_and_convex_problems_reach_their_point(minimize, inner):
    @jax.jit
    def solve(x0, data):
        result = minimize(
            objective, x0, ineq=ineq, eq=eq, bounds=BOUNDS, args=data, inner=INNERS[inner]
        )
        parts = (lambda x, part=part: part(x, data) for part in (objective, ineq, eq))
        return result, kkt_error(result, *parts, BOUNDS) / jnp.maximum(
            1, abs(jax.grad(objective)(result.x, data)).max()
        )

    random = np.random.default_rng(1)
    for convex in (True, False):
        successes = 0
        for _ in range(40):
            data = build(random, convex)
            result, error = solve(random.uniform(-6, 6, VARIABLES), data)
            successes += bool(result.success)
            assert not result.success or error < 1e-6
            if convex:
                assert result.success and abs(result.fun) < 1e-6
                assert np.abs(result.x - data["x"]).max() < 1e-3
        assert successes >= 36
