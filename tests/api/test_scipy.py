"""`op.scipy_method`, on the constrained example of SciPy's tutorial and against SLSQP."""

import collections
import math
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize
from support import close

import objpen_jax as op


def rosen(x):
    return sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def curved(x):
    return [x[0] ** 2 + x[1], x[0] ** 2 - x[1]]


DICTS = [
    {"type": "eq", "fun": lambda x, total: 2 * x[0] + x[1] - total, "args": (1,)},
    {"type": "ineq", "fun": lambda x: 1 - jnp.array([x[0] + 2 * x[1], *curved(x)])},
]
MATRIX = np.array([[1, 2], [2, 1]])


def objects(matrix):
    return [LinearConstraint(matrix, [-np.inf, 1], [1, 1]), NonlinearConstraint(curved, -np.inf, 1)]


def tutorial(method=op.scipy_method, **changes):
    options = {"bounds": Bounds([0, -0.5], [1, 2]), "constraints": DICTS}
    return minimize(rosen, [0.5, 0], method=method, **{**options, **changes})


@pytest.mark.parametrize(
    "constraints",
    [DICTS, objects(MATRIX), objects(scipy.sparse.csr_array(MATRIX))],
    ids=["dicts", "dense", "sparse"],
)
@pytest.mark.slow
def test_the_tutorial_matches_slsqp_in_float64_with_x64_off(constraints):
    expected = tutorial("SLSQP", tol=1e-12)
    with jax.enable_x64(False):
        result = tutorial(constraints=constraints)
        assert jnp.zeros(1).dtype == np.float32
    assert (
        result.success is True and result.status == 0 and result.nfev > result.njev > result.nit > 0
    )
    assert type(result.x) is np.ndarray and result.x.dtype == np.float64
    close(result.x, expected.x)
    close(result.fun, expected.fun, 1e-9)
    close(result.jac, jax.grad(rosen)(result.x))
    close(result.multipliers, expected.multipliers, 1e-4)


def test_jac_true_args_pairs_and_mixed_interval_rows():
    def value_and_gradient(x, centre):
        return ((x - centre) ** 2).sum(), 2 * (x - centre)

    result = minimize(
        value_and_gradient,
        np.zeros(5, int),
        args=np.array([9.0, -9, 9, 9, -9]),
        jac=True,
        method=op.scipy_method,
        bounds=[(None, None)] * 3 + [(None, 4), (-2, None)],
        constraints=NonlinearConstraint(lambda x: x[:3], [-1, -3, 5], [2, 3, 5]),
    )
    close(result.x, [2, -3, 5, 4, -2])


def test_options(capsys):
    result = tutorial(options={"maxiter": 2, "disp": True})
    assert (result.success, result.nit, result.status) == (False, 2, op.Status.MAX_STEPS)
    assert "steps ran out" in capsys.readouterr().out
    assert tutorial(tol=1e-2).nit < tutorial(tol=1e-11).nit
    with pytest.warns(OptimizeWarning, match="ignored: eps"):
        tutorial(options={"eps": 1e-3})
    with pytest.warns(OptimizeWarning, match="too fine"):
        assert tutorial(options={"ftol": 1e-20}).success
    with pytest.warns(OptimizeWarning, match="keep_feasible"):
        tutorial(constraints=[LinearConstraint(MATRIX, [-np.inf, 1], 1, True), objects(MATRIX)[1]])


def test_the_three_forms_of_callback():
    points = []
    result = tutorial(callback=points.append)
    assert len(points) == result.nit
    close(points[-1], result.x)

    def stop(intermediate_result):
        close(intermediate_result.fun, rosen(intermediate_result.x))
        if intermediate_result.nit == 2:
            raise StopIteration

    def asks(intermediate_result):
        return intermediate_result.nit == 2

    for callback in (stop, asks, lambda x, state: state.nit == 2):
        stopped = tutorial(callback=callback)
        assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 2)
        close(stopped.x, points[1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"constraints": {"type": "le", "fun": sum}}, "'eq' or 'ineq'"),
        ({"constraints": LinearConstraint(np.ones((1, 3)), 0, 1)}, "3 columns"),
        ({"constraints": NonlinearConstraint(curved, [0, 0, 0], 1)}, "returns 2 values"),
        ({"bounds": [(0, 1)] * 3}, "3 entries"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(ValueError, match=words):
        tutorial(**changes)


def numpy_script(seen):
    """HS71, as people write it for SciPy. Its optimum is 17.0140173."""

    def cost(x):
        seen.append(x.copy())
        return float(x[0] * x[3] * np.sum(x[:3]) + math.exp(math.log(x[2])))

    constraints = [
        {"type": "ineq", "fun": lambda x: pandas.Series(x).prod() - 25},
        {"type": "eq", "fun": lambda x: np.linalg.norm(x) ** 2 - 40},
    ]
    return {"fun": cost, "x0": [1, 5, 5, 1], "constraints": constraints}


def test_a_numpy_script_runs_on_the_host_inside_its_bounds():
    seen = []
    expected = minimize(**numpy_script([]), bounds=[(1, 5)] * 4, method="SLSQP", tol=1e-12)
    with jax.enable_x64(False), jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        bounds = zip([1] * 4, [5] * 4, strict=True)
        result = minimize(**numpy_script(seen), bounds=bounds, method=op.scipy_method)
        assert tutorial().route == "jax"
    points = [x for x in seen if isinstance(x, np.ndarray)]
    assert result.success and result.route == "host" and result.nfev == len(points)
    assert np.min(points) >= 1 and np.max(points) <= 5
    close(result.x, expected.x, 1e-5)
    close(result.multipliers, expected.multipliers, 1e-4)


def test_the_host_uses_the_scripts_derivatives():
    calls = collections.Counter()

    def counted(name, function):
        return lambda *inputs: calls.update([name]) or function(*map(np.asarray, inputs))

    circle = NonlinearConstraint(
        counted("row", lambda x: x @ x),
        0,
        1,
        jac=lambda x: scipy.sparse.csr_array(2 * x[None]),
        hess=counted("row hess", lambda x, weights: 2 * weights[0] * np.eye(2)),
    )
    result = minimize(
        counted("fun", scipy.optimize.rosen),
        [0.0, 0.0],
        jac=counted("jac", scipy.optimize.rosen_der),
        hess=counted("hess", scipy.optimize.rosen_hess),
        constraints=[circle, LinearConstraint([[1, 1]], -np.inf, 9)],
        method=op.scipy_method,
    )
    assert result.success and result.route == "host"
    close(result.x, [0.7864151542, 0.6176983125])
    assert min(calls["jac"], calls["hess"], calls["row hess"]) >= result.nit
    assert calls["fun"] < 4 * result.nit


def test_an_exception_reaches_the_script_as_it_was():
    failure = KeyError("far from the start")

    def fun(x):
        if float(x[0]) > 2:
            raise failure
        return (x[0] - 9) ** 2

    with pytest.raises(KeyError) as caught:
        minimize(fun, [0.0], method=op.scipy_method)
    assert caught.value is failure


def test_a_function_that_swallows_the_tracer_is_not_traced():
    def fun(x):
        try:
            return math.cosh(x[0] - 2)
        except TypeError:
            return 1e9

    result = minimize(fun, [0.0], method=op.scipy_method)
    assert result.route == "host"
    close(result.x, 2, 1e-5)


@pytest.mark.parametrize("wrap", [lambda value: value, float], ids=["traced", "host"])
def test_a_function_already_jitted_in_float32(wrap):
    with jax.enable_x64(False):
        centre = jnp.array([1.0, 2.0])
        jitted = jax.jit(lambda x: jnp.sum((x - centre) ** 2) + jnp.sum(x**4) / 100)
        jitted(np.zeros(2))
        result = minimize(lambda x: wrap(jitted(x)), [0.0, 0.0], method=op.scipy_method)
    assert result.success
    close(result.x, [0.9811, 1.8694], 1e-3)


def test_a_guard_that_agrees_at_the_start_is_still_found_out():
    def fun(x):
        try:
            return (x[0] - 3) ** 2 + math.pow(x[0], 2)
        except TypeError:
            return (x[0] - 3) ** 2

    result = minimize(fun, [0.0], method=op.scipy_method)
    assert result.success and result.route == "host"
    close(result.x, 1.5, 1e-5)


def test_a_global_that_the_callback_changes_is_followed():
    target = [0.0]
    result = minimize(
        lambda x: (x[0] - target[0]) ** 4 + (x[0] - target[0]) ** 2,
        [10.0],
        method=op.scipy_method,
        callback=lambda _: target.insert(0, 3.0),
    )
    assert result.success
    close(result.x, 3, 1e-5)


@pytest.mark.parametrize(("centre", "width"), [(6563, 0.1), (1e7, 1.0), (1e-6, 1e-8)])
def test_a_narrow_feature_on_the_host_and_on_the_callers_thread(centre, width):
    threads = set()

    def fun(x):
        threads.add(threading.get_ident())
        return math.cosh((x[0] - centre) / width)

    result = minimize(fun, [centre + 0.7 * width], method=op.scipy_method)
    assert result.success and threads == {threading.get_ident()}
    close((result.x - centre) / width, 0, 1e-3)


@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
def test_the_multipliers_of_mixed_constraints_are_in_slsqps_order():
    rows = [
        LinearConstraint([[1, 0, 0], [0, 1, 0]], [0, -np.inf], [0, 1]),
        LinearConstraint([[0, 0, 1]], -np.inf, 1),
    ]
    ours, theirs = (
        minimize(
            lambda x: ((x - np.array([1, 2, 6])) ** 2).sum(),
            [0, 0, 0],
            constraints=rows,
            method=each,
        )
        for each in (op.scipy_method, "SLSQP")
    )
    close(ours.multipliers, theirs.multipliers, 1e-4)


@pytest.mark.parametrize("cast", [lambda x: x, np.asarray], ids=["jax", "host"])
def test_the_fields_of_trust_constr(cast):
    def solve(method, **options):
        disc = NonlinearConstraint(lambda x: [cast(x)[:2] @ x[:2], x[3]], [0, 2], [1, 9])
        rows = [disc, LinearConstraint([[0, 0, 1, 0, 0]], 1, 1)]
        f = lambda x: ((x - np.array([3, 4, 0, 0, -6])) ** 2).sum()  # noqa: E731
        return minimize(f, np.ones(5), method=method, constraints=rows, bounds=[(-5, 5)] * 5)

    with warnings.catch_warnings(action="ignore"):
        ours, theirs = solve(op.scipy_method), solve("trust-constr")
    for name in "v", "constr", "grad", "lagrangian_grad":
        close(np.hstack(ours[name]), np.hstack(theirs[name]), 2e-3)
