"""What lies around a solve in JAX: named axes, derivative rules, flags and memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import close

import objpen_jax as op
from objpen_jax._src.base import memory
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout


def test_a_collective_is_done_before_the_solve_or_refused():
    def solve(f):
        return jax.vmap(lambda p: op.minimize(f, 0.0, args=p).x, axis_name="i")(jnp.array([1.0, 3]))

    close(solve(lambda x, p: (x - lax.pmean(p, "i")) ** 2), [2, 2])
    with pytest.raises(TypeError, match="f has a collective.*outside the vmap"):
        solve(lambda x, p: lax.psum((x - p) ** 2, "i"))


def test_a_change_in_a_second_order_rule_makes_another_program():
    def traced(factor):
        slope, value = jax.custom_jvp(lambda x: jnp.exp(x)), jax.custom_jvp(lambda x: jnp.exp(x))
        slope.defjvps(lambda change, _, x: factor * jnp.exp(x) * change)
        value.defjvps(lambda change, _, x: slope(x) * change)
        return read_functions(value, None, None, Layout.of(np.zeros(())), ())[0]

    assert traced(1.5) == traced(1.5) != traced(1.0)


def test_so_does_a_change_in_a_second_order_reverse_rule():
    def traced(factor):
        slope, value = jax.custom_vjp(lambda x: jnp.exp(x)), jax.custom_vjp(lambda x: jnp.exp(x))
        slope.defvjp(lambda x: (jnp.exp(x), x), lambda x, weight: (factor * jnp.exp(x) * weight,))
        value.defvjp(lambda x: (jnp.exp(x), x), lambda x, weight: (slope(x) * weight,))
        return read_functions(value, None, None, Layout.of(np.zeros(())), ())[0]

    assert traced(1.5) == traced(1.5) != traced(1.0)


def test_a_pattern_is_found_under_a_transfer_guard():
    index, x0 = np.arange(99), jnp.zeros(100)
    with jax.transfer_guard("disallow"):
        found = op.structure(jnp.sum, x0, eq=lambda x: x[index + 1] - jnp.sin(x[index]))
    assert found.jacobian.nnz == 198


def test_strict_promotion_with_between_and_a_key_that_is_set():
    def f(x):
        keys = jax.random.split(jax.random.key(0), 3).at[0].set(jax.random.key(5))
        return jnp.sum((x - 3 - jax.random.uniform(keys[0])) ** 2)

    with jax.numpy_dtype_promotion("strict"):
        result = op.minimize(f, jnp.zeros(2), ineq=op.between(0.0, jnp.sum, 1.0))
    close(result.x, [0.5, 0.5])


def test_what_cannot_fit_in_memory_is_refused_at_once(monkeypatch):
    def solve(x0):
        return op.minimize(lambda x: jnp.sum(jnp.sin(x)) ** 2, x0, inner=op.Newton())

    monkeypatch.setattr(memory, "available", lambda: 1e8)
    with pytest.raises(ValueError, match="op.Newton.*GB.*NewtonCG"):
        solve(np.zeros(3000))
    with pytest.raises(ValueError, match="vmap over 1000 solves.*minimize_batch"):
        jax.eval_shape(jax.vmap(solve), np.zeros((1000, 200)))
    with pytest.raises(ValueError, match="members of starts.*fewer"):
        op.minimize_batch(jnp.sum, np.zeros((200_000, 2)))


def test_a_large_full_hessian_is_not_formed():
    assert op.structure(lambda x: jnp.sum(jnp.sin(x)) ** 2, np.zeros(2500)).inner == op.NewtonCG()
