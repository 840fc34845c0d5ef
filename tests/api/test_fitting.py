"""`least_squares`, `has_aux` and `between`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import central_difference, close

import objpen_jax as op

TIMES = np.linspace(0, 4, 20)
DATA = 3 * np.exp(-1.3 * TIMES) + 0.5 + 0.2 * np.sin(TIMES**3)


def curve(times, height, rate, floor, numpy=jnp):
    return height * numpy.exp(-rate * times) + floor


def misses(p, data):
    return curve(TIMES, *p) - data


@pytest.mark.slow
def test_a_fit_its_covariance_and_its_exact_derivative(method):
    @jax.jit
    def fit(data):
        return op.least_squares(misses, np.ones(3), args=(data,), method=method, tol=1e-10)

    result = fit(DATA)
    best, covariance = scipy.optimize.curve_fit(
        lambda *inputs: curve(*inputs, np), TIMES, DATA, np.ones(3), xtol=1e-14, ftol=1e-14
    )
    assert result.success
    close(result.x, best)
    close(result.fit_residuals, misses(best, DATA))
    close(result.fun, np.sum(result.fit_residuals**2) / 2)
    close(result.covariance, covariance, 1e-5)
    # The residuals are large, so Gauss-Newton curvature would be off by several percent here.
    slopes = jax.jit(jax.jacrev(lambda data: fit(data).x))(DATA)
    close(slopes, central_difference(lambda data: fit(data).x, DATA, 1e-2), 1e-5)


def test_the_covariance_is_that_of_the_model_with_the_active_constraints_put_in():
    result = op.least_squares(
        misses,
        np.ones(3),
        ineq=lambda p, _: [p[0] + p[2] - 3, p[1] - 9],
        bounds=(0, [9, 0.9, 9]),
        args=(DATA,),
    )
    (height,), ((variance,),) = scipy.optimize.curve_fit(
        lambda times, height: curve(times, height, 0.9, 3 - height, np), TIMES, DATA
    )
    close(result.x, [height, 0.9, 3 - height])
    close(result.covariance / variance, np.outer([1, 0, -1], [1, 0, -1]), 1e-5)
    undetermined = op.least_squares(lambda p: p[0] + p[1] - DATA, np.ones(2))
    assert undetermined.success and np.isinf(undetermined.covariance).all()


def test_a_fit_needs_no_second_derivative():
    @jax.custom_jvp
    def exponential(x):
        return jnp.exp(x)

    def slope(x):
        return jax.pure_callback(np.exp, jax.typeof(x), x, vmap_method="expand_dims")

    exponential.defjvps(lambda change, _, x: change * slope(x))
    result = op.least_squares(lambda p: {"a": exponential(p * TIMES) - np.exp(-TIMES)}, 0.0)
    assert result.success
    close(result.x, -1)


def test_aux_is_taken_at_the_solution_and_has_its_derivative():
    def f(x, p):
        return (x - p) ** 2, {"cube": x**3, "order": jnp.argsort(jnp.array([x, 1.5]))}

    def aux(p):
        found = op.minimize(f, 0.0, bounds=(None, 9), args=p, has_aux=True).aux
        return found["cube"], found

    slope, found = jax.jit(jax.grad(aux, has_aux=True))(2.0)
    close([found["cube"], slope, *found["order"]], [8, 12, 1, 0])
    with pytest.raises(TypeError, match="has_aux=True, f must return a pair"):
        op.minimize(lambda x: x**2, 1.0, has_aux=True)


def test_aux_in_a_batch():
    result = op.minimize_batch(
        lambda x, p, q: ((x - p) ** 2, x * q),
        np.zeros(1),
        args=(np.array([1.0, 2]), 3.0),
        args_axes=(0, None),
        has_aux=True,
    )
    close(result.aux, [3, 6])


def test_between_has_signed_multipliers_equalities_and_one_evaluation():
    calls = []

    def fn(x, _):
        calls.append(1)
        return {"each": x[:4], "sum": x[3] + x[4]}

    def solve(x0, target, earlier=None):
        lo, hi = {"each": [0, -np.inf, 1, 0], "sum": 2}, {"each": [1, 2, 5, 9], "sum": 2}
        return op.minimize(
            lambda x, target: jnp.sum((x - target) ** 2) / 2,
            x0,
            ineq=[op.between(lo, fn, hi), lambda x, _: x[0] - 7],
            args=(target,),
            warm_start=earlier,
        )

    target = np.array([3.0, 1, -2, 1, -1])
    result = solve(np.zeros(5), target)
    assert result.success and len(calls) == 1
    close(result.x, [1, 1, 1, 2, 0])
    (both, other) = result.multipliers.ineq
    close(jnp.r_[both["each"], both["sum"], other], [2, 0, -3, 0, -1, 0])
    assert solve(result.x, target, result).steps <= 2
    slopes = jax.jit(jax.jacfwd(lambda target: solve(np.zeros(5), target).x[3]))(target)
    close(slopes, [0, 0, 0, 0.5, -0.5])


def test_between_with_traced_limits():
    def solve(lo, hi):
        return op.minimize(lambda x: (x - 3) ** 2, 0.0, ineq=op.between(lo, lambda x: 2 * x, hi)).x

    found = jax.jit(jax.vmap(jax.value_and_grad(solve, 1)))
    values, slopes = found(np.array([0, -np.inf, 8, 1]), np.array([2, 4, np.inf, 1]))
    close(values, [1, 2, 4, 0.5])
    close(slopes[:3], [0.5, 0.5, 0])


def test_between_refuses_what_cannot_be_meant():
    for options, message in [
        ({"ineq": op.between(2, jnp.sum, 1)}, "between needs lo <= hi"),
        ({"ineq": op.between([0, 0, 0], jnp.sin, 1)}, "between's lo must be None, a scalar"),
        ({"eq": op.between(1, jnp.sum, 1)}, "belongs in ineq"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            op.minimize(jnp.sum, np.ones(2), **options)
