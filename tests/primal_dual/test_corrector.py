"""Mehrotra's steps: which models take them, that they are right, and that they are fewer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close

import objpen_jax as op
from examples import battery
from objpen_jax._src.capture.degree import degree

MATRIX = np.arange(9.0).reshape(3, 3)


def linear_programme(costs, rows, limits, inequalities):
    """In x ≥ 0. The rows after the first `inequalities` are equalities."""
    return op.minimize(
        lambda x, costs, *_: costs @ x,
        np.zeros(len(costs)),
        ineq=lambda x, _, rows, limits: (rows @ x - limits)[:inequalities],
        eq=lambda x, _, rows, limits: (rows @ x - limits)[inequalities:],
        bounds=(0, None),
        args=(costs, rows, limits),
    )


def rollout(step):
    return lambda x: jax.lax.scan(lambda s, u: (step(s, u), s), 1.0, x)[1].sum()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.exp(MATRIX).sum(), 0),
        (lambda x: (jnp.sin(MATRIX) @ x / 3).at[0].add(x[1]).cumsum(), 1),
        (lambda x: jnp.where(x > 0, jax.nn.relu(x), jnp.clip(x, -1, 1)).max(), 1),
        (rollout(lambda s, u: 0.9 * s + u), 1),
        (lambda x: x @ MATRIX @ x + jnp.sum(jnp.square(x) + x**2 + x**2.0), 2),
        (lambda x: jnp.abs(x).sum() ** 2 * x[0], 3),
        (rollout(lambda s, u: s * u), np.inf),
        (lambda x: 1 / x, np.inf),
        (lambda x: 2.0**x, np.inf),
        (jnp.linalg.norm, np.inf),
    ],
)
def test_the_degree(function, expected):
    assert degree(jax.make_jaxpr(function)(np.ones(3)).jaxpr, [True]).whole == expected


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: x @ MATRIX @ x + x[np.array([2, 0])].sum(), -np.inf),
        (lambda x: jnp.exp(1.0 * (x > 0)) + x**2, 0),
        (lambda x: jnp.abs(x) + x**2, 1),
        (lambda x: x / jnp.where(x > 0, 1, 2), 1),
        (lambda x: x[x[0].astype(int)], 1),
        (rollout(lambda s, u: jnp.maximum(s, 0) + u), 1),
        (lambda x: jax.nn.relu(x) * x, 2),
        (lambda x: jnp.where(x > 0, x**2, x), 2),
    ],
)
def test_the_degree_of_what_changes_from_piece_to_piece(function, expected):
    assert degree(jax.make_jaxpr(function)(np.ones(3)).jaxpr, [True]).rough == expected


def test_no_derivative_that_is_proved_constant_varies_in_a_random_model():
    random, proved = np.random.default_rng(0), 0
    operations = [
        lambda u, v: u + v,
        lambda u, v: u * v,
        lambda u, v: MATRIX @ u - v[::-1],
        lambda u, v: jnp.cumsum(u).at[0].set(v[1]),
        lambda u, v: jnp.maximum(u, v),
        lambda u, v: jnp.where(u > 0, v, 2 * v),
        lambda u, v: jnp.where(MATRIX[0] > 0, u, v),
        lambda u, v: (u > 0) + v,
        lambda u, v: jax.lax.scan(lambda s, w: (s / 2 + w, s), u[0], v)[1],
    ]
    for _ in range(60):
        recipe = [(random.choice(operations), *random.integers(0, at, 2)) for at in (1, 2, 3)]

        def model(x, recipe=recipe):
            values = [x]
            for operation, first, second in recipe:
                values.append(operation(values[first], values[second]))
            return values[-1]

        whole, rough = degree(jax.make_jaxpr(model)(np.ones(3)).jaxpr, [True])
        for order, slopes in (1, jax.jacfwd(model)), (2, jax.hessian(model)):
            if whole <= order and rough < order:
                found, proved = jax.vmap(slopes)(random.normal(size=(8, 3))), proved + 1
                close(found, np.broadcast_to(found[0], found.shape), 1e-9)
    assert proved > 30


def test_a_start_far_from_the_rows_costs_few_steps():
    """Depots ship hundreds of units, and the start ships nothing."""
    random = np.random.default_rng(0)
    costs, supply = random.uniform(1, 20, (12, 15)), random.uniform(50, 500, 12)
    demand = 0.9 * supply.sum() * random.dirichlet(np.full(15, 5))
    result = op.minimize(
        lambda x: jnp.sum(costs * x),
        np.zeros(costs.shape),
        ineq=lambda x: x.sum(1) - supply,
        eq=lambda x: x.sum(0) - demand,
        bounds=(0, None),
    )
    sent, received = np.kron(np.eye(12), np.ones(15)), np.kron(np.ones(12), np.eye(15))
    truth = scipy.optimize.linprog(costs.ravel(), sent, supply, received, demand)
    assert result.success and result.steps <= 18
    close(result.fun / truth.fun, 1)


def test_linear_programmes_without_a_solution_have_the_status_that_highs_gives():
    statuses = {0: op.Status.SUCCESS, 2: op.Status.INFEASIBLE, 3: op.Status.UNBOUNDED}
    seen = set()
    for seed in range(24):
        random = np.random.default_rng(seed)
        costs, rows, limits = (random.normal(size=shape) for shape in (5, (6, 5), 6))
        truth = scipy.optimize.linprog(costs, rows[:5], 50 * limits[:5], rows[5:], 50 * limits[5:])
        result = linear_programme(costs, rows, 50 * limits, 5)
        assert result.status == statuses[truth.status], seed
        seen.add(truth.status)
    assert seen == set(statuses)


@pytest.mark.parametrize("weight", [0.0, 1.0, -1.0])
def test_a_kink_that_is_proved_convex_may_have_entries_of_no_weight(weight):
    """The solution is the soft threshold of the data, at the weight squared."""
    data = np.array([3.0, 0.5, -2, 0.2])

    def solve(weight):
        cost = lambda x: jnp.sum((x - data) ** 2) / 2 + weight**2 * jnp.abs(x)[:3].sum()  # noqa: E731
        return op.minimize(cost, np.zeros(4)).x

    cut = weight**2 * np.array([1, 1, 1, 0])
    x, slopes = jax.jvp(solve, (weight,), (1.0,))
    close(x, np.sign(data) * np.maximum(np.abs(data) - cut, 0))
    close(slopes, weight * np.array([-2, 0, 2, 0]))


@pytest.mark.parametrize("bits", [64, 32])
def test_linear_programmes_in_any_units_agree_with_highs(bits):
    for seed in range(20):
        random = np.random.default_rng(seed)
        unit, rows = 10 ** random.uniform(-2, 3), random.normal(size=(12, 20))
        limits = rows @ (unit * random.uniform(0, 1, 20))
        costs = random.uniform(0, 1, 20) - random.uniform(0, 1, 12) @ rows
        truth = scipy.optimize.linprog(costs, rows[:8], limits[:8], rows[8:], limits[8:])
        with jax.enable_x64(bits == 64):
            result = linear_programme(costs, rows, limits, 8)
        assert result.success
        close(result.fun / unit, truth.fun / unit, 1e-6 if bits == 64 else 2e-3)


def test_a_quadratic_that_is_not_convex_ends_at_a_local_minimum():
    for seed in range(10):
        random = np.random.default_rng(seed)
        root, slope = random.normal(size=(6, 6)), random.normal(size=6)
        hessian = root + root.T
        f = lambda x, hessian, slope: x @ hessian @ x / 2 + slope @ x  # noqa: E731
        result = op.minimize(f, np.zeros(6), bounds=(-1, 1), args=(hessian, slope))
        x = np.asarray(result.x)
        free = np.abs(x) < 1 - 1e-6
        assert result.success and (np.linalg.eigvalsh(hessian[free][:, free]) > 0).all()
        close(np.clip(x - (hessian @ x + slope), -1, 1), x)


def test_it_saves_a_fifth_of_the_steps():
    given = battery.problem(240)
    # The same programme, with a term that hides its degree.
    hidden = given | {"f": lambda x: given["f"](x) + 0 * jnp.sin(x[0])}
    corrected, plain = op.minimize(**given), op.minimize(**hidden)
    assert corrected.success and plain.success and corrected.steps <= 0.8 * plain.steps
    close(corrected.fun / plain.fun, 1)
