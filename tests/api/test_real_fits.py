"""`least_squares` on data in natural units, beside SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import central_difference, close

import objpen_jax as op
from benchmarks.problems import curves

TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "x_scale": "jac"}


@pytest.mark.parametrize(
    "name", ["peaks in hertz", "logistic growth", "trends in calendar years", "dose and response"]
)
@pytest.mark.slow
def test_a_family_in_float32_reaches_the_least_cost(name):
    model, inputs = curves.FAMILIES[name].model, list(map(np.float32, curves.sample(name, 30)))

    def fit(t, data, start):
        return op.least_squares(lambda p: model(p, t, jnp) - data, start)

    with jax.enable_x64(False):
        results = jax.device_get(jax.jit(jax.vmap(fit))(*inputs))
    assert results.success.all() and np.isfinite(results.covariance).all()
    for t, data, x in zip(*map(np.float64, (*inputs[:2], results.x)), strict=True):

        def misses(factors, t=t, data=data, x=x):
            return model(x * factors, t, np) - data

        best = scipy.optimize.least_squares(misses, np.ones_like(x), "cs", **TIGHT)
        assert np.sum(misses(1) ** 2) / 2 < 1.02 * best.cost


def test_a_saddle_is_left_and_a_large_residual_is_finished(method):
    anchors, t = np.array([-3.0, 2, 5]), np.arange(1, 21) / 5

    def brown_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    def both(x):
        ranges = jnp.hypot(x[4] - anchors, x[5]) - np.hypot(1 - anchors, 2)
        return brown_dennis(x), 100 * ranges

    result = op.least_squares(both, [25, 5, -5, -1, 0, 0], method=method)
    assert result.success
    close([result.fun, result.x[4], abs(result.x[5])], [85822.2016 / 2, 1, 2])


TIMES = np.linspace(0, 4, 30)
OUTLIERS = 3 * np.exp(-1.3 * TIMES) + 0.05 * np.sin(TIMES**3) + 2.0 * (np.arange(30) % 7 == 3)


def decay(times, height, rate, numpy=np):
    return height * numpy.exp(-rate * times)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.slow
def test_a_robust_fit_is_scipys(loss):
    @jax.jit
    def fit(data, f_scale):
        return op.least_squares(
            lambda p: decay(TIMES, *p, jnp) - data, [2.5, 1], loss=loss, f_scale=f_scale
        )

    result, options = fit(OUTLIERS, 0.1), {"loss": loss, "f_scale": 0.1, **TIGHT}
    theirs = scipy.optimize.least_squares(
        lambda p: decay(TIMES, *p) - OUTLIERS, [2.5, 1], **options
    )
    _, covariance = scipy.optimize.curve_fit(
        decay, TIMES, OUTLIERS, [2.5, 1], method="trf", **options
    )
    assert result.success
    close([*result.x, result.fun, *result.fit_residuals], [*theirs.x, theirs.cost, *theirs.fun])
    np.testing.assert_allclose(result.covariance, covariance, 1e-4)
    if loss in ("huber", "cauchy"):

        def answer(changes):
            return fit(OUTLIERS + changes[0] * TIMES, 0.1 + changes[1]).x

        close(jax.jacrev(answer)(np.zeros(2)), central_difference(answer, np.zeros(2)), 1e-4)


def test_an_intercept_that_f_hardly_feels_is_followed_in_float32():
    """From zero it must go to −9·10⁸, and its first moves change f by less than rounding."""
    family = "trends in calendar years"
    years, data, start = (np.float32(each[163]) for each in curves.sample(family, 164))
    with jax.enable_x64(False):
        result = op.least_squares(lambda p: curves.trend(p, years, jnp) - data, start)
    _, (least,), *_ = np.polyfit(np.float64(years), np.float64(data), 2, full=True)
    assert result.success and 2 * result.fun < 1.01 * least


def test_complex_residuals():
    omega = 2 * np.pi * np.logspace(0, 5, 20)

    def circuit(p):
        return p[0] + 1 / (1 / p[1] + 1j * omega * p[2])

    truth = np.array([250, 4e4, 2e-8])
    data = circuit(truth) + 1j * np.sin(omega)
    result = op.least_squares(
        lambda p: {"z": circuit(p) - data}, [100, 1e4, 1e-7], bounds=(0, None)
    )
    assert result.success
    close(result.x / truth, np.ones(3), 1e-2)
    close(result.fit_residuals["z"], circuit(np.asarray(result.x)) - data)
    close(result.fun, np.sum(abs(result.fit_residuals["z"]) ** 2) / 2)


@pytest.mark.slow
def test_a_weak_parameter_is_allowed_the_rounding_of_the_strong_ones():
    """The series resistance is a millionth of the other, whose rounding is in its gradient."""
    omega = 2 * np.pi * np.logspace(-2, 5, 50)

    def circuit(p):
        return p[0] + 1 / (1 / p[1] + p[2] * (1j * omega) ** p[3])

    def fit(data):
        start, bounds = [100, 1e6, 1e-6, 0.9], (0, [np.inf, np.inf, np.inf, 1])
        return op.least_squares(lambda p: circuit(p) - data, start, bounds=bounds)

    truth = np.array([250, 4e8, 2e-9, 0.85])
    noise = np.random.default_rng(0).normal(size=(20, omega.size, 2)) @ [0.01, 0.01j]
    results = jax.jit(jax.vmap(fit))(circuit(truth)[None] * (1 + noise))
    assert results.success.all()
    close(results.x[:, 1:] / truth[None, 1:], np.ones((20, 3)), 0.05)


@pytest.mark.parametrize("inner", [op.Newton(), op.SparseNewton(), op.NewtonCG()], ids=str)
def test_a_larger_fit_with_bounds_and_a_row(inner):
    data = np.sin(np.arange(30.0))

    def misses(x):
        return jnp.concatenate([jnp.sinh(x) - data, jnp.diff(x)])

    options = {"eq": lambda x: x[0] - x[1] - 1, "bounds": (-0.3, None), "inner": inner}
    result = op.least_squares(misses, np.zeros(30), **options)
    slope = jax.grad(lambda x: jnp.sum(misses(x) ** 2) / 2)(result.x) - result.multipliers.lower
    assert result.success and result.multipliers.lower.max() > 0.1
    close(slope + result.multipliers.eq * (np.eye(30)[0] - np.eye(30)[1]), np.zeros(30))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"loss": "l1"}, "loss must be one of"), ({"f_scale": 0}, "f_scale must")],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        op.least_squares(lambda p: p, 1.0, **options)
