"""Tables, sorting, powers and eigenvalues, with solutions on their ties."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close

import objpen_jax as op
from examples import lyapunov
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.transforms import respelling
from objpen_jax._src.transforms.model import in_normal_form, model_of, pressure_on

KNOTS, VALUES = np.array([0, 1.5, 3, 5]), np.array([1.1, -1.1, 2, 1.1])
eigenvalues = jnp.linalg.eigvalsh


def square(x):
    return x[:9].reshape(3, 3)


SPELLINGS = {
    "interp": lambda x: jnp.interp(3 * x, KNOTS, VALUES) @ x,
    "extrapolated": lambda x: jnp.interp(4 * x, KNOTS, VALUES, right="extrapolate").sum(),
    "traced table": lambda x: jnp.interp(x[4:], KNOTS + x[0], x[:4]).sum(),
    "piecewise": lambda x: jnp.piecewise(x, [x < 1, x < x[0]], [jnp.sin, jnp.exp, 2.0]).sum(),
    "select": lambda x: jnp.select([x < 0, x < 1], [x**2, jnp.sin(x)], -x).sum(),
    "top_k": lambda x: jax.lax.top_k(x.reshape(2, 6), 4)[0].mean(1) @ x[:2],
    "least": lambda x: jnp.mean(1 - 2 * jnp.sort(x)[:5]),
    "descending": lambda x: jnp.sort(x, descending=True)[2:7].sum(),
    "strided": lambda x: jnp.sort(x)[::3].sum(),
    "columns": lambda x: jnp.sort(x.reshape(4, 3), axis=0)[1:].sum(0) @ x[:3],
    "across sets": lambda x: jnp.sort(x.reshape(4, 3)).max(0) @ x[:3],
    "part of the extremes": lambda x: jnp.sort(x)[:-2].max(),
    "weights": lambda x: jnp.sort(x) @ np.arange(12.0),
    "median": jnp.median,
    "quantiles": lambda x: -jnp.quantile(x, 0.3) + jnp.percentile(x.reshape(3, 4), 90, 1).sum(),
    "p-norm": lambda x: jnp.linalg.norm(x, 1.3),
    "radius": lambda x: jnp.abs(eigenvalues(square(x))).max(),
    "shifted": lambda x: (x[9] - 4 * eigenvalues(square(x))).min(),
    "weighted by x": lambda x: (x[9] * eigenvalues(square(x))).max(),
    "targets": lambda x: (eigenvalues(square(x)) - np.arange(3.0)).max(),
    "upper half": lambda x: jnp.linalg.eigh(square(x) + square(x).T, "U", False)[0][1:].sum(),
    "norm": lambda x: jnp.linalg.norm(x.reshape(3, 4), 2),
    "nuclear": lambda x: jnp.linalg.norm(x.reshape(4, 3), "nuc"),
    "in a scan": lambda x: jax.lax.scan(
        lambda s, row: (s + jnp.sort(row)[-2:].sum(), jnp.interp(s, KNOTS, VALUES)),
        0.0,
        x.reshape(3, 4),
    )[1].sum(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_respelled_function_has_the_same_value_and_gradient(name):
    f, points = SPELLINGS[name], np.random.default_rng(1).normal(size=(8, 12))
    functions, parameters, _ = read_functions(f, None, None, Layout.of(jnp.zeros(12)), ())
    assert respelling.may_apply(functions)
    normal = in_normal_form(functions, with_hinges=True)
    part = respelling.respelled(normal, normal.objective, pressure_on(normal, 0))
    assert name in ("select", "top_k") or model_of(functions, True, True, ties=True).lifted
    own = dataclasses.replace(normal, parts=(part, *normal.parts[1:]))
    both = jax.jit(
        jax.vmap(
            lambda x: [
                jax.value_and_grad(g)(x) for g in (f, lambda x: own.evaluate(0, parameters, x))
            ]
        )
    )
    jax.tree.map(lambda a, b: close(a, b, 1e-9), *both(points))


def nearest_semidefinite(given, **options):
    def symmetric(entries):
        return lyapunov.symmetric(entries, len(given))

    result = op.minimize(
        lambda entries: jnp.sum((symmetric(entries) - given) ** 2),
        np.eye(len(given))[np.triu_indices(len(given))].astype(given.dtype),
        ineq=lambda entries: -eigenvalues(symmetric(entries)),
        **options,
    )
    return symmetric(result.x), result


def clipped(given):
    values, vectors = jnp.linalg.eigh(given)
    return vectors * jnp.maximum(values, 0)[None] @ vectors.T


def with_eigenvalues(values):
    vectors = np.linalg.qr(np.random.default_rng(2).normal(size=(len(values),) * 2))[0]
    return vectors * values @ vectors.T


@pytest.mark.parametrize("bits", [64, 32])
def test_the_nearest_semidefinite_matrix(method, bits):
    given = with_eigenvalues([-2, -1, 0.5, 3])
    with jax.enable_x64(bits == 64):
        found, result = nearest_semidefinite(jnp.asarray(given), method=method)
    assert result.success
    close(found, clipped(given), 1e-6 if bits == 64 else 2e-3)
    # The row's multiplier is the trace of the matrix one, 2·(X - given).
    close(result.multipliers.ineq.sum(), 6, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_its_derivative_under_vmap_where_only_some_members_have_a_tie(mode):
    spectra = [-2, -1, 0.5], [-1, 1, 2], [1, 2, 3], [-3, -2, -1]
    given, way = np.stack(list(map(with_eigenvalues, spectra))), np.diag([1.0, 2, -1]) + 0.3

    def slopes(project):
        return jax.jit(jax.vmap(lambda own: mode(lambda t: project(own + t * way))(0.0)))(given)

    close(slopes(lambda matrix: nearest_semidefinite(matrix)[0]), slopes(clipped), 1e-4)


@pytest.mark.slow
def test_a_solve_that_fails_in_every_attempt_has_a_nan_derivative():
    def solve(level, failure_derivative):
        f = lambda x: jnp.sort(x)[-2:].sum() + level * x @ x  # noqa: E731
        return op.minimize(
            f, np.arange(3.0), max_steps=1, failure_derivative=failure_derivative
        ).fun

    assert np.isnan(jax.grad(solve)(1.0, "nan")) and jax.grad(solve)(1.0, "zero") == 0


def test_the_mean_of_the_worst_losses_is_that_of_highs(minimize):
    losses = np.random.default_rng(3).normal(size=(60, 5))
    result = minimize(
        lambda w: jax.lax.top_k(losses @ w, 6)[0].mean(),
        np.full(5, 0.2),
        eq=lambda w: w.sum() - 1,
        bounds=(0, None),
    )
    least = scipy.optimize.linprog(
        np.r_[np.zeros(5), 1, np.full(60, 1 / 6)],
        np.c_[losses, -np.ones(60), -np.eye(60)],
        np.zeros(60),
        [np.r_[np.ones(5), np.zeros(61)]],
        [1],
        [(0, None)] * 5 + [(None, None)] + [(0, None)] * 60,
    )
    assert result.success
    close([result.fun, *result.x], [least.fun, *least.x[:5]])


def test_the_least_median_of_deviations_is_half_of_a_run_of_the_data():
    data = np.array([0.0, 0.3, 1, 1.1, 1.8, 7, 9])
    result = op.minimize(lambda x: jnp.median(jnp.abs(x - data)), 0.2)
    assert result.success
    close([result.x, result.fun], [0.55, 0.55])


def test_a_minimum_on_a_knot_of_a_table_in_an_equality(minimize):
    result = minimize(
        lambda z: z[1],
        [0.5, 0],
        eq=lambda z: z[1] - jnp.interp(z[0], KNOTS, VALUES),
        bounds=([0, -9], [3, 9]),
    )
    assert result.success
    close(result.x, [1.5, -1.1])


@pytest.mark.parametrize("spelling", ["where", "piecewise"])
def test_a_segmented_fit_whose_break_lies_on_a_datum(spelling):
    t = np.arange(9.0)
    y = np.abs(t - 4) - 0.5 * (t == 4)

    def misfit(p):
        lines = [lambda t, at=at: p[1] + p[at] * (t - p[0]) for at in (2, 3)]
        if spelling == "where":
            return jnp.where(t < p[0], lines[0](t), lines[1](t)) - y
        return jnp.piecewise(jnp.asarray(t), [t < p[0]], lines) - y

    result = op.least_squares(misfit, [3.3, 0, -1, 1])
    height, slope = np.linalg.lstsq(np.c_[np.ones(9), np.abs(t - 4)], y)[0]
    assert result.success
    close(result.x, [4, height, -slope, slope])


@pytest.mark.slow
def test_a_power_has_its_minimum_at_zero_and_no_wrong_derivative_there():
    def solve(centre):
        return op.minimize(lambda x: jnp.sum(jnp.abs(x - centre) ** 1.5), np.array([3.0, -2])).x

    x, slope = jax.jvp(solve, (1.0,), (1.0,))
    close(x, [1, 1], 1e-4)
    assert np.all(np.isnan(slope) | (np.abs(slope - 1) < 1e-4))


def test_a_model_that_needs_no_lifting_is_solved_as_it_is_written():
    def solve(**options):
        return op.minimize(
            lambda x: eigenvalues(square(x))[-1] + x @ x - x[0] * 9, np.arange(9.0), **options
        )

    lifted, written = solve(), solve(lift=False)
    assert lifted.success and lifted.steps == written.steps and lifted.fun == written.fun


def test_a_matrix_that_is_too_large_to_lift_is_named_in_a_failure():
    terms = np.diag(np.linspace(-1, 1, 60))
    result = op.minimize(
        lambda x: eigenvalues(x * terms + 1e-3 * np.abs(terms[::-1]))[-1] + x**2, 1.0, max_steps=3
    )
    assert not result.success and "eigvalsh" in result.message


def test_a_matrix_inequality_that_cannot_hold(minimize):
    def rows(x):
        matrix = lyapunov.symmetric(x, 2)
        return [1 - eigenvalues(matrix), jnp.trace(matrix) - 1]

    assert minimize(lambda x: x @ x, [2.0, 0.3, 1], ineq=rows).status == op.Status.INFEASIBLE


def test_limits_on_both_sides_of_the_eigenvalues():
    given = with_eigenvalues([-3, -2, 9])
    result = op.minimize(
        lambda x: jnp.sum((lyapunov.symmetric(x, 3) - given) ** 2),
        [1.0, 0.1, 0, 1.5, 0.2, 1],
        ineq=op.between(0.5, lambda x: eigenvalues(lyapunov.symmetric(x, 3)), 2),
    )
    assert result.success
    close(lyapunov.symmetric(result.x, 3), with_eigenvalues([0.5, 0.5, 2]))


def test_the_example_has_tied_eigenvalues():
    result = op.minimize(**lyapunov.problem(lyapunov.plants()))
    assert result.success
    close(result.fun, 7.541586732)  # From Clarabel.
    close(eigenvalues(lyapunov.symmetric(result.x, 4))[:2], [1, 1])


def radius(x):
    """It is least at (0, 0), where the eigenvalues tie."""
    return eigenvalues(jnp.array([[x[0], x[1]], [x[1], -x[0]]]))[-1] + jnp.sum((x - 0.3) ** 2)


ENTRY_POINTS = {
    "batch": lambda: op.minimize_batch(radius, np.array([[1.0, 2], [-1, 0.5]])),
    "minimax": lambda: op.minimax(lambda x: [radius(x), x[0] - 5], [1.0, 2]),
    "global": lambda: op.minimize_global(radius, [1.0, 2], bounds=(-3, 3), effort=0.1),
    "integer": lambda: op.minimize_integer(
        lambda x: radius(x[:2]) + (x[2] - 0.2) ** 2,
        [1.0, 2, 1],
        integrality=[0, 0, 1],
        bounds=(-3, 3),
    ),
    "scipy": lambda: scipy.optimize.minimize(radius, [1.0, 2], method=op.scipy_method),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_takes_a_tie(name):
    result = ENTRY_POINTS[name]()
    assert np.all(result.success)
    close(result.x, 0 * result.x)
