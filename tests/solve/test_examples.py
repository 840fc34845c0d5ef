"""The paper's two examples through `op.minimize`."""

import jax
import numpy as np
import pytest
from support import F11, INNERS, MULTIPLIERS11, X11, close, f11, g11, kkt_error

import objpen_jax as op


@pytest.mark.parametrize("inner", ["newton", "lbfgs"])
@pytest.mark.parametrize(
    ("example", "x", "value"),
    [(op.paper.example11, X11, F11), (op.paper.example12, 0, 0)],
    ids=["11", "12"],
)
@pytest.mark.slow
def test_every_start_and_bracket_reaches_the_optimum(example, x, value, inner):
    missing = [(-1e3, -500), (50, 60), (value - 1e-9, value + 1e-9), (None, 5), (-70, None)]
    for bracket in [None, (example.a, example.b), (-60, 0), *missing]:
        for start in example.starts:
            result = op.minimize(
                example.f, start, ineq=example.g, bracket=bracket, inner=INNERS[inner]
            )
            assert result.success, (bracket, start)
            close(result.x, x, 1e-5)
            close(result.fun, value, 1e-7)
            assert kkt_error(result, example.f, example.g) < 1e-6
            assert result.bracket[0] - 1e-6 <= value <= result.bracket[1] + 1e-6


def test_a_thousand_random_starts_under_jit_and_vmap():
    starts = np.random.default_rng(0).uniform(-50, 50, (1000, 4))
    results = jax.jit(jax.vmap(lambda x0: op.minimize(f11, x0, ineq=g11)))(starts)
    assert results.success.all()
    assert np.abs(results.fun - F11).max() < 1e-6
    assert np.abs(results.multipliers.ineq - MULTIPLIERS11[None]).max() < 1e-6
    assert "1000 of 1000 SUCCESS" in results.message


@pytest.mark.parametrize("example", [op.paper.example11, op.paper.example12], ids=["11", "12"])
def test_float32_with_x64_off(example):
    with jax.enable_x64(False):
        for start in example.starts:
            result = op.minimize(example.f, np.array(start), ineq=example.g)
            assert result.success and result.x.dtype == np.float32
            assert abs(result.fun - example.fun) < 1e-3 * max(1, abs(example.fun))
            assert example.g(result.x).max() < 1e-3


def test_residuals_and_repr_describe_the_returned_point():
    result = op.minimize(f11, [5, 5, 5, 5], ineq=g11, max_steps=4)
    gradient = jax.grad(lambda x: f11(x) + result.multipliers.ineq @ g11(x))(result.x)
    close(result.fun, f11(result.x))
    close(result.residuals.stationarity, np.abs(gradient).max())
    close(result.residuals.feasibility, max(g11(result.x).max(), 0))
    close(result.residuals.complementarity, np.abs(result.multipliers.ineq * g11(result.x)).max())
    assert "status=MAX_STEPS" in repr(result)
    with pytest.raises(AttributeError):
        result.x = 0
