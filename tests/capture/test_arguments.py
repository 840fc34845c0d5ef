"""The solver minimises what `f(x, *args)` computes when it is called directly."""

import collections
import gc
import warnings
import weakref
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, counted_compilations, needs_flax

import objpen_jax as op
from objpen_jax._src.capture import cache

STAMPS = 1.7e9 + np.array([0.0, 5.0])
Pair = collections.namedtuple("Pair", "first second")

# Each row is a function of the arguments, and those arguments. It is the centre of a parabola.
CENTRES = {
    "integer": (lambda length: length**3 / 1e9, 2000),
    "numpy_integers": (lambda lengths: lengths[0] ** 3 / 1e9, np.array([2000])),
    "flag": (lambda flag, k: 2**-k if flag is True else 5, True, 2),
    "dict_order": (lambda d: list(d.values())[0], {"b": 1.0, "a": 2.0}),
    "nested_dict": (lambda p: list(p.first.values())[0], Pair({"b": 1.0, 2: 2.0}, None)),
    "strings": (lambda name, missing: len(name) + (missing is None), "four", None),
    "time_stamps": (lambda times: times[1] - times[0], STAMPS),
    "close_floats": (lambda late, early: late - early, 1.7e9 + 5, 1.7e9),
    "huge_float": (lambda p: p / 1e50, 3e50),
    "numpy_only": (lambda matrix: np.linalg.det(matrix), np.diag([2.0, 3.0])),
    "masked": (lambda data: data.mean(), np.ma.array([1.0, 9.0], mask=[False, True])),
}


@pytest.mark.filterwarnings("ignore:The same f")
@pytest.mark.parametrize("name", CENTRES)
def test_arguments_mean_what_they_mean_in_python(name):
    centre, *args = CENTRES[name]
    with jax.enable_x64(False):
        result = op.minimize(lambda x, *args: (x - centre(*args)) ** 2, 0.0, args=tuple(args))
    assert result.success
    close(result.x, centre(*args), 1e-4)


def test_floats_and_arrays_in_a_dict_change_without_a_recompile_and_carry_derivatives():
    def solve(scale, table):
        data = {"scale": scale, "count": 2, "table": table}
        return op.minimize(
            lambda x, d: (x - d["scale"] * d["table"][: d["count"]].sum()) ** 2, 0.0, args=data
        ).x

    with jax.enable_x64(False):
        solve(1.0, np.ones(3))
        with counted_compilations() as events:
            close(solve(0.3, np.arange(3.0) + 4), 2.7, 1e-4)
        assert not events
        close(jax.grad(solve)(2.0, np.ones(3)), 2, 1e-4)


def by_a_rule(centre):
    def f(x):
        square = jax.custom_jvp(lambda x: jnp.sum((x - centre) ** 2))
        square.defjvps(lambda change, _, x: jnp.sum(2 * (x - centre) * change))
        return square(x)

    return f


def by_a_jit(centre):
    return lambda x: jax.jit(lambda x: jnp.sum((x - centre) ** 2))(x)


def by_a_jit_in_a_scan(centre):
    def f(x):
        return jax.lax.scan(lambda total, _: (total + by_a_jit(centre)(x), None), 0.0, length=2)[0]

    return f


@pytest.mark.parametrize("build", [by_a_rule, by_a_jit, by_a_jit_in_a_scan])
@pytest.mark.slow
def test_a_changed_array_is_never_stale(build):
    centre = np.ones(2)
    f = build(centre)
    with jax.enable_x64(False):
        close(op.minimize(f, np.zeros(2)).x, 1, 1e-4)
        centre[:] = 2
        close(op.minimize(f, np.zeros(2)).x, 2, 1e-4)


@pytest.mark.slow
def test_a_buffer_may_be_reused_straight_after_the_call():
    memory = np.zeros(16)
    offset = -memory.ctypes.data % 64 // 8
    buffer, results = memory[offset : offset + 4], []
    for value in range(300):
        buffer[:] = value
        results.append(op.minimize(lambda x, c: jnp.sum((x - c) ** 2), buffer, args=buffer).x)
    close(np.array(results)[:, 0], np.arange(300))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_the_cache_holds_no_data(wrap):
    def solve(value):
        data = jnp.full(50_000, value)
        f = wrap(lambda x: jnp.mean(jax.nn.softplus(x - data) + jax.nn.softplus(data - x)))
        return op.minimize(f, 0.0).x, weakref.ref(data)

    x, data = solve(1.0)
    close(x, 1)
    gc.collect()
    assert data() is None
    close(solve(2.0)[0], 2)


@pytest.mark.slow
def test_a_sweep_over_a_closed_over_exponent_warns_once_and_levels_off(monkeypatch):
    monkeypatch.setattr(cache, "CAPACITY", 2)
    monkeypatch.setattr(cache, "MOST_VARIANTS", 3)
    monkeypatch.setattr(cache, "_programs", collections.OrderedDict())
    maps, counts = Path("/proc/self/maps"), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for value in range(6):
            close(op.minimize(lambda x, p=value + 2: x**p / p - x, 1.5).x, 1)
            counts.append(len(maps.read_text().splitlines()) if maps.exists() else 0)
    assert len(caught) == 1 and "in args" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert counts[-1] - counts[2] < 100


INPUTS = np.random.default_rng(0).normal(size=(6, 2))


def misfit(model):
    return jnp.sum((jax.vmap(model)(INPUTS)[:, 0] - INPUTS @ np.array([1.0, 2.0]) - 3) ** 2)


def check_as_x0(model):
    result = op.minimize(misfit, model)
    assert result.success
    close(result.x(jnp.ones(2)), 6, 1e-3)


def check_in_args(model):
    def f(x, model):
        return jnp.sum((x - model(jnp.ones(2))) ** 2)

    close(op.minimize(f, 0.0, args=model).x, model(jnp.ones(2))[0])


def test_equinox_models():
    key = jax.random.key(0)
    check_as_x0(eqx.nn.Linear(2, 1, key=key))
    check_in_args(eqx.nn.MLP(2, 1, 3, 1, key=key))
    with pytest.raises(TypeError, match="x0 must hold.*eqx.partition"):
        op.minimize(misfit, eqx.nn.MLP(2, 1, 3, 1, key=key))


@needs_flax
def test_nnx_models():
    from flax import nnx

    check_as_x0(nnx.Linear(2, 1, rngs=nnx.Rngs(0)))
    check_in_args(nnx.Linear(2, 1, rngs=nnx.Rngs(0)))
    with pytest.raises(TypeError, match="x0 must hold.*nnx.split"):
        op.minimize(misfit, nnx.Dropout(0.1, rngs=nnx.Rngs(0)))
