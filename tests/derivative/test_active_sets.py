"""Answers and derivatives that depend on telling which constraints hold, in any units."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from support import INNERS, central_difference, close

import objpen_jax as op

PRECISIONS = pytest.mark.parametrize("double", [True, False], ids=["64", "32"])


@PRECISIONS
@pytest.mark.slow
def test_a_light_term_beside_a_heavy_one(double):
    def solve(cap):
        weight = 1e10 if double else 1e4
        result = op.minimize(
            lambda x: weight * (x[0] - 1) ** 2 + (x[1] - 2) ** 2,
            [0.0, 0.0],
            ineq=lambda x: x[1] - cap,
        )
        return jnp.array([result.x[1], result.fun])

    with jax.enable_x64(double):
        close(jax.jit(jax.jacfwd(solve))(1.0), [1, -2], 1e-4)


@pytest.mark.parametrize(("method", "double"), [("primal-dual", False), ("penalty", True)])
@pytest.mark.slow
def test_a_small_ball_stays_in_the_derivative(minimize, double):
    """The solution is the radius times the direction."""
    direction = np.array([0.6, 0.8])

    def solve(radius):
        return minimize(lambda x: -x @ direction, [0.5, 0.5], ineq=lambda x: x @ x - radius**2).x

    with jax.enable_x64(double):
        close(jax.jit(jax.jacfwd(solve))(1e-5 if double else 3e-3), direction, 1e-2)


def portfolios(count, assets=20):
    """Each with its exact solution and Jacobian, by an active-set method in NumPy."""
    random = np.random.default_rng(0)
    for _ in range(count):
        loads = random.normal(0, 0.1, (assets, 3))
        risk, mean = (
            loads @ loads.T + np.diag(random.uniform(0.01, 0.04, assets)),
            random.normal(0.05, 0.02, assets),
        )
        held = np.ones(assets, bool)
        while True:
            rows = np.append(held, True)
            system = np.block(
                [[2 * risk, np.ones((assets, 1))], [np.ones((1, assets)), np.zeros((1, 1))]]
            )
            inverse = np.zeros_like(system)
            inverse[np.ix_(rows, rows)] = np.linalg.inv(system[np.ix_(rows, rows)])
            solution = inverse @ np.append(mean, 1)
            wrong = np.where(held, solution[:-1], (system @ solution)[:-1] - mean)
            if wrong.min() >= 0:
                break
            held[np.argmin(wrong)] ^= True
        yield risk, mean, solution[:-1], inverse[:-1, :-1]


@pytest.mark.parametrize(
    ("inner", "double"),
    [("newton", True), ("newton", False), ("sparse", False), ("cg", True), ("lbfgs", False)],
)
@pytest.mark.slow
def test_long_only_portfolios(inner, double):
    def solve(risk, mean):
        result = op.minimize(
            lambda w: w @ risk @ w - mean @ w,
            jnp.full(20, 0.05),
            eq=lambda w: w.sum() - 1,
            bounds=(0, None),
            inner=INNERS[inner],
        )
        return result.x, result.x

    risks, means, weights, jacobians = map(np.array, zip(*portfolios(40), strict=True))
    with jax.enable_x64(double):
        found, x = jax.jit(jax.vmap(jax.jacrev(solve, 1, has_aux=True)))(risks, means)
    errors = np.abs(found - jacobians).max(axis=(1, 2)) / np.abs(jacobians).max(axis=(1, 2))
    assert errors.max() < (1e-6 if double else 1e-2)
    # A weight that is only just held or let go is the least accurate.
    misses = np.abs(x - weights).max(axis=1)
    assert misses.max() < (1e-6 if double else 1e-4)
    assert inner == "lbfgs" or np.quantile(misses, 0.9) < 2e-6


def nearly_singular_vertices(count, least, gap, size=6):
    """Linear programmes whose solution is 0, with two more rows that pass by at `gap`."""
    random = np.random.default_rng(0)
    for _ in range(count):
        left, right = np.linalg.qr(random.normal(size=(2, size, size)))[0]
        tight = left @ np.diag([1] * (size - 1) + [least]) @ right
        rows = np.vstack([tight, right[-1], -right[-1]])
        rows[size:] += random.normal(0, 0.3, (2, size))
        limits = np.append(np.zeros(size), gap * random.uniform(1, 3, 2))
        cost = -(10 ** random.uniform(-2, 0, size)) @ tight
        yield cost, rows, limits, np.hstack([np.linalg.inv(tight), np.zeros((size, 2))])


@pytest.mark.parametrize(
    ("method", "inner", "clear"),
    [
        ("primal-dual", "newton", 2e-3),
        ("primal-dual", "sparse", 2e-3),
        ("primal-dual", "cg", 1e-2),
        ("penalty", "newton", 2e-3),
    ],
)
@pytest.mark.slow
def test_a_nearly_singular_vertex_gets_the_right_derivative_or_nan(method, inner, clear):
    def solve(cost, rows, limits):
        return op.minimize(
            lambda x: cost @ x,
            jnp.full(6, 2.0),
            ineq=lambda x: rows @ (x - 1) - limits,
            method=method,
            inner=INNERS[inner],
        ).x

    differentiate = jax.jit(jax.vmap(jax.jacrev(solve, 2)))
    for least, gap in itertools.product((clear, 1e-3, 3e-4, 1e-5), (1e-3, 1)):
        vertices = nearly_singular_vertices(100, least, gap)
        *programmes, jacobians = map(np.array, zip(*vertices, strict=True))
        with jax.enable_x64(False):
            found = np.asarray(differentiate(*programmes))
        sizes = np.abs(jacobians).max(axis=(1, 2), keepdims=True)
        assert not np.any(np.abs(found - jacobians) > 1e-2 * sizes)
        refused = np.isnan(found).all(axis=(1, 2))
        assert np.array_equal(refused, np.isnan(found).any(axis=(1, 2)))
        assert least < clear or refused.sum() <= 3


@PRECISIONS
@pytest.mark.slow
def test_a_degenerate_transport_plan_with_inexact_supplies(double):
    """The plan is a permutation, so it grows in proportion to the amounts."""

    def plan(amount, costs, supplies):
        return op.minimize(
            lambda plan: jnp.sum(costs * plan),
            jnp.full((5, 5), 0.2),
            eq=lambda plan: [plan.sum(1) - amount * supplies, plan.sum(0) - amount],
            bounds=(0, None),
        ).x

    random = np.random.default_rng(0)
    costs = random.uniform(size=(30, 5, 5))
    supplies = 1 + random.uniform(-1, 1, (30, 5)) * (1e-12 if double else 1e-6)
    with jax.enable_x64(double):
        found = jax.jit(jax.vmap(jax.jacfwd(plan), (None, 0, 0)))(1.0, costs, supplies)
    close(found, [np.eye(5)[linear_sum_assignment(each)[1]] for each in costs], 1e-4)


def dispatch(prices, cap, top=200, **options):
    upper = jnp.array([cap, 200, top])
    return op.minimize(
        lambda x: jnp.asarray(prices) @ x,
        [1.0, 1.0, 1.0],
        eq=lambda x: x.sum() - 100,
        bounds=(0, upper),
        **options,
    )


@PRECISIONS
@pytest.mark.slow
def test_close_prices(double):
    prices = np.array([20, 20 + (1e-5 if double else 3e-3), 50])
    with jax.enable_x64(double):
        close(jax.jit(jax.jacfwd(lambda cap: dispatch(prices, cap).x))(60.0), [1, -1, 0], 1e-4)


def test_costs_far_apart_in_float32():
    with jax.enable_x64(False):
        result = dispatch(np.array([20, 21, 1e6]), 60, np.inf)
    assert result.success
    close(result.x, [60, 40, 0], 1e-5)


@pytest.mark.slow
def test_a_trace_amount_is_right_in_relative_terms():
    def log_amount(shift):
        def energy(x):
            return x @ (jnp.log(x) - 1 + jnp.array([shift, 14 * np.log(10)]))

        return jnp.log(
            op.minimize(energy, [0.1, 0.2], eq=lambda x: x[1] - x[0] - 0.1, bounds=(0, None)).x[0]
        )

    close(jax.jit(jax.value_and_grad(log_amount))(0.0), [np.log(1e-13), -1], 1e-6)


def test_a_kink_that_is_not_lifted_returns_the_best_point_and_an_honest_status():
    def kink(t):
        return jax.lax.cond(t > 0, lambda: t, lambda: -t)

    result = op.minimize(lambda x: kink(x[0] - 1) + x[1] / 2, [3.0, 0.0], eq=lambda x: x.sum() - 3)
    assert result.status == op.Status.STALLED
    close(result.x, [1, 2], 1e-5)


@pytest.mark.parametrize("form", ["bound", "row"])
@pytest.mark.slow
def test_a_relaxed_solution_and_its_derivatives_to_second_order(form):
    def solve(inputs):
        p, relaxation = inputs
        wall = {"bounds": (0, None)} if form == "bound" else {"ineq": lambda x: -x}
        # At p = 0 a second derivative is the difference of two terms of 250, so x must be sharp.
        result = op.minimize(
            lambda x: (x - p) ** 2 / 2, 1.0, relaxation=relaxation, tol=1e-11, **wall
        )
        return jnp.array([result.x, result.fun])

    def formula(inputs):
        p, relaxation = inputs
        x = (p + jnp.sqrt(p**2 + 4 * relaxation)) / 2
        return jnp.array([x, (x - p) ** 2 / 2])

    def orders(function):
        """In one pass, so that one solver is compiled."""

        def two(inputs):
            slope, value = jax.jacrev(lambda at: (function(at),) * 2, has_aux=True)(inputs)
            return slope, (value, slope)

        return jax.jit(jax.vmap(jax.jacfwd(two, has_aux=True)))

    points = jnp.array([[-1.0, 0.1], [0.0, 1e-3], [2.0, 5.0], [-3.0, 1e-6]])
    jax.tree.map(close, orders(solve)(points), orders(formula)(points))


@pytest.mark.parametrize("inner", ["newton", "cg"])
@pytest.mark.slow
def test_a_relaxed_linear_programme_has_a_useful_derivative(inner):
    @jax.jit
    def solve(inputs):
        return dispatch(inputs[:3], inputs[3], relaxation=inputs[4], inner=INNERS[inner]).x

    inputs = np.array([20, 21, 23, 60, 5.0])
    jacobian = jax.jit(jax.jacrev(solve))(inputs)
    assert jacobian[0, 0] < -1
    close(jacobian, central_difference(solve, inputs, 1e-2), 1e-4)
    close(solve(inputs * np.array([1, 1, 1, 1, 0])), [60, 40, 0])


@pytest.mark.slow
def test_relaxation_everywhere_and_its_refusal():
    expected = (1 + 5**0.5) / 2
    options = {"bounds": (0, None), "relaxation": 1.0}
    close(op.minimize_batch(lambda x: (x - 1) ** 2 / 2, np.ones(2), **options).x, expected)
    close(op.multistart(lambda x: (x - 1) ** 2 / 2, np.ones(2), **options).best.x, expected)
    close(op.minimax(lambda x: (x - 1) ** 2 / 2, 1.0, **options).x, expected)
    with pytest.raises(ValueError, match="relaxation must be.*at least zero"):
        op.minimize(jnp.square, 1.0, relaxation=-1)
    traced = jax.jit(lambda relaxation: op.minimize(jnp.square, 1.0, relaxation=relaxation))
    assert traced(-1.0).status == op.Status.INVALID_INPUT
