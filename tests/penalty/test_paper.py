import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import F11, X11, close, f11, g11, kkt_error

import objpen_jax as op

ALGORITHMS = [op.paper.algorithm7, op.paper.algorithm9, op.paper.algorithm10]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_example_11_bisects_to_the_optimum(algorithm):
    def solve(start, a, b):
        return algorithm(f11, g11, start, a=a, b=b, history=True)

    for start in op.paper.example11.starts:
        for bracket in [(-60, 0), (-2e6, 0)]:
            result = solve(start, *bracket)
            assert result.success and kkt_error(result, f11, g11) < 1e-6
            close(result.x, X11, 1e-5)
    rows = jax.tree.map(lambda column: column[: result.levels], result.history)
    close(rows.M, (rows.a + rows.b) / 2)
    assert (rows.a < F11).all() and (rows.b > F11).all()
    # At the paper's first level the minimiser of G is the unconstrained one.
    close([rows.M[0], rows.f[0]], [-1e6, -79.875], 1e-4)
    for missing in [(-30, -20), (-100, -60)]:
        assert solve(start, *missing).status == op.Status.STALLED


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.slow
def test_example_12_under_vmap(algorithm):
    example = op.paper.example12
    options = {"eps": example.eps} if algorithm is op.paper.algorithm7 else {}
    results = jax.vmap(
        lambda x0: algorithm(example.f, example.g, x0, a=example.a, b=example.b, **options)
    )(jnp.array(example.starts))
    assert results.success.all() and results.fun.max() < 1e-7


@pytest.mark.parametrize("changes", [{"eta": 1.0}, {"eps": 0.0}, {"a": -np.inf}, {"b": -99.0}])
def test_parameters_out_of_range(changes):
    with pytest.raises(ValueError, match="must lie strictly between|needs a < b"):
        op.paper.algorithm7(f11, g11, np.zeros(4), **{"a": -60, "b": 0, **changes})


def test_penalties_match_values_worked_from_their_formulas():
    # At x = 3: f = 9, g = (4, -2), the pieces are (9, 1) and h = -3.
    def f(x):
        return x**2

    def g(x):
        return [x + 1, 1 - x]

    penalties = op.penalties
    close(penalties.l1(f, g)(3.0, 10), 9 + 10 * 4)
    close(penalties.lower_order(f, g)(3.0, 10, 0.5), 9 + 10 * 2)
    close(penalties.objective_power(f, g)(3.0, 7, 3), 8 + 64 - 8)
    close(penalties.objective_square(f, g)(3.0, 7, 1.5), 4 + 8)
    close(penalties.exact_objective(f, g)(3.0, 7), 4 + 4)
    minimax = penalties.minimax_objective(lambda x: [x**2, x - 2], g, lambda x: -x)
    close(minimax(3.0, 4.0, 1.0, 10), 9 / 2 + 5 * (25 + 16 + 9))
    close(jax.grad(penalties.lower_order(f, g))(3.0, 10, 0.5), 6 + 10 / 4)


def test_lemma_4_bounds_the_smoothing_error():
    random = np.random.default_rng(0)
    x, level = X11 + random.normal(size=(500, 4)) / 3, random.uniform(-60, 0, 500)
    eps = 10 ** random.uniform(-4, 1, 500)
    gap = jax.vmap(op.smoothed_penalty(f11, g11))(x, level, eps)
    gap -= jax.vmap(op.penalties.exact_objective(f11, g11))(x, level)
    assert (gap >= -1e-10).all() and (gap <= 3 * eps / 4 + 1e-10).all()
    assert (gap / eps).max() > 0.4


def test_theorem_6_bounds_the_gap_between_the_minima():
    def f(x):
        return (x - 1) ** 2

    def g(x):
        return jnp.array([x + 0.5, -x - 3])

    def least(function, *parameters):
        found = scipy.optimize.minimize_scalar(
            function, bounds=(-4, 4), args=parameters, options={"xatol": 1e-10}
        )
        return found.fun

    smooth, exact = jax.jit(op.smoothed_penalty(f, g)), jax.jit(op.penalties.exact_objective(f, g))
    random = np.random.default_rng(0)
    # With M below every value of f, both functions are convex, so these minima are global.
    for level, eps in zip(
        random.uniform(-2, 0, 20), 10 ** random.uniform(-3, 0.5, 20), strict=True
    ):
        assert -1e-7 <= least(smooth, level, eps) - least(exact, level) <= 2 * eps / 4
