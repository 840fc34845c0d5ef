"""A call from plain Python begins in NumPy, and is compiled when that pays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import F11, INNERS, X11, close, counted_compilations, f11, g11

import objpen_jax as op
from objpen_jax._src.capture import cache
from objpen_jax._src.evaluator import costs

START = np.full(4, 5.0)


@pytest.fixture(autouse=True)
def forget_the_work_done():
    cache._programs.clear()


@pytest.mark.parametrize("inner", INNERS)
def test_a_first_call_compiles_nothing_and_agrees_with_jit(minimize, inner):
    def solve(x0):
        return minimize(
            lambda x: jnp.sum((x - np.float32([3, 4, 1, -2])) ** 2),
            x0,
            ineq=lambda x: jnp.sum(x[:2] ** 2) - 1,
            eq=lambda x: x[2] - 2,
            bounds=(0, 9),
            inner=INNERS[inner],
            history=True,
        )

    with counted_compilations() as events:
        plain = solve(np.full(4, 0.5))
    # The conjugate gradients of an iteration are a long loop, which may be compiled alone.
    assert not events or inner in ("cg", "lbfgs")
    compiled = jax.jit(solve)(np.full(4, 0.5))
    for result in plain, compiled:
        assert result.success
        close(result.x, [0.6, 0.8, 2, 0])

    def described(leaf):
        return type(leaf), jax.typeof(leaf), leaf.devices(), leaf.committed

    assert jax.tree.map(described, plain).__dict__ == jax.tree.map(described, compiled).__dict__


def test_the_other_entry_points_compile_no_solver():
    def by_scipy():
        rows = {"type": "ineq", "fun": lambda x: x[0] + x[1] - 2}
        return scipy.optimize.minimize(
            lambda x: x @ x, [3, 0], method=op.scipy_method, constraints=rows
        )

    with counted_compilations() as events:
        close(np.asarray(op.minimax(lambda x: [(x - 1) ** 2, (x - 3) ** 2], 0.0).x), 2)
        close(by_scipy().x, [1, 1])
        paper = op.paper.algorithm7(lambda x: x, lambda x: 1 - x, 3.0, a=0, b=4)
        close(np.asarray(paper.x), 1)
    assert not events
    with counted_compilations() as events:
        fit = op.least_squares(lambda p: p[0] + p[1] * np.arange(3) - np.array([1, 3, 5]), [0, 0])
    assert set(events) <= {"jit(qr)", "jit(svd)"}
    close(fit.x, [1, 2])


@pytest.mark.slow
def test_a_long_solve_changes_over_and_a_script_repeats_exactly(minimize, monkeypatch):
    def solve():
        seen = []
        with counted_compilations() as events:
            result = minimize(f11, START, ineq=g11, history=True, callback=seen.append)
        assert [each.level for each in seen] == list(range(1, result.levels + 1))
        return result, len(events)

    whole, count = solve()
    assert not count
    monkeypatch.setattr(costs, "_COMPILING", 3 * costs.CALL)
    monkeypatch.setattr(costs, "_LEAST_COMPILING", 0)
    changed = []
    for _ in range(2):
        cache._programs.clear()
        result, count = solve()
        assert count and result.steps == whole.steps
        close(result.history.x[: result.levels], whole.history.x[: whole.levels])
        changed.append(np.asarray(result.x))
    assert np.array_equal(*changed)


@pytest.mark.slow
def test_many_calls_are_compiled_once():
    with counted_compilations() as events:
        calls = 0
        while not events and calls < 1000:
            close(np.asarray(op.minimize(f11, START, ineq=g11).fun), F11)
            calls += 1
        close(np.asarray(op.minimize(f11, -START, ineq=g11).x), X11)
    assert 30 < calls < 300 and len(events) == 1


def test_a_long_loop_of_the_users_is_compiled_alone():
    def miss(rate):
        step = lambda y, _: (y - rate * y / 50_000, None)  # noqa: E731
        return (jax.lax.scan(step, 1.0, length=50_000)[0] - 0.5) ** 2

    with counted_compilations() as events:
        result = op.minimize(miss, 1.0)
    close(result.x, 50_000 * (1 - 0.5 ** (1 / 50_000)))
    assert set(events) == {"jit(bind)"}


def test_float32_stays_float32_and_a_committed_input_commits_the_result():
    x0 = jax.device_put(np.float32(START), jax.devices()[0])
    with counted_compilations() as events:
        result = op.minimize(f11, x0, ineq=g11)
    assert not events and result.x.committed and result.fun.dtype == np.float32
    close(result.x, X11, 1e-4)


def test_the_debug_flags():
    with jax.debug_nans(True), jax.disable_jit(), jax.checking_leaks():
        close(np.asarray(op.minimize(f11, START, ineq=g11, history=True).fun), F11)
        with pytest.raises(FloatingPointError, match="the value of f"):
            op.minimize(lambda x: jnp.log(x - 9), 0.0)
    x0 = jnp.asarray(START)
    with jax.transfer_guard("disallow"):
        result = op.minimize(f11, x0, ineq=g11)
    close(result.fun, F11)
