"""Dense Jacobians, where a variable is unusual."""

import jax.numpy as jnp
from support import close

import objpen_jax as op


def test_an_infinite_slope_in_a_fixed_variable_spoils_no_other_column():
    result = op.minimize(
        lambda x: x @ x,
        [1.0, 3.0],
        ineq=lambda x: 2 + jnp.arccos(x[0]) - x[1],
        bounds=([1, None], [1, None]),
    )
    assert result.success
    close(result.x, [1, 2])


def test_variables_of_two_precisions():
    start = {"a": jnp.float32(2), "b": jnp.float64(2)}
    result = op.minimize(
        lambda x: x["a"] ** 2 + 2 * x["b"] ** 2, start, ineq=lambda x: 3 - x["a"] - x["b"]
    )
    assert result.success
    close([result.x["a"], result.x["b"]], [2, 1], 1e-3)
