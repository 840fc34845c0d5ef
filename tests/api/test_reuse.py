"""Edits, warm starts and other processes reuse a solver, but never one that is stale."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, counted_compilations, run_python

import objpen_jax as op
from objpen_jax._src.capture import cache
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.run import program, store


def test_python_floats_are_data_in_loops_and_kinks_and_a_warm_start_shares_the_program():
    def solve(centre, weight, limit, x0=np.zeros(24), **options):  # noqa: B008
        def f(x):
            squares = jax.lax.scan(lambda total, u: (total + (u - centre) ** 2 / 2, None), 0.0, x)[
                0
            ]
            return squares + jax.jit(lambda x: weight * jnp.abs(x).sum())(x)

        return op.minimize(f, x0, ineq=lambda x: x - limit, **options)

    close(solve(2.0, 0.5, 3.0).x, 1.5)
    with counted_compilations() as events:
        results = [solve(2.0, 2.5, 3.0), solve(7.0, 1.0, 4.0, max_steps=99)]
        results.append(solve(7.0, 1.0, 4.1, results[1].x, warm_start=results[1], time_limit=9.0))
    assert not events
    close([result.x for result in results], np.repeat([[0], [4], [4.1]], 24, axis=1))


def with_rule(second):
    @jax.custom_jvp
    def slope(x):
        return 2 * x

    @jax.custom_jvp
    def square(x):
        return x**2

    slope.defjvps(lambda change, _, x: second * change)
    square.defjvps(lambda change, _, x: slope(x) * change)
    return lambda x: jnp.sum(square(x))


def key(f=lambda x: jnp.sum((x - 1.5) ** 2), ineq=None, **options):
    functions, parameters, _ = read_functions(f, ineq, None, Layout.of(np.zeros(3)), ())
    return store.key_of(program.prepare(functions, parameters, np.zeros(3), **options)[0])


def test_the_key_follows_everything_that_shapes_a_program(monkeypatch):
    assert key() == key(lambda x: jnp.sum((x - 7.0) ** 2))
    keys = [
        key(),
        key(lambda x: jnp.sum((x - 1.5) ** 4)),
        key(lambda x: jnp.sum(x**2.0)),
        key(lambda x: jnp.sum(x**2.5)),
        key(with_rule(2.0)),
        key(with_rule(3.0)),
        key(ineq=op.between(0, jnp.sum, None)),
        key(ineq=op.between(0, jnp.sum, 0)),
        key(lambda x: jnp.abs(x).sum()),
        key(lambda x: jnp.abs(x).sum(), lift=False),
        key(method="penalty"),
        key(inner=op.LBFGS(5)),
        key(inner=op.LBFGS(6)),
        key(history=True),
    ]
    with jax.default_matmul_precision("high"):
        keys.append(store.key_of())
    keys.append(store.key_of())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    keys.append(store.key_of())
    monkeypatch.setattr(
        jax, "devices", lambda: [type("Card", (), {"platform": "gpu", "device_kind": "a"})]
    )
    keys.append(store.key_of())
    monkeypatch.setattr(store, "_software", store._software.__wrapped__)
    monkeypatch.setattr(store.metadata, "version", lambda name: "99")
    keys.append(store.key_of())
    monkeypatch.setattr(store.Path, "read_bytes", lambda path: b"other source")
    keys.append(store.key_of())
    assert None not in keys and len(set(keys)) == len(keys)
    assert key(callback=lambda seen: False) is None


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "folder", lambda: tmp_path)
    return tmp_path


def test_a_damaged_file_is_rebuilt_and_what_cannot_be_exported_still_runs(folder):
    def solve():
        cache._programs.clear()
        return op.minimize(lambda x: (x - 3) ** 2, 0.0).x

    solve()
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    close(solve(), 3)
    assert store.read(path.name) is not None

    def shouting(x):
        jax.debug.callback(lambda: None)
        return x + 1

    assert store.call("a callback", shouting, jnp.ones(())) == 2
    assert list(folder.iterdir()) == [path]


SCRIPT = """
import sys, jax, jax.numpy as jnp, numpy as np, objpen_jax as op
from objpen_jax._src.capture import structure
from objpen_jax._src.solve import driver
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
limit, index, x0 = float(sys.argv[2]), np.arange(200), np.zeros(200)
if limit != 2:
    driver.run = structure.find = None
result = op.minimize(lambda x: jnp.sum((x - 5) ** 2), x0, ineq=lambda x: x[index] - limit)
assert result.success and not result.x.committed and abs(result.x - limit).max() < 1e-3
if limit != 2:
    index = index[::-1]
    try:
        op.minimize(lambda x: jnp.sum((x - 5) ** 2), x0, ineq=lambda x: x[index] - limit)
    except TypeError:
        print("analysed anew")
"""


@pytest.mark.slow
def test_a_second_process_neither_traces_nor_analyses_unless_the_indices_change(tmp_path):
    assert store.folder() is None
    run_python("-c", SCRIPT, tmp_path, "2")
    assert len(os.listdir(tmp_path / "objpen_jax")) == 2
    assert run_python("-c", SCRIPT, tmp_path, "3").strip() == "analysed anew"
