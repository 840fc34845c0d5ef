import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, f11, g11

import objpen_jax as op
from objpen_jax._src.inner.newton import model_hessian
from objpen_jax._src.inner.penalty import Iterate, Level, Penalty
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.linearisation import DenseLinearisation
from objpen_jax._src.problem.problem import Problem


def formula(t, eps):
    """Equations (12) to (14), with the sign of (14) corrected."""
    tail = math.exp(-2 * abs(t) / eps)
    return max(t, 0) + eps / 4 * tail, 1 - tail / 2 if t > 0 else tail / 2, tail / eps


@pytest.mark.parametrize(("dtype", "extreme"), [(np.float32, 1e30), (np.float64, 1e300)])
def test_orders_zero_to_two_match_the_formulas_everywhere(dtype, extreme):
    orders = op.smooth_plus, jax.grad(op.smooth_plus), jax.hessian(op.smooth_plus)
    evaluate = jax.jit(lambda t, eps: [order(t, eps) for order in orders])
    for eps in (1 / extreme, 1e-3, 0.7):
        for t in (0, eps / 3, -eps / 3, 1, -1, extreme, -extreme):
            found = evaluate(dtype(t), dtype(eps))
            np.testing.assert_allclose(found, formula(t, eps), rtol=1e-5, atol=1e-37)


@pytest.mark.parametrize("t", [-0.3, 0.0, 0.2])
def test_derivatives_in_eps_match_differences(t):
    for order, function in enumerate((op.smooth_plus, jax.grad(op.smooth_plus))):
        expected = (formula(t, 0.5 + 1e-6)[order] - formula(t, 0.5 - 1e-6)[order]) / 2e-6
        close(jax.grad(function, 1)(t, 0.5), expected)


def test_eps_must_be_positive():
    with pytest.raises(ValueError, match="eps must be above zero"):
        op.smooth_plus(1.0, 0.0)


def test_smoothed_penalty_is_equation_16():
    G = op.smoothed_penalty(lambda x: x[0] * x[1], lambda x: {"a": x - 2, "b": -x[0]})
    expected = (6 - 1.5) ** 2 + sum(formula(t, 0.8)[0] for t in (0, 1, -2))
    close(G(jnp.array([2.0, 3.0]), 1.5, 0.8), expected, 1e-12)


def test_the_model_is_the_hessian_of_G_once_the_estimates_converge():
    x, target, eps = jnp.array([0.17, 0.83, 2.0, -0.96]), -44.4, 0.05
    problem = Problem(f11, g11, jnp.zeros(3, bool), Box(jnp.zeros((0, 4))), 2e-16)
    none, ones = jnp.zeros((0, 4)), jnp.ones(3)
    level = Level(target, 2**0.5, eps, eps * ones, ones, 0 * ones, 0.0, none)
    slopes = jax.vmap(jax.grad(op.smooth_plus), (0, None))(g11(x), eps)
    penalty = Penalty(DenseLinearisation(problem, x), level, Iterate(x, none, slopes, none))
    model = penalty.model(jnp.ones(4), 1.0, 1.0, 1.0)
    G = op.smoothed_penalty(f11, g11)
    close(model.gradient, jax.grad(G)(x, target, eps), 1e-10)
    lagrangian = penalty.derivatives.hessian(model.weight, model.multipliers)
    close(model_hessian(model, lagrangian), jax.hessian(G)(x, target, eps), 1e-10)
