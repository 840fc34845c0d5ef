"""Sizes at which no n×n or m×n array may exist."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import INNERS, close, kkt_error

import objpen_jax as op
from objpen_jax._src.base.jaxprs import equations

pytestmark = pytest.mark.slow

SIZE = 10_000
INDEX = np.arange(SIZE)


def chain(x, amplitude=2.0):
    return jnp.sum((x - amplitude * np.sin(0.3 * INDEX)) ** 2)


def links(x, *_):
    return x[:-1] ** 2 + x[1:] ** 2 - 1


def test_chain_and_its_derivative_with_the_default_solver():
    def total(amplitude):
        result = op.minimize(chain, np.zeros(SIZE), ineq=links, args=amplitude)
        return result.x @ np.sin(0.3 * INDEX), result

    evaluate = jax.jit(jax.value_and_grad(total, has_aux=True))
    (_, result), slope = evaluate(2.0)
    assert result.success and kkt_error(result, chain, links) < 1e-6
    close(result.fun, 6615.20797)
    close(slope, (evaluate(2.001)[0][0] - evaluate(1.999)[0][0]) / 0.002, 1e-2)


@pytest.mark.parametrize("inner", ["cg", "lbfgs"])
def test_ball(inner):
    def f(x):
        return jnp.sum((1 + 9 * INDEX / SIZE) * (x - 2 * np.sin(INDEX)) ** 2 + 0.1 * x**4)

    result = op.minimize(
        f,
        np.zeros(SIZE),
        ineq=lambda x: jnp.mean(x**2) - 0.25,
        eq=lambda x: jnp.mean(x) - 0.1,
        bounds=(-0.6, 0.7),
        inner=INNERS[inner],
    )
    assert result.success
    close(result.fun, 45719.3986)


@pytest.mark.parametrize("inner", ["cg", "lbfgs"])
def test_no_matrix_is_formed_in_the_solve_or_its_derivative(inner):
    def total(amplitude):
        options = {"ineq": links, "bounds": (-5, 5), "args": amplitude, "inner": INNERS[inner]}
        return op.minimize(chain, np.zeros(SIZE), **options).x.sum()

    found = equations(jax.make_jaxpr(jax.grad(total))(2.0).jaxpr)
    sizes = [math.prod(output.aval.shape) for equation in found for output in equation.outvars]
    # The largest is the checkpoint: thirteen numbers for each variable and seven for each row.
    assert SIZE <= max(sizes) <= 21 * SIZE


def test_few_variables_under_100000_constraints():
    angles = np.linspace(0, 2 * np.pi, 100_000, endpoint=False)
    result = op.minimize(
        lambda x: jnp.sum((x - np.array([3, 4])) ** 2),
        [0, 0],
        ineq=lambda x: x[0] * np.cos(angles) + x[1] * np.sin(angles) - 1,
    )
    assert result.success
    close(result.x, [0.6, 0.8], 1e-4)
