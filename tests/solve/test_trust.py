"""Problems that once gave a wrong success, or a failure at the answer. Each stands for a kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import OPTIONS, close, evaluated, flat_problem

import objpen_jax as op
from examples import goddard, hanging
from objpen_jax._src.primal_dual.method import PrimalDual
from objpen_jax._src.solve.certificate import KKTTest


def test_many_small_products_do_not_add_up_to_a_wrong_ripple(minimize):
    angles = np.pi * np.r_[np.linspace(0, 0.2, 100), np.linspace(0.3, 1, 300)]
    basis, wanted = np.cos(np.outer(angles, np.arange(29))), 1.0 * (angles < 0.21 * np.pi)
    rows, limits = np.c_[np.r_[basis, -basis], -np.ones(800)], np.r_[wanted, -wanted]
    least = scipy.optimize.linprog(np.eye(30)[-1], rows, limits, bounds=(None, None)).fun
    with jax.enable_x64(False):
        result = minimize(lambda x: x[-1], np.zeros(30), ineq=lambda x: rows @ x - limits)
    assert result.success
    close(result.fun / least, 1, 5e-3)


@pytest.mark.slow
def test_a_fit_follows_a_narrow_valley_to_its_end_in_float32(minimize):
    heat = np.linspace(50, 125, 16)

    def misses(p, numpy=np):
        return p[0] * numpy.exp(p[1] / (heat + p[2])) - data

    data = np.round(0.006 * np.exp(6150 / (heat + 344)) + 2 * np.sin(np.arange(16.0) ** 2))
    start = [0.02, 4000.0, 250.0]
    best = scipy.optimize.least_squares(misses, start, method="lm", xtol=1e-14, ftol=1e-14)

    def solve(start):
        return minimize(lambda p: jnp.sum(misses(p, jnp) ** 2), start, bounds=(0, None))

    # About one path in a hundred reaches the valley's floor with a step that δw has damped.
    starts = start * np.exp(0.2 * np.random.default_rng(0).normal(size=(400, 3)))
    with jax.enable_x64(False):
        results = jax.vmap(solve)(np.float32(starts))
    # The few that run out of steps start where f is 10¹⁵ or more.
    assert results.success.mean() > 0.98
    found = np.float64(results.x[results.success])
    assert max(np.sum(misses(x) ** 2) for x in found) < 2.04 * best.cost


@pytest.mark.slow
def test_a_steep_variable_may_end_far_below_its_start_in_float32(minimize):
    heat, age = (grid.ravel() for grid in np.meshgrid([180.0, 225, 250, 275], [1.0, 8, 32, 64]))

    def misses(p, numpy=np):
        return p[0] - p[1] * age * numpy.exp(p[2] * heat) - data

    data = 2.6 - 5e-9 * age * np.exp(0.058 * heat) + 0.1 * np.sin(np.arange(16.0) ** 2)
    best = scipy.optimize.least_squares(misses, [2.6, 5e-9, 0.058], x_scale="jac", method="lm")

    def solve(start):
        return minimize(lambda p: jnp.sum(misses(p, jnp) ** 2), start)

    starts = [2, 1e-4, 0.01] * np.exp(0.2 * np.random.default_rng(0).normal(size=(20, 3)))
    with jax.enable_x64(False):
        results = jax.vmap(solve)(np.float32(starts))
    assert results.success.all()
    close(results.fun / (2 * best.cost), np.ones(20), 1e-2)


@pytest.mark.parametrize("power", [1, 2], ids=["simplex", "disc"])
@pytest.mark.slow
def test_a_solution_far_smaller_than_its_start_suggests_in_float32(minimize, power):
    """The rows' rounding must be judged at the solution's size, and not at the start's."""

    def solve(start, unit, weight):
        return minimize(
            lambda x: -weight * (x[0] + x[1]) / unit,
            jnp.full(2, start),
            ineq=lambda x: jnp.sum((x / unit) ** power) - 2,
            eq=lambda x: (x[0] - x[1]) / unit,
        )

    starts, units = (grid.ravel() for grid in np.meshgrid([0, 0.5], [1e-3, 1e-4, 1e-6, 1e-9]))
    with jax.enable_x64(False):
        for weights in (np.ones_like(units), units):
            results = jax.vmap(solve)(starts, units, weights)
            assert results.success.all()
            close(np.asarray(results.x) / units[:, None], np.ones((8, 2)), 1e-3)


def test_a_steep_row_that_costs_nothing_keeps_its_scale_in_float32(minimize):
    with jax.enable_x64(False):
        result = minimize(
            lambda x: x[1] ** 2 + x[1] ** 4, [0.5, 0.5], eq=lambda x: 1e6 * x[0] + x[1]
        )
    assert result.success and result.steps < 20
    close(result.x * np.array([1e6, 1], np.float32), [0, 0], 1e-3)


@pytest.mark.slow
def test_the_tip_of_a_cone_in_any_direction(minimize):
    def nearest(turn, tip, pull, x0):
        return minimize(
            lambda x: jnp.sum((turn @ (x - tip) - pull) ** 2),
            x0,
            ineq=lambda x: jnp.linalg.norm(turn[1:] @ (x - tip)) - turn[0] @ (x - tip),
        ).x

    random = np.random.default_rng(0)
    turns, (tips, pulls, starts) = random.normal(size=(20, 3, 3)), random.normal(size=(3, 20, 3))
    # A point of the polar cone is nearest to the tip.
    pulls[:, 0] = -2 * np.linalg.norm(pulls[:, 1:], axis=1)
    close(jax.jit(jax.vmap(nearest))(np.linalg.qr(turns)[0], tips, pulls, starts), tips, 1e-3)


def test_a_local_minimum_of_the_violation_is_left_behind(minimize):
    """Wächter and Biegler's example, with its constant varied."""
    for constant in (0.5, 0.3, 0.9):
        result = minimize(
            lambda x, _: x[0],
            [-2.0, 3, 1],
            eq=lambda x, constant: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - constant],
            bounds=([None, 0, 0], None),
            args=constant,
        )
        assert result.success
        close(result.x, [1, 0, 1 - constant])


def test_a_saddle_of_a_huge_violation_is_not_called_infeasible(minimize):
    for product in (1e9, -1e7):
        result = minimize(
            lambda x, _: x @ x, np.zeros(2), eq=lambda x, p: x[0] * x[1] - p, args=product
        )
        assert result.success
        close(result.fun, 2 * abs(product))


def test_nor_is_a_faint_slope_in_float32(minimize):
    with jax.enable_x64(False):
        result = minimize(lambda x: x @ x, np.zeros(3), ineq=lambda x: 1e8 - x.sum())
    assert result.success
    close(result.x, 1e8 / 3, 1e-3)


@pytest.mark.parametrize(
    ("example", "size", "best", "most_steps"),
    [(goddard, 40, -1.01280624, 50), (hanging, 800, 5.06852418, 25)],
    ids=["goddard", "hanging"],
)
@pytest.mark.slow
def test_a_trajectory_in_float32(example, size, best, most_steps):
    with jax.enable_x64(False):
        result = op.minimize(**example.problem(size))
    assert result.success and result.steps <= most_steps
    close(result.fun, best, 1e-4)


@pytest.mark.slow
def test_the_penalty_method_ends_a_long_trajectory_in_float32():
    """The rounding of many rows must not drown the multipliers."""
    with jax.enable_x64(False):
        result = op.minimize(**goddard.problem(400), method="penalty")
    # A change in the last digit of the start moves the steps anywhere between 70 and 330.
    assert result.success
    close(result.fun, -1.01283611, 1e-3)


def test_the_curvature_of_stale_multipliers_excuses_no_residual():
    problem = flat_problem(jnp.sum, 2, g=lambda x: x @ x - 9)
    evaluation, state = evaluated(problem, [1.0, 1.0])
    state = state._replace(iterate=state.iterate._replace(multipliers=jnp.array([1e18])))
    step = PrimalDual().step(evaluation, op.Newton(), OPTIONS, state)
    step.estimates = step.estimates._replace(move=jnp.zeros(2), multipliers=jnp.zeros(1))
    _, check = KKTTest(step, None).run(thorough=jnp.asarray(True), noisy=False)
    assert check.stationarity > 1e6
