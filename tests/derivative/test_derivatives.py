import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import INNERS, central_difference, close

import objpen_jax as op

# Each row is f, its constraints, p and dx/dp.
ROWS = {
    "active": (
        lambda x, p: (x[0] - p) ** 2 + x[1] ** 2,
        {"eq": lambda x, p: x[0] + x[1] - 1},
        3.0,
        [0.5, -0.5],
    ),
    "zero_multiplier": (
        lambda x, p: (x[0] - 2 * p) ** 2,
        {"eq": lambda x, p: x[1] - 3 * x[0]},
        0.0,
        [2, 6],
    ),
    "redundant": (
        lambda x, p: x @ x,
        {"eq": lambda x, p: [x.sum() - p, x.sum() - p]},
        4.0,
        [0.5, 0.5],
    ),
    "weakly_active": (
        lambda x, p: x @ x,
        {"eq": lambda x, p: x.sum() - p, "ineq": lambda x, p: x[0] - 1},
        2.0,
        [0.5, 0.5],
    ),
    "not_isolated": (lambda x, p: (x.sum() - p) ** 2, {}, 1.0, [0.5, 0.5]),
}


def both_ways(f, constraints, p, **options):
    """The solve with p in `args`, and with p captured."""
    captured = {name: lambda x, part=part: part(x, p) for name, part in constraints.items()}
    return (
        op.minimize(f, [0.3, 0.2], args=p, **constraints, **options),
        op.minimize(lambda x: f(x, p), [0.3, 0.2], **captured, **options),
    )


@pytest.mark.parametrize("name", ROWS)
def test_known_derivatives_of_solutions(name):
    f, constraints, p, expected = ROWS[name]

    def solutions(p):
        # How p is passed has nothing to do with the kind of solution, so one row tries both ways.
        if name == "active":
            return [result.x for result in both_ways(f, constraints, p)]
        return [op.minimize(f, [0.3, 0.2], args=p, **constraints).x]

    for derivative in jax.jit(jax.jacrev(solutions))(p):
        close(derivative, expected)


def test_a_singular_system_without_matrices():
    """The first two variables are not isolated, and the third has a redundant row."""

    def solution(p):
        return op.minimize(
            lambda v: (v[0] + v[1] - p) ** 2 + v[2] ** 2,
            [0.3, 0.2, 0.0],
            eq=lambda v: [v[2] - 3 * p, v[2] - 3 * p],
            inner=op.NewtonCG(),
        ).x

    derivative = jax.jit(jax.jacrev(solution))(1.0)
    close([derivative[0] + derivative[1], derivative[2]], [1, 3])
    assert 0 < derivative[0] < 1


@pytest.mark.slow
def test_first_and_second_derivatives_of_the_optimal_value():
    def values(p):
        return jnp.stack(
            [r.fun for r in both_ways(lambda x, p: -x.sum(), {"ineq": lambda x, p: x @ x - p}, p)]
        )

    first, second = jax.jit(lambda p: jax.jvp(jax.jacrev(values), (p,), (1.0,)))(2.0)
    close(first, [-0.5, -0.5])
    close(second, [0.125, 0.125])


@pytest.mark.slow
def test_bounds_and_x0():
    def outputs(inputs):
        lower, upper, x0 = inputs
        result = op.minimize(lambda x: (x - 3) ** 2, x0, bounds=(lower, upper))
        return jnp.array([result.x, result.fun, result.multipliers.upper])

    jacobian = jax.jit(jax.jacfwd(outputs))
    for lower in (0.0, 1.0):
        close(jacobian(jnp.array([lower, 1.0, 0.5])), [[0, 1, 0], [0, -4, 0], [0, -2, 0]])
    close(jacobian(jnp.array([0.0, 5.0, 0.5])), np.zeros((3, 3)))


@pytest.mark.parametrize("inner", ["newton", "lbfgs", "cg"])
@pytest.mark.slow
def test_random_nonlinear_problems_agree_with_differences(inner):
    @jax.jit
    def outputs(p, matrix):
        result = op.minimize(
            lambda x, power: (
                jnp.sum((matrix @ x["a"] - p[0]) ** power)
                + jnp.sum(jnp.cosh(x["a"] - 2))
                - 9 * x["b"]
            ),
            {"a": np.zeros(3), "b": 0.0},
            ineq=lambda x, _: [x["a"] @ x["a"] + x["b"] ** 2 - 1 - p[1], x["b"] - 50],
            eq=lambda x, _: x["a"][0] - p[2] * jnp.sin(x["a"][1]) / 3,
            bounds=(None, {"a": None, "b": p[3] / 4}),
            args=2,
            inner=INNERS[inner],
            tol=1e-12,
        )
        return jax.flatten_util.ravel_pytree((result.x, result.fun, result.multipliers))[0]

    jacobian = jax.jit((jax.jacfwd if inner == "lbfgs" else jax.jacrev)(outputs))
    random = np.random.default_rng(0)
    for _ in range(5):
        p, matrix = random.uniform(0.5, 1.5, 4), random.normal(size=(2, 3)) / 2
        close(jacobian(p, matrix), central_difference(lambda p, m=matrix: outputs(p, m), p, 1e-3))


def projection(p, **options):
    """The nearest point of the unit ball, which is p / |p| from outside."""
    return op.minimize(
        lambda x: jnp.sum((x - p) ** 2), jnp.zeros_like(p), ineq=lambda x: x @ x - 1, **options
    ).x


@pytest.mark.slow
def test_a_hessian_through_vmap_and_scan():
    def loss(project, p):
        _, points = jax.lax.scan(lambda k, _: (k + 1, jax.vmap(project)(k * p)), 1.0, length=2)
        return jnp.sum(points[..., 0] ** 3 * points[..., 1])

    p = jnp.array([[2.0, 1.0], [-1.0, 3.0]])
    found = jax.jit(jax.hessian(lambda p: loss(projection, p)))(p)
    close(found, jax.hessian(lambda p: loss(lambda q: q / jnp.linalg.norm(q), p))(p))


def test_a_second_derivative_without_matrices():
    def first(t):
        return projection(jnp.array([t, 4.0]), inner=op.NewtonCG())[0]

    close(jax.jit(jax.grad(jax.grad(first)))(3.0), -3 * 16 * 3 / 5**5)


@pytest.mark.slow
def test_float32_agrees_with_the_closed_form():
    points = np.random.default_rng(0).uniform(1, 3, (20, 3)).astype(np.float32)
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(jax.jacrev(projection)))(points)
    close(found, jax.vmap(jax.jacrev(lambda p: p / jnp.linalg.norm(p)))(points), 1e-3)


@pytest.mark.slow
def test_a_solve_inside_an_objective():
    def outer(angle):
        return jnp.sum((projection(jnp.array([2.0, angle])) - jnp.array([0.6, 0.8])) ** 2)

    result = op.minimize(outer, 1.0)
    assert result.success
    close(result.x, 8 / 3)


@pytest.mark.parametrize("mode", ["nan", "zero"])
@pytest.mark.slow
def test_a_failed_member_has_no_plausible_derivative(mode):
    def loss(shared, lows):
        def solve(low):
            return op.minimize(
                lambda x: (x - shared) ** 2,
                0.0,
                ineq=lambda x: [shared * low - x, x - 9],
                failure_derivative=mode,
            )

        results = jax.vmap(solve)(lows)
        return jnp.sum(results.x + results.fun)

    by_shared, by_lows = jax.jit(jax.grad(loss, (0, 1)))(1.0, jnp.array([2.0, 20.0, jnp.nan]))
    close(by_lows[0], 3)
    if mode == "nan":
        assert np.isnan(by_shared) and np.isnan(by_lows[1:]).all()
    else:
        close([by_shared, *by_lows[1:]], [4, 0, 0])


def test_a_mixed_second_derivative_in_reverse_mode():
    def first(p, q):
        return op.minimize(
            lambda x: jnp.sum((x - p) ** 2), np.zeros(2), eq=lambda x: q * x[0] - x[1]
        ).x[0]

    # The solution has x₀ = p(1 + q) / (1 + q²).
    close(jax.jit(jax.grad(jax.grad(first), 1))(1.0, 2.0), -7 / 25)


def test_a_vertex_of_a_linear_programme_of_thirty_variables():
    def solve(limits):
        return op.minimize(lambda x: -jnp.sum(x), np.zeros(30), ineq=lambda x: 2 * x - limits).x

    close(jax.jit(jax.jacobian(solve))(np.linspace(1, 2, 30)), np.eye(30) / 2)
