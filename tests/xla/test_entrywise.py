"""Jacobians and Hessians that skip their zeros, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference, close

import objpen_jax as op
from objpen_jax._src.xla.entrywise import matrix_of


def branching(x):
    a, b, c, d = x
    return jnp.array([jnp.where(a > b, a * c, 2.0), jnp.abs(c) ** 3 / d, jnp.maximum(b, d) - a, 1])


@jax.custom_vjp
def cube(t):
    return t**3


cube.defvjp(lambda t: (t**3, t), lambda t, change: (3 * t**2 * change,))

FUNCTIONS = {
    "entries": lambda x: jnp.array([x[0] * x[1] - x[3], jnp.exp(x[2]) / x[0], x[1] * x[1]]),
    "branching": branching,
    "jitted": lambda x: jax.jit(branching)(x) + jnp.concatenate([x[2:], x[:2]]),
    "padded": lambda x: jnp.pad(jnp.stack([x[1] ** 2, x[2] * x[3]]), (2, 1)),
    "padded with a variable": lambda x: jax.lax.pad(x[1:3], x[0] ** 2, [(1, 2, 0)]),
    "cropped": lambda x: jax.lax.pad(x, x[0] ** 2, [(-1, 2, 1)]),
    "split": lambda x: jnp.concatenate(jnp.split(x, [1, 3])[::-1]),
    "strided": lambda x: jax.lax.slice(x, (0,), (4,), (2,)),
    "repeated": lambda x: jnp.broadcast_to(x[1] * x[2], (3,)) + x[0],
    "transposed": lambda x: x.reshape(2, 2).T.ravel(),
    "vectorised": lambda x: jnp.cumsum(x**2) * x[0],
    "constant": lambda x: jnp.ones(2),
    "custom rule": lambda x: jnp.stack([cube(x[0] * x[2]), x[1]]),
    "long": lambda x: jnp.stack([sum(x[0] * x[1] * x[2] * x[3] / k for k in range(1, 50))]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_jacobians_and_hessians_match_finite_differences(name):
    function, x = FUNCTIONS[name], jnp.array([0.9, 0.4, -0.7, 1.3])

    def total(x):
        return jnp.sum(function(x) ** 2)

    @jax.jit
    def matrices(x):
        rows, pullback = jax.vjp(function, x)
        transposed = matrix_of(lambda weights: pullback(weights)[0], rows)
        return transposed.T, matrix_of(jax.linearize(jax.grad(total), x)[1], x, symmetric=True)

    jacobian, hessian = matrices(x)
    close(jacobian, central_difference(jax.jit(function), x), 1e-7)
    close(hessian, central_difference(jax.jit(jax.grad(total)), x), 1e-6)
    if name != "custom rule":
        close(matrix_of(jax.linearize(function, x)[1], x), jacobian, 1e-12)


def test_a_zero_is_never_multiplied():
    def apply(x):
        return jnp.stack([jnp.inf * x[0], 2 * x[1] - x[2]])

    assert matrix_of(apply, jnp.ones(3)).tolist() == [[np.inf, 0, 0], [0, 2, -1]]


def test_variables_of_two_precisions():
    start = {"a": jnp.float32(2), "b": jnp.float64(2)}
    result = op.minimize(
        lambda x: x["a"] ** 2 + 2 * x["b"] ** 2, start, ineq=lambda x: 3 - x["a"] - x["b"]
    )
    assert result.success
    close([result.x["a"], result.x["b"]], [2, 1], 1e-3)
