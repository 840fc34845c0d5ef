import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import F11, INNERS, close, f11, g11

import objpen_jax as op


def solve(minimize, x0, p, **options):
    return minimize(
        lambda x, p: f11(x) + 10 * (p - 1) * x[2],
        x0,
        ineq=lambda x, p: g11(x) - 5 * (p - 1),
        bounds=(-20, 20),
        args=p,
        **options,
    )


@pytest.mark.slow
def test_a_warm_path_in_scan_takes_a_fraction_of_the_steps(minimize, method):
    def follow(earlier, p):
        result = solve(minimize, earlier.x, p, warm_start=earlier)
        return result, result

    path, share = 1.01 ** np.arange(1, 21), 2 if method == "penalty" else 3
    along = jax.jit(lambda first: jax.lax.scan(follow, first, jnp.asarray(path))[1])
    for start in np.zeros(4), np.full(4, 5.0):
        warm = along(solve(minimize, start, 1.0))
        cold = [solve(minimize, start, float(p)) for p in path]
        assert warm.success.all()
        close(warm.x, [result.x for result in cold])
        assert share * warm.steps.sum() <= sum(result.steps for result in cold)


@pytest.mark.slow
def test_a_warm_path_along_a_vertex_of_a_nonconvex_problem(minimize):
    def corner(x0, p, **options):
        return minimize(
            lambda x: x[0] * x[3] * jnp.sum(x[:3]) + (10 * p - 9) * x[2],
            x0,
            ineq=lambda x: 30 - 5 * p - jnp.prod(x),
            eq=lambda x: jnp.sum(x**2) - 40,
            bounds=(1, 5),
            **options,
        )

    def follow(earlier, p):
        result = corner(earlier.x, p, warm_start=earlier)
        return result, result

    path = np.linspace(1.2, 1.35, 16)
    _, warm = jax.lax.scan(follow, corner([1.0, 5, 5, 1], path[0]), path[1:])
    assert warm.success.all() and warm.steps.max() <= 4
    # Two bounds and both rows are active, which leaves a quadratic in the square of x[2].
    close(warm.x[:, 2] ** 2, 7 + np.sqrt(49 - (6 - path[1:]) ** 2))


@pytest.mark.parametrize("inner", ["newton", "lbfgs"])
@pytest.mark.slow
def test_stale_and_failed_warm_starts_converge(minimize, inner):
    start = np.full(4, 5.0)
    stale, failed = solve(minimize, start, 3.0), solve(minimize, start, float("nan"))
    absurd = dataclasses.replace(
        stale, multipliers=jax.tree.map(lambda m: m + 1e6, stale.multipliers)
    )
    broken = dataclasses.replace(
        stale, multipliers=jax.tree.map(lambda m: m * np.nan, stale.multipliers)
    )
    for earlier in (stale, failed, absurd, broken):
        for x0 in (stale.x, start, np.full(4, -20.0)):
            result = solve(minimize, x0, 1.0, warm_start=earlier, inner=INNERS[inner])
            assert result.success
            close(result.fun, F11)


def test_a_solution_with_vanishing_entries_is_a_good_warm_start_for_lbfgs(minimize):
    def solve_for(x0, centre, earlier):
        return minimize(
            lambda x: jnp.sum(jnp.array([0.01, 1, 1, 3]) * (x - centre) ** 2) - 100,
            x0,
            bounds=([2, -50, -50, -50], 50),
            inner=op.LBFGS(),
            warm_start=earlier,
        )

    centre = np.array([0, 1e-6, -2e-6, 0])
    earlier = solve_for(np.ones(4), centre, None)
    for moved in (3 * centre, centre + 1e-3):
        result = solve_for(earlier.x, moved, earlier)
        assert result.success
        close(result.x, [2, *moved[1:]])


def test_a_warm_start_follows_a_change_below_the_tolerance_in_a_tiny_variable(minimize):
    def solve_for(x0, size, earlier):
        return minimize(lambda x: (x - 1) ** 2, x0, eq=lambda x: x - size, warm_start=earlier)

    earlier = solve_for(1e-4, 1e-4, None)
    result = solve_for(earlier.x, 1.00005e-4, earlier)
    assert result.success
    close(result.x / 1.00005e-4, 1)


def test_a_warm_start_of_another_shape_is_refused(minimize):
    with pytest.raises(ValueError, match="warm_start is for another problem"):
        minimize(f11, np.ones(4), warm_start=solve(minimize, np.ones(4), 1.0))
