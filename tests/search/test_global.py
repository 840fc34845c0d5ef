"""`minimize_global`, on problems whose global minimum is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, kkt_error

import objpen_jax as op

CENTRE = np.array([1.3, -2.1, 0.4, 3.2, -0.7, 2.6, -3.3, 1.9])


def ripples(x, centre):
    """Rastrigin's function: a minimum near each of 10⁸ lattice points, the least at `centre`."""
    return jnp.sum((x - centre) ** 2 + 10 * (1 - jnp.cos(2 * np.pi * (x - centre))))


def on_plane(x, centre):
    return jnp.sum(x - centre)


def search(key, effort=1.0, **options):
    return op.minimize_global(
        ripples,
        np.zeros(8),
        eq=on_plane,
        bounds=(-5, 5),
        args=(CENTRE,),
        key=key,
        effort=effort,
        **options,
    )


@pytest.mark.slow
def test_it_finds_what_a_local_solve_misses_and_more_effort_is_never_worse(capsys):
    key = jax.random.key(0)
    result = search(key, progress=True)
    assert isinstance(result, op.Result) and result.success
    close(result.x, CENTRE)
    assert "best f" in capsys.readouterr().err
    local = op.minimize(ripples, np.zeros(8), eq=on_plane, bounds=(-5, 5), args=(CENTRE,))
    values = [search(key, effort).fun for effort in (1e-6, 0.002, 0.01, 1.0)]
    assert values == sorted(values, reverse=True) and local.fun >= values[0] > values[-1] + 1
    jax.tree.map(np.testing.assert_array_equal, search(key), result)

    optima = result.optima
    assert len(optima.fun) > 5 and np.all(np.diff(optima.fun) >= 0) and optima.fun[0] == result.fun
    apart = np.abs(optima.x[:, None] - optima.x[None]).max(axis=2) + np.eye(len(optima.fun))
    assert apart.min() > 0.1
    second = jax.tree.map(lambda leaf: leaf[1], optima)
    functions = (lambda x: ripples(x, CENTRE)), None, (lambda x: on_plane(x, CENTRE)[None])
    multipliers = second.multipliers._replace(eq=second.multipliers.eq[None])
    assert (
        kkt_error(type(local)(**vars(second) | {"multipliers": multipliers}), *functions, (-5, 5))
        < 1e-5
    )

    # One bisection on M, which stays below every certified value.
    rows = jax.tree.map(lambda column: np.asarray(column)[: result.levels], result.history)
    assert np.all(np.diff(rows.f) <= 0) and rows.f[-1] == result.fun
    assert np.all((rows.a <= rows.M) & (rows.b > rows.M)) and len(set(rows.M)) > 3
    close(op.plot.search(result).axes[0].lines[0].get_ydata(), rows.f)

    stopped = search(key, 1e6, time_limit=0.0)
    assert stopped.success and stopped.levels == 1
    close(
        op.minimize(
            ripples, result.x, eq=on_plane, bounds=(-5, 5), args=(CENTRE,), warm_start=result
        ).x,
        CENTRE,
    )


@pytest.mark.slow
def test_rough_ground_in_float32_under_jit_vmap_and_grad():
    """Two tiny discs are feasible, f is NaN in half of the box, and one variable has no bounds."""

    def f(point, radius):
        return (
            jnp.sqrt(point["xy"][0] + 5)
            + point["xy"][1]
            + (point["z"] ** 2 - 1) ** 2
            + point["z"] / 9
        )

    def inside(point, radius):
        squares = jnp.sum((point["xy"][None] - np.array([[4.0, 6], [-1, -7]])) ** 2, axis=1)
        return jnp.prod(squares - radius**2) / 100

    def height(radius, key):
        result = op.minimize_global(
            f,
            {"xy": np.array([4.0, 6]), "z": 1.0},
            ineq=inside,
            bounds=({"xy": -20, "z": None}, {"xy": 10, "z": None}),
            args=(radius,),
            key=key,
            effort=0.02,
        )
        return result.x["xy"][1], result

    with jax.enable_x64(False):
        both = jax.jit(jax.vmap(jax.grad(height, has_aux=True)))
        slopes, result = both(jnp.array([0.05, 0.1]), jax.random.split(jax.random.key(1)))
    assert result.success.all() and result.fun.dtype == np.float32 and np.all(result.x["z"] < 0)
    # On so small a disc the gradient of f is (1/4, 1) throughout.
    close(slopes, -4 / 17**0.5, 2e-3)
    close(result.x["xy"][:, 1], -7 - np.array([0.05, 0.1]) * 4 / 17**0.5, 1e-3)


def test_without_a_feasible_point_it_returns_the_least_violating_one():
    result = op.minimize_global(
        lambda x: x, 2.0, ineq=lambda x: 2 + jnp.sin(3 * x) + x**2 / 9, bounds=(-5, 5), effort=0.01
    )
    assert result.status == op.Status.INFEASIBLE and not len(result.optima.fun)
    close(result.x, -0.5109, 1e-3)


def test_what_is_refused():
    for options, error, message in [
        ({"effort": 0}, ValueError, "effort must be finite and above zero"),
        ({"key": 3}, TypeError, "key must be one key"),
        ({"warm_start": None}, TypeError, "does not take warm_start"),
    ]:
        with pytest.raises(error, match=message):
            op.minimize_global(jnp.sum, np.ones(2), **options)
