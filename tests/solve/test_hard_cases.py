"""Small problems of the kinds that trip solvers, with default options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import INNERS, X11, close, f11, g11


def case(f, start, answer, **options):
    for name in {"ineq", "eq"} & set(options):
        options[name] = lambda v, part=options[name]: part(*v)
    return lambda v: f(*v), start, answer, options


def squares(x, y):
    return x**2 + y**2


# An answer is compared with |x|, and NaN stands for any finite value.
CASES = {
    "absent_variable": case(
        lambda x, y: (x - 3) ** 2, [0, 0], [3, np.nan], ineq=lambda x, y: 6 - y
    ),
    "flat": case(
        lambda x, y: -0.03 * jnp.sqrt(x) - 0.04 * jnp.sqrt(y),
        [5000, 5000],
        [3600, 6400],
        eq=lambda x, y: x + y - 10000,
        bounds=(0, None),
    ),
    "steep": case(
        lambda x, y: 1e7 * squares(x - 3, y - 0.2),
        [1.5, 0.1],
        [3, 0.2],
        ineq=lambda x, y: y - x,
        bounds=(0, [4, 1]),
    ),
    "tiny_box": case(lambda x: 1e11 * x, [4e-11], [2e-11], bounds=(2e-11, 6e-11)),
    "twice": case(squares, [0, 1], [2, 2], eq=lambda x, y: [x + y - 4, x + y - 4]),
    "overdetermined": case(
        lambda x: (x - 3) ** 2, [2.8], [np.pi], eq=lambda x: [jnp.sin(x), jnp.sin(2 * x)]
    ),
    "fixed": case(
        lambda x, y: x**2 + x * y + y**2 - 7 * y, [1, 0], [1, 3], bounds=([1, None], [1, None])
    ),
    "zero_gradient": case(squares, [0, 0], [0, 3], eq=lambda x, y: squares(x / 5, y / 3) - 1),
    "saddle": case(lambda x, y: x**2 - y**2, [0, 0], [0, 2], ineq=lambda x, y: squares(x, y) - 4),
    "log_domain": case(lambda x: x - 2 * jnp.log(x), [30], [2], ineq=lambda x: x - 40),
    "no_interior": case(squares, [3, -1], [1, 1], ineq=lambda x, y: [x + y - 2, 2 - x - y]),
    "norm_at_zero": case(
        lambda x, y: jnp.sqrt(squares(x, y)), [0, 0], [0.5, 0.5], ineq=lambda x, y: 1 - x - y
    ),
    "no_qualification": case(
        lambda x, y: squares(x - 2, y),
        [-2, -2],
        [1, 0],
        ineq=lambda x, y: y - (1 - x) ** 3,
        bounds=(0, None),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_hard_case(minimize, name):
    f, start, answer, options = CASES[name]
    result = minimize(f, start, **options)
    assert result.success and np.isfinite(result.x).all()
    assert result.residuals.feasibility < 1e-6
    known = ~np.isnan(answer)
    np.testing.assert_allclose(
        np.abs(result.x)[known], np.array(answer)[known], rtol=1e-5, atol=1e-6 * np.nanmax(answer)
    )


@pytest.mark.parametrize(
    ("factor", "offset", "rows", "unit"),
    [
        (1e-8, 0.0, [1, 1, 1], [1, 1, 1, 1]),
        (1.0, 1e8, [1, 1, 1], [1, 1, 1, 1]),
        (1.0, 0.0, [1e-6, 1e6, 1], [1, 1, 1, 1]),
        (1e4, 0.0, [1e3, 1e-4, 1], [1e4, 1e-4, 1, 1e2]),
    ],
    ids=["small_objective", "large_offset", "mixed_rows", "mixed_variables"],
)
def test_example_11_in_other_units(minimize, factor, offset, rows, unit):
    rows, unit = np.array(rows, float), np.array(unit, float)
    result = minimize(
        lambda x, factor, offset: factor * f11(x * unit) + offset,
        5 / unit,
        ineq=lambda x, *_: rows * g11(x * unit),
        args=(factor, offset),
    )
    assert result.success
    np.testing.assert_allclose(result.x * unit, X11, rtol=1e-5)


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.slow
def test_a_saddle_that_the_gradient_never_leaves(minimize, inner):
    result = minimize(
        lambda x: (x[0] - 1) ** 2 - x[1] ** 2 + x[1] ** 4 / 2, [3, 0], inner=INNERS[inner]
    )
    assert result.success
    close(np.abs(result.x), [1, 1])


def test_lbfgs_leaves_a_warm_start_that_has_become_a_saddle(minimize):
    def solve(weight, start, **options):
        return minimize(
            lambda x: -x[0] - weight * x[1] ** 2 + x[2],
            start,
            ineq=lambda x: squares(x[0], x[1]) - 1,
            bounds=([-9, -9, 0], [9, 9, 1]),
            inner=INNERS["lbfgs"],
            **options,
        )

    before = solve(0.0, [0.5, 0.5, 0.5])
    close(before.x, [1, 0, 0])
    after = solve(2.0, before.x, warm_start=before)
    assert after.success
    close(np.abs(after.x), [1 / 4, np.sqrt(15) / 4, 0])


@pytest.mark.parametrize("inner", ["newton", "lbfgs"])
@pytest.mark.slow
def test_root_in_box_is_never_evaluated_outside(minimize, method, inner):
    seen = []

    def g(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sqrt(x[0]) + x[1] - 3

    # Without a barrier, the root's infinite slope makes x = 0 a local minimum of G.
    outside = [9, -5] if (method, inner) == ("penalty", "lbfgs") else [-5, 9]
    for start in ([1.8, 2], outside):
        result = minimize(
            lambda x: (x[1] - 1) ** 2 - 2 * x[0] ** 2,
            start,
            ineq=g,
            bounds=(0, 2),
            inner=INNERS[inner],
        )
        assert result.success
        close(result.x, [2, 1])
    jax.effects_barrier()
    assert len(seen) > 10 and np.min(seen) >= 0 and np.max(seen) <= 2


@pytest.mark.parametrize(
    "positive", [{"bounds": (0, None)}, {"ineq": lambda p: -p}], ids=["bounds", "rows"]
)
@pytest.mark.slow
def test_a_decay_rate_that_starts_too_high_is_not_pushed_on_to_the_plateau(minimize, positive):
    def curve(p):
        return p[0] * jnp.exp(-p[1] * np.arange(10.0)) + p[2]

    def fit(start):
        return minimize(lambda p: jnp.sum((curve(p) - curve(truth)) ** 2), start, **positive)

    truth = np.array([5, 0.5, 1])
    results = jax.vmap(fit)(np.random.default_rng(0).uniform([1, 3, 0.5], [9, 8, 3], (50, 3)))
    assert results.success.all()
    close(results.x, np.tile(truth, (50, 1)), 1e-4)


@pytest.mark.slow
def test_float32_ends_on_a_level_set_of_solutions(minimize):
    def cost(x):
        return 10 * x[0] * x[3] ** 2 / x[1] + 15 * x[2] * x[3] / x[0] + 20 * x[1] / (x[2] * x[3])

    def solve(x0):
        return minimize(cost, x0, ineq=lambda x: 3000 - cost(x), bounds=(0.1, 10))

    with jax.enable_x64(False):
        results = jax.jit(jax.vmap(solve))(np.random.default_rng(0).uniform(1, 9, (200, 4)))
    assert results.success.all() and np.percentile(results.steps, 90) < 35
    close(results.fun, 3000, 1e-3)
