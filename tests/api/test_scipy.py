"""`op.scipy_method`, on the constrained example of SciPy's tutorial and against SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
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

    for callback in (stop, lambda x, state: state.nit == 2):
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
