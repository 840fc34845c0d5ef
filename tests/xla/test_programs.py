"""Properties of the compiled program that decide its speed or its accuracy on a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import objpen_jax as op


def for_cuda(function, *inputs):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*inputs).mlir_module()


def precisions(text):
    return re.findall(r"stablehlo\.dot_general.*precision = \[(\w+)", text)


@pytest.mark.slow
def test_products_are_at_full_precision_unless_the_user_names_another(minimize):
    matrix = np.eye(70, dtype=np.float32) + 0.01

    def solve(cost, precision=None):
        def f(x):
            image, _ = jax.lax.scan(lambda y, _: (matrix @ y, None), x, length=2)
            return image @ jnp.matmul(matrix, x, precision=precision) - cost @ x

        return minimize(f, 0 * cost, bounds=(0, None)).x.sum()

    with jax.enable_x64(False):
        assert set(precisions(for_cuda(jax.grad(solve), jnp.ones(70)))) == {"HIGHEST"}
        assert "HIGH" in precisions(for_cuda(lambda cost: solve(cost, "high"), jnp.ones(70)))


@pytest.mark.slow
def test_a_sparse_batch_runs_in_lockstep_on_a_gpu_and_stays_in_float32(minimize):
    def solve(first):
        return minimize(
            lambda x: jnp.sum(x**2),
            jnp.zeros(60),
            eq=lambda x: [x[0] - first, jnp.diff(x[:30]) - x[31:]],
            inner=op.SparseNewton(),
        ).x

    with jax.enable_x64(False):
        text = for_cuda(jax.vmap(solve), jnp.ones(37))
    assert re.search(r"stablehlo\.reduce.*\(tensor<37xi1>", text)
    assert "xla_cpu_small_call" not in text and "f64" not in text


def test_each_platform_gets_its_own_factorisation_alone():
    def solve(x0):
        # The sort keeps the solve from being one kernel.
        def f(x):
            return jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.sort(x[:2]))

        return op.minimize(f, x0, bounds=(0, 1), inner=op.SparseNewton()).x

    on_gpu = for_cuda(solve, np.zeros(60))
    on_cpu = jax.jit(solve).lower(np.zeros(60)).as_text(debug_info=True)
    assert "block_ldl.py" in on_gpu and "serial.py" not in on_gpu
    assert "block_ldl.py" not in on_cpu and "serial.py" in on_cpu


@pytest.mark.parametrize("inner", [op.Newton(), op.SparseNewton()], ids=["dense", "sparse"])
@pytest.mark.slow
def test_the_jacobian_of_a_running_total_is_not_folded_into_a_constant(inner):
    def solve(x0):
        return op.minimize(lambda x: x @ x, x0, ineq=lambda x: 1 - jnp.cumsum(x), inner=inner).x

    text = jax.jit(solve).lower(np.zeros(50)).as_text()
    assert re.search(r"optimization_barrier.*tensor<\d+x50x", text)


def test_a_full_hessian_just_past_a_thousand_variables_is_factorised_densely():
    found = op.structure(lambda x: jnp.sum(jnp.sin(x)) ** 2, np.zeros(1100))
    assert found.inner == op.Newton()
