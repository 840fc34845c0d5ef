import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import objpen_jax as op

CORNERS = np.array([[0.0, 0.0], [4.0, 0.0], [2.0, 0.5]])


def distances(x, factor=1.0):
    return factor * jnp.sum((x[None] - CORNERS) ** 2, axis=1)


@pytest.mark.parametrize("factor", [1.0, 1e-9, 1e6])
def test_the_smallest_enclosing_circle_above_a_line(factor):
    result = op.minimax(distances, [9, 9], ineq=lambda x, _: 1 - x[1], args=factor)
    assert result.success
    close(result.x, [2, 1])
    close(result.fun / factor, 5)
    close(result.weights, [0.5, 0.5, 0])
    close(result.multipliers.ineq / factor, 2)


@pytest.mark.slow
def test_it_batches_differentiates_and_warm_starts():
    def solve(height, **options):
        return op.minimax(distances, [9, 9], bounds=([None, height], None), **options)

    def outputs(height):
        result = solve(height, warm_start=solve(height + 0.01))
        return jnp.array([result.fun, *result.x])

    close(jax.jit(jax.vmap(jax.jacfwd(outputs)))(jnp.array([1.0, 3.0])), [[2, 0, 1], [6, 0, 1]])


def test_errors_name_fs():
    with pytest.raises(TypeError, match="fs cannot be traced"):
        op.minimax(lambda x: np.abs(np.asarray(x)), [1.0])
    with pytest.raises(ValueError, match="fs has no pieces"):
        op.minimax(lambda x: x[:0], [1.0])
