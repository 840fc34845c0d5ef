"""Input as people write it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import close

import objpen_jax as op


def bowl(x, centre=3.0):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize(
    "x0", [[0, 9], (0.0, 9), np.array([0, 9]), np.array([-5.0, 9.0]), jnp.arange(2)]
)
def test_forms_of_x0_and_bounds(x0):
    result = op.minimize(bowl, x0, bounds=([None, 4], [1, None]))
    assert result.success and result.x.dtype == np.float64
    close(result.x, [1, 4])
    close(result.multipliers.lower, [0, 2])
    close(result.multipliers.upper, [4, 0])


@pytest.mark.parametrize("x0", [0, 0.5, np.float64(2)])
def test_a_scalar_problem_with_args_that_is_no_tuple(x0):
    result = op.minimize(
        lambda x, p: jnp.reshape((x - p["centre"]) ** 2, 1), x0, args={"centre": 7}
    )
    assert result.x.shape == result.fun.shape == ()
    close(result.x, 7)


def test_pytree_variables_and_every_form_of_constraint():
    result = op.minimize(
        lambda x: bowl(x["matrix"]) + bowl(x["pair"]) + bowl(x["single"]),
        {"matrix": np.zeros((2, 2)), "pair": [0, 0], "single": 0},
        ineq=[
            lambda x: x["matrix"] - 1,
            lambda x: [x["pair"][0] - 2, -x["single"]],
            lambda x: jnp.zeros(0),
        ],
        eq=lambda x: {"tie": x["pair"][1] - 5},
        bounds=(None, {"matrix": None, "pair": 9, "single": 0.5}),
    )
    assert result.success
    expected = {"matrix": np.ones((2, 2)), "pair": np.array([2, 5]), "single": 0.5}
    jax.tree.map(close, result.x, expected)
    jax.tree.map(close, result.multipliers.ineq, [np.full((2, 2), 4), [2, 0], np.zeros(0)])
    close(result.multipliers.eq["tie"], -4)
    close(result.multipliers.upper["single"], 5)


def test_args_that_must_stay_concrete():
    def f(x, count, mode, centre):
        return sum(bowl(x[index], centre + index) for index in range(count)) * {"twice": 2}[mode]

    close(op.minimize(f, [0, 0], args=(2, "twice", 5.0)).x, [5, 6])


def test_float32_x0_with_float64_data_stays_inside_float64_bounds():
    result = op.minimize(
        bowl, np.zeros(2, np.float32), args=np.array([3.0, -3.0]), bounds=(-0.1, 0.1)
    )
    assert result.success and result.x.dtype == np.float32
    assert np.abs(np.asarray(result.x, float)).max() <= 0.1
    close(result.x, [0.1, -0.1], 1e-4)


def test_leaves_of_mixed_precision_keep_their_types():
    result = op.minimize(
        lambda x: bowl(x[0]) + bowl(x[1], 0.1), (np.zeros(2), np.zeros(1, np.float32))
    )
    assert result.success and [leaf.dtype for leaf in result.x] == [np.float64, np.float32]
    close(result.x[1], 0.1, 1e-4)


def assigns_into_numpy(x):
    rows = np.zeros(2)
    rows[0] = x[0]
    return rows


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"f": lambda x: x**2}, ValueError, "f must return a scalar.*jnp.sum"),
        ({"f": lambda x: None}, TypeError, "return missing"),
        ({"f": 3}, TypeError, "f must be a function"),
        ({"f": lambda x: 1j * x[0]}, TypeError, "f returns complex"),
        ({"f": lambda x: np.sin(x).sum()}, TypeError, "f cannot be traced.*jax.numpy"),
        ({"eq": lambda x: math.sin(x[0])}, TypeError, "eq cannot be traced.*jax.numpy"),
        ({"eq": assigns_into_numpy}, TypeError, "eq cannot be traced.*jax.numpy"),
        ({"ineq": lambda x: x if x[0] > 0 else -x}, TypeError, "ineq .*branches.*jnp.where"),
        ({"ineq": lambda x: x <= 1}, TypeError, "ineq returns booleans.*x - 1"),
        ({"ineq": {"type": "ineq", "fun": jnp.sum}}, TypeError, "scipy_method"),
        ({"eq": [{"type": "eq", "fun": jnp.sum}]}, TypeError, "scipy_method"),
        ({"ineq": scipy.optimize.NonlinearConstraint(jnp.sum, 0, 1)}, TypeError, "scipy_method"),
        ({"x0": [1j, 0]}, TypeError, "x0 is complex"),
        ({"x0": []}, ValueError, "x0 has no variables"),
        ({"x0": "start"}, TypeError, "x0 must hold real numbers"),
        ({"x0": np.zeros(2, np.float16)}, TypeError, "Use float32"),
        ({"bounds": (np.zeros(3), 1)}, ValueError, r"lower bound in bounds has shape \(3,\)"),
        ({"bounds": ([0, 2], 1)}, ValueError, "variable 1.*lo <= hi"),
        ({"bounds": (np.nan, 1)}, ValueError, "lo <= hi"),
        ({"bounds": [(0, 1), (2, 3)]}, ValueError, "SciPy's pairs"),
        ({"bounds": ((0, None), (0, None))}, ValueError, "SciPy's pairs"),
        ({"bounds": np.array([[0, 1], [2, 3]])}, ValueError, "SciPy's pairs"),
        ({"bounds": [(0, 1)] * 3, "x0": [0, 0, 0]}, ValueError, "SciPy's pairs"),
        ({"bounds": scipy.optimize.Bounds(0, 1)}, ValueError, "scipy_method"),
        (
            {"bounds": ({"b": 0}, 1), "x0": {"a": 0}, "f": lambda x: x["a"]},
            ValueError,
            "x0's structure",
        ),
        ({"bracket": (1, 0)}, ValueError, "bracket.*a < b"),
        ({"tol": 0}, ValueError, "tol must be"),
        ({"max_steps": 2.5}, ValueError, "max_steps must be a whole number"),
        ({"inner": op.Newton}, TypeError, r"inner must be op.Newton\(\)"),
        ({"warm_start": np.zeros(2)}, TypeError, "pass it as x0"),
        ({"failure_derivative": "skip"}, ValueError, "'nan' or 'zero'"),
        ({"x0": np.zeros(100_000), "inner": op.Newton()}, ValueError, "GB.*NewtonCG.*LBFGS"),
    ],
)
def test_bad_input_names_the_cause_and_the_remedy(changes, error, words):
    with pytest.raises(error, match=words):
        op.minimize(**{"f": bowl, "x0": [0.0, 0.0], **changes})


def test_arguments_of_any_dtype_may_go_unused():
    unused = np.ones(3, np.uint8), np.float16(1), 1j, jax.random.key(0), np.zeros(5000)
    close(op.minimize(lambda x, p, *_: (x - p) ** 2, 0.0, args=(2.0, *unused)).x, 2)
