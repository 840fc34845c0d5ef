"""The answer does not depend on the origin, the units or a far bound, and no success is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import F11, X11, close, f11, g11

import objpen_jax as op

MEMBERS = 60
GRID = np.linspace(-2, 2, 30)


def peak(y):
    return jnp.sum(((1 + y[1]) * jnp.exp(-((GRID - y[0]) ** 2)) - np.exp(-(GRID**2))) ** 2)


def valley(y):
    return 100 * (y[1] - y[0] ** 2) ** 2 + (1 - y[0]) ** 2


# Each is f, the rows, the answer and how far from it a start may lie. All share one program.
FAMILIES = [
    (lambda y: peak(y) + y[2] ** 2 + y[3] ** 2, lambda y: y[1:] - 5, [0, 0, 0, 0], 0.6),
    (lambda y: valley(y) + valley(y[2:]), lambda y: y[1:] - 5, [1, 1, 1, 1], 1.0),
    (lambda y: f11(y) - F11, g11, X11, 2.0),
    (jnp.sum, lambda y: jnp.append(y[:2] - 5, y @ y - 4), [-1, -1, -1, -1], 2.0),
    (lambda y: jnp.sum(jnp.exp(y) - y), lambda y: 1 - y[:3], [1, 1, 1, 0], 2.0),
]


def solve(member, **options):
    family, start, origin, unit, weights, far = member

    def of(index, x):
        parts = [lambda y, each=each: each[index](y).astype(y.dtype) for each in FAMILIES]
        return jax.lax.switch(family, parts, (x - origin) / unit)

    x0 = origin + unit * start
    result = op.minimize(
        lambda x: weights[0] * of(0, x),
        x0,
        ineq=lambda x: weights[1:] * of(1, x),
        bounds=(origin - far * unit, None),
        **options,
    )
    return result, weights[0] * of(0, x0), of(1, x0).max() <= 0


def members(farthest):
    """For each family: as it is, and then with each change alone and with all three."""
    random, count = np.random.default_rng(0), MEMBERS * len(FAMILIES)
    family, kind = np.repeat(np.arange(len(FAMILIES)), MEMBERS), np.arange(count)[:, None] % 5
    answers, spreads = (np.array([each[at] for each in FAMILIES])[family] for at in (2, 3))
    start = answers + spreads[:, None] * random.uniform(-1, 1, (count, 4))
    unit, weights = np.where(np.isin(kind, [2, 4]), 10 ** random.uniform(-4, 4, (2, count, 4)), 1)
    origin = np.isin(kind, [1, 4]) * farthest * unit * random.uniform(-1, 1, (count, 4))
    far = np.where(kind >= 3, farthest * random.uniform(0.1, 1, (count, 4)), np.inf)
    return (family, start, origin, unit, weights, far), answers


@pytest.mark.parametrize(
    ("method", "inner", "double"),
    [
        ("primal-dual", None, True),
        ("primal-dual", None, False),
        ("penalty", None, True),
        ("penalty", None, False),
        ("primal-dual", op.LBFGS(), True),
        ("primal-dual", op.NewtonCG(), False),
    ],
    ids=str,
)
@pytest.mark.slow
def test_origin_units_and_a_far_bound_change_nothing(method, inner, double):
    given, answers = members(1e6 if double else 1e3)
    with jax.enable_x64(double):
        each = jax.jit(
            lambda given: jax.lax.map(lambda one: solve(one, method=method, inner=inner), given)
        )
        results, first, feasible = jax.device_get(each(given))
    errors = np.abs((results.x - given[2]) / given[3] - answers).max(axis=1)
    assert results.success.mean() >= 0.97
    assert errors[results.success].max() < (1e-3 if double else 5e-2)
    assert np.all((results.fun <= first)[results.success & feasible])


@pytest.mark.slow
def test_a_success_is_never_worse_than_a_feasible_start(minimize):
    """The barrier pushes x out of the narrow well beside the bound, and into the wide one."""

    def f(x):
        return (x - 1) ** 2 / 100 - jnp.exp(-((x / 1e-4) ** 2))

    starts = np.array([0, 1e-7, 1e-5, 5e-5])
    results = jax.vmap(lambda x0: minimize(f, x0, bounds=(0, None)))(starts)
    assert results.success.all()
    close(results.fun, np.full(4, -0.99))


def test_a_solve_begins_at_a_start_that_is_inside_its_bounds():
    def first(x0, lower):
        return op.minimize(lambda x: x**2, x0, bounds=(lower, None), max_steps=0).x

    starts = np.array([1e6 + 1, 1e-9, 500.001])
    assert np.array_equal(jax.vmap(first)(starts, np.array([1e6, 0, 500])), starts)


@pytest.mark.slow
def test_a_row_is_judged_against_its_own_terms_in_float32(minimize):
    def ball(radius):
        return minimize(jnp.sum, jnp.ones(2), ineq=lambda x: x @ x - radius**2)

    def gap(width):
        return minimize(lambda x: x**2, 0.0, ineq=lambda x: [x - width, 5 * width - x]).success

    def budget(total):
        def loss(spend):
            return -jnp.sum(np.array([3, 1, 2]) * jnp.log(spend))

        return minimize(loss, total * jnp.ones(3), eq=lambda x: x.sum() - total, bounds=(0, None))

    radii, totals = np.float32([1e-3, 1e-4, 1e-5]), np.linspace(1e6, 9e6, 20, dtype=np.float32)
    with jax.enable_x64(False):
        balls, budgets = jax.vmap(ball)(radii), jax.vmap(budget)(totals)
        assert not jax.vmap(gap)(np.float32([1e-5, 1e-7, 1e-9])).any()
    assert balls.success.all() and budgets.success.all()
    close(balls.x / radii[:, None], np.full((3, 2), -(0.5**0.5)), 1e-2)
    close(budgets.x / totals[:, None], np.tile([3 / 6, 1 / 6, 2 / 6], (20, 1)), 1e-3)


def test_the_rows_lead_to_where_f_is_defined(minimize):
    result = minimize(
        lambda x: jnp.sum(x) - jnp.log(x[0] - 5) - 2 * jnp.log(x[1] - x[0]),
        [0.0, -3.0],
        ineq=lambda x: [5 - x[0], x[0] - x[1]],
    )
    assert result.success
    close(result.x, [5.5, 7.5])
