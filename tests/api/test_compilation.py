"""One compiled program: cached, never stale, exportable."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import F11, INNERS, close, f11, g11, run_python

import objpen_jax as op
from objpen_jax._src.solve import iteration


def test_new_numbers_and_fresh_lambdas_reuse_the_solver(monkeypatch):
    def solve(x0, centre, upper, **options):
        table = np.array([centre, 1.0])
        return op.minimize(
            lambda x, p: jnp.sum((x - table) ** 2) + p * jax.nn.softplus(x[1] - 99),
            x0,
            bounds=(None, upper),
            args=centre,
            **options,
        )

    solve([0, 0], 1.0, 5)
    monkeypatch.delattr(iteration, "advance")
    result = solve(np.array([4.0, 4.0]), 7.0, [6.5, None], tol=1e-9, max_steps=99, bracket=(-5, 5))
    close(result.x, [6.5, 1])


def test_a_changed_variable_is_never_stale():
    state = {"number": 1.0, "array": np.zeros(1)}

    def f(x):
        return jnp.sum((x - state["number"] - state["array"]) ** 2)

    close(op.minimize(f, 0.0).x, 1)
    state["array"][0] = 10
    close(op.minimize(f, 0.0).x, 11)
    state["number"] = 2.0
    close(op.minimize(f, 0.0).x, 12)


def test_a_changed_derivative_rule_is_never_stale():
    def solve(centre):
        f = jax.custom_vjp(lambda x: (x - 2) ** 2)
        f.defvjp(lambda x: ((x - 2) ** 2, x), lambda x, cotangent: (2 * (x - centre) * cotangent,))
        return op.minimize(f, 0.0, max_steps=0, bounds=(0, 0)).multipliers.upper

    close([solve(2.0), solve(3.0)], [4, 6])


def test_each_function_is_traced_once():
    chex.clear_trace_counter()
    f, g = (
        chex.assert_max_traces(lambda x: f11(x), n=1),
        chex.assert_max_traces(lambda x: g11(x), n=1),
    )
    jaxpr = jax.make_jaxpr(
        jax.grad(lambda top: op.minimize(f, jnp.ones(4), ineq=g, bounds=(None, top)).fun)
    )(1.0)
    assert "while" in str(jaxpr)


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.slow
def test_the_solve_exports_for_every_platform_without_a_callback(inner):
    solve = jax.jit(
        jax.vmap(lambda x0: op.minimize(f11, x0, ineq=g11, bounds=(-9, 9), inner=INNERS[inner]).fun)
    )
    exported = jax.export.export(solve, platforms=["cpu", "cuda", "tpu"])(jnp.ones((2, 4)))
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    if inner == "newton":
        close(exported.call(jnp.ones((2, 4))), [F11, F11])


@pytest.mark.parametrize(
    "around",
    [
        jax.jit,
        jax.checkpoint,
        lambda function: lambda p: jax.lax.cond(p > 0, function, jnp.sin, p),
        lambda function: lambda p: jax.vmap(function)(p[None])[0],
        lambda function: jax.grad(lambda p: p * function(1.0)),
    ],
)
def test_a_solve_of_constants_works_inside_any_transformation(around):
    def value(p):
        return p * op.minimize(lambda x: (x - 3) ** 2, 0.0, bounds=(None, 2)).x

    close(around(value)(jnp.ones(())), 2)


@pytest.mark.slow
def test_strict_promotion_and_no_leaked_tracers():
    def value(p):
        return op.minimize(lambda x: jnp.sum((x - p) ** 2), jnp.ones(2), bounds=(0.0, p)).x[0]

    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        assert jax.eval_shape(jax.grad(value), 1.0).dtype == np.float64


def test_importing_changes_no_setting_and_needs_no_extra():
    script = (
        "import sys, jax, optax; before = dict(jax.config.values); import objpen_jax;"
        "print(before == dict(jax.config.values),"
        "{'matplotlib', 'scipy.optimize'} & set(sys.modules))"
    )
    assert run_python("-c", script).strip() == "True set()"


@pytest.mark.slow
def test_the_demo_runs_from_any_folder(tmp_path):
    output = run_python("-m", "objpen_jax", cwd=tmp_path)
    assert "and -44.233837" in output and "1000 succeeded" in output


@pytest.mark.parametrize("how", ["vmap", "minimize_batch"])
@pytest.mark.slow
def test_an_export_with_a_symbolic_batch_size_serialises(how):
    def solve(starts):
        if how == "vmap":
            return jax.vmap(lambda x0: op.minimize(f11, x0, ineq=g11, history=True))(starts)
        return op.minimize_batch(f11, starts, ineq=g11)

    starts = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members, 4"), float)
    loaded = jax.export.deserialize(jax.export.export(jax.jit(solve))(starts).serialize())
    result = loaded.call(np.linspace(-3, 3, 35 * 4).reshape(35, 4))
    assert type(result) is op.Result and result.success.shape == (35,)
    close(result.fun, F11)


def test_history_under_debug_nans():
    with jax.debug_nans(True):
        result = jax.jit(lambda x0: op.minimize(f11, x0, ineq=g11, history=True))(np.ones(4))
    close(result.history.f[result.levels - 1], F11)
    assert not result.history.f[result.levels :].any()
