"""The faster form in which a user's functions run must be the same function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import objpen_jax as op
from objpen_jax._src.xla import evaluation

RANDOM = np.random.default_rng(0)
MATRIX, BLOCK = RANDOM.normal(size=(3, 6)), RANDOM.normal(size=(3, 4, 2))


def picks_from_a_matrix(x):
    square = x.reshape(2, 3)
    return square[0, 1] * square[1, 2] ** 2 + square[1, 0] * square[-1, -2] * x[0]


def a_slice_is_picked_and_kept(x):
    kept = x[2:3]
    return jnp.squeeze(kept) * jnp.sum(kept**2) + x[0] * x[1] * x[5]


def picks_from_keys(x):
    first, second = jax.random.split(jax.random.key(0))
    return jax.random.normal(first) * x[0] * x[1] + jax.random.normal(second) * x[2] ** 2


FUNCTIONS = {
    "keys": picks_from_keys,
    "entries": lambda x: x[0] * x[1] ** 2 + jnp.sin(x[-1] * x[3]) * x[0],
    "matrix entries": picks_from_a_matrix,
    "kept slice": a_slice_is_picked_and_kept,
    "nested jit": jax.jit(lambda x: jax.jit(lambda y: y[0] * y[1] * (MATRIX[0] @ y))(x**2)),
    "products": lambda x: (MATRIX @ x) @ (MATRIX @ x**2),
    "batched product": lambda x: jnp.prod(jnp.einsum("ikb,bi->kb", BLOCK, x.reshape(2, 3))),
    "outer product": lambda x: jnp.tensordot(x[:2], x[2:] ** 2, 0)[1, 2],
    "scalar product": lambda x: jnp.sum(jnp.dot(2.0, x) ** 3),
    "trigonometry": jax.jit(lambda x: jnp.sum(jnp.sin(x * jnp.tan(x[::-1])) * jnp.cos(x) ** 2)),
    "custom rule": lambda x: jax.nn.softplus(x[0] * x[1]) + jax.nn.relu(x[2]) * x[3],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_those_of_the_function(name):
    function, x = FUNCTIONS[name], np.linspace(0.3, 1.4, 6)
    closed = jax.make_jaxpr(function)(x)

    def rewritten(x):
        return evaluation.run(closed.jaxpr, [*closed.consts, x], x.size)[0]

    def orders(function):
        return jax.jit(lambda x: (function(x), jax.grad(function)(x), jax.hessian(function)(x)))(x)

    for actual, expected in zip(orders(rewritten), orders(function), strict=True):
        close(actual, expected, 1e-12)


def test_a_small_solve_holds_no_matrix_product():
    def solve(x0):
        return op.minimize(lambda x: x @ x, x0, ineq=lambda x: 1 - x[0] * x[1] - x[2] * x[0]).x

    text = jax.jit(solve).lower(np.ones(3)).as_text()
    assert "stablehlo.while" in text
    assert "dot_general" not in text
