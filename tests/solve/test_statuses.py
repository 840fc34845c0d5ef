import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, f11, g11, member

import objpen_jax as op
from objpen_jax import Status


def solve_member(minimize, low, slope, curvature, **options):
    """Infeasible if low > 2, and unbounded if the curvature is zero."""
    return minimize(
        lambda x, low, slope, curvature: curvature * jnp.sum(x**2) - slope * x[1],
        [0.4, 0.7],
        ineq=lambda x, low, *_: jnp.array([low - x[0], x[0] - 2, x[0] - x[1]]),
        args=(low, slope, curvature),
        **options,
    )


def test_infeasible(minimize):
    result = solve_member(minimize, 3.0, 0.0, 1.0)
    assert result.status == Status.INFEASIBLE and not result.success
    assert 2 - 1e-6 <= result.x[0] <= 3 + 1e-6 and result.x[0] <= result.x[1] + 1e-6
    assert "another start" in result.message


def test_infeasible_returns_the_least_violation_in_the_users_units(minimize):
    def discs(x):
        return jnp.array([jnp.sum(x**2) - 1, 3 * ((x[0] - 8) ** 2 + x[1] ** 2 - 1)])

    result = minimize(lambda x: x[0] + 3 * x[1], [0.4, 0.7], ineq=discs)
    assert result.status == Status.INFEASIBLE
    close(result.x, [6, 0], 1e-4)


@pytest.mark.parametrize("demand", [1e8, 1e10, 1e12])
def test_a_far_feasible_region_is_not_called_infeasible(minimize, demand):
    result = minimize(lambda x: jnp.sum(x**2), [1.0, 2.0], ineq=lambda x: demand - jnp.sum(x))
    assert result.success
    close(result.x / demand, [0.5, 0.5])


def test_unbounded(minimize):
    for result in (
        solve_member(minimize, 1.0, 1.0, 0.0),
        minimize(lambda x: -x[0] - x[1], [0, 0], ineq=lambda x: x[0] - x[1]),
    ):
        assert result.status == Status.UNBOUNDED and "missing bound" in result.message
        assert result.fun < -1e15 and result.x[0] <= result.x[1]


def test_max_steps_returns_the_best_point_so_far(minimize):
    results = [minimize(f11, [0, 0, 0, 0], ineq=g11, max_steps=steps) for steps in range(7)]
    assert [int(result.steps) for result in results] == list(range(7))
    assert all(result.status == Status.MAX_STEPS for result in results)
    assert all(g11(result.x).max() <= 1e-4 for result in results)
    values = [float(result.fun) for result in results]
    assert values == sorted(values, reverse=True) and values[-1] < values[0]
    assert "Raise max_steps" in results[0].message


def test_a_kink_stalls_at_the_minimum_without_claiming_success(minimize):
    result = minimize(lambda x: jnp.abs(x - 1 / 3) + 0.3 * x, 2.0, max_steps=10_000, lift=False)
    assert result.status == Status.STALLED and "smooth" in result.message
    close(result.x, 1 / 3)


def test_nonfinite_names_the_function():
    def solve(a, b, c):
        return op.minimize(
            lambda x, a, b, c: x**2 + a,
            1.0,
            ineq=lambda x, a, b, c: x + jnp.log(b),
            eq=lambda x, a, b, c: jnp.sqrt(c + x - jax.lax.stop_gradient(x)),
            args=(a, b, c),
        )

    expected = {
        (np.nan, 1.0, 1.0): "value of f,",
        (0.0, -1.0, 1.0): "value of ineq",
        (0.0, 1.0, 0.0): "gradient of eq",
    }
    for args, culprit in expected.items():
        result = solve(*args)
        assert result.status == Status.NONFINITE and culprit in result.message
        assert result.x == 1


def test_invalid_input_when_traced():
    solve = jax.jit(
        lambda x0, upper, tol: op.minimize(lambda x: x**2, x0, bounds=(1, upper), tol=tol)
    )
    assert solve(3.0, 2.0, 1e-8).success
    for inputs in [(3.0, 0.0, 1e-8), (np.nan, 2.0, 1e-8), (3.0, np.nan, 1e-8), (3.0, 2.0, -1.0)]:
        assert solve(*inputs).status == Status.INVALID_INPUT
    assert "lo <= hi" in solve(3.0, 0.0, 1e-8).message


# With NewtonCG the members run in lockstep, as they do on an accelerator.
@pytest.mark.parametrize(
    ("method", "inner"),
    [("primal-dual", op.Newton()), ("primal-dual", op.NewtonCG()), ("penalty", op.NewtonCG())],
    ids=str,
)
@pytest.mark.slow
def test_failed_members_leave_the_others_as_they_are(minimize, inner):
    solve = jax.jit(jax.vmap(lambda *args: solve_member(minimize, *args, inner=inner)))
    mixed = solve(
        jnp.array([1.0, 3, 1, 1]), jnp.array([6.0, 0, 1, jnp.nan]), jnp.array([1.0, 1, 0, 1])
    )
    healthy = solve(jnp.ones(4), jnp.full(4, 6.0), jnp.ones(4))
    expected = [Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED, Status.NONFINITE]
    assert mixed.status.tolist() == expected
    close(mixed.x[0], [1, 3])
    jax.tree.map(np.testing.assert_array_equal, member(mixed, 0), member(healthy, 0))


@pytest.mark.slow
def test_rounding_in_float32_hides_no_violation_of_an_inequality(minimize):
    def solve(area):
        def shortfall(x):
            return area - x[0] * x[1]

        return minimize(
            jnp.sum, np.array([900, 2000], np.float32), ineq=shortfall, bounds=(1, None)
        )

    areas = np.linspace(1e6, 2e6, 30, dtype=np.float32)
    result = jax.vmap(solve)(areas)
    x = np.asarray(result.x, np.float64)
    assert result.success.all()
    assert np.all(areas - x[:, 0] * x[:, 1] <= 1e-3)
    close(result.fun, 2 * np.sqrt(areas), 1e-3)
