import math

import jax
import numpy as np
import pytest
from support import close

import objpen_jax as op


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
