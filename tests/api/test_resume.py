"""Resuming, and stopping by the clock, by a callback or by Ctrl-C."""

import pickle
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import F11, INNERS, X11, close, f11, g11

import objpen_jax as op
from examples import car

START = np.full(4, 15.0)


@pytest.mark.parametrize("inner", ["newton", "lbfgs"])
@pytest.mark.slow
def test_short_calls_end_where_one_long_call_does_even_through_pickles(minimize, inner):
    def solve(x0, steps, earlier=None):
        options = {"bounds": (-20, 20), "inner": INNERS[inner], "warm_start": earlier}
        return minimize(f11, x0, ineq=g11, max_steps=steps, **options)

    whole = solve(START, 8)
    assert whole.status == op.Status.MAX_STEPS
    for from_the_answer in (True, False):
        part = solve(START, 2)
        for _ in range(3):
            part = pickle.loads(pickle.dumps(part))
            part = solve(part.x if from_the_answer else START, 2, part)
        assert part.status == op.Status.MAX_STEPS and part.steps == 2
        close(jnp.r_[part.x, part.multipliers.ineq], jnp.r_[whole.x, whole.multipliers.ineq], 1e-9)
    rest = solve(part.x, 500, part)
    assert rest.success and abs(rest.steps + 8 - solve(START, 500).steps) <= 2 * (inner == "lbfgs")


def test_a_checkpoint_of_another_problem_is_only_a_warm_start():
    def solve(x0, offset, limit, steps, earlier=None):
        return op.minimize(
            lambda x, _: f11(x) + offset,
            x0,
            ineq=lambda x, limit: g11(x) - limit,
            args=limit,
            max_steps=steps,
            warm_start=earlier,
        )

    earlier = solve(START, 0.0, 0.0, 8)
    for offset, limit in [(100.0, 0.0), (0.0, -1.0)]:
        # The old best point and bracket would be false claims now.
        result = solve(earlier.x, offset, limit, 0, earlier)
        close(result.fun, f11(result.x) + offset)
        close(result.residuals.feasibility, max(0, (g11(result.x) - limit).max()))
        assert result.bracket[0] == -np.inf
        assert solve(earlier.x, offset, limit, 99, earlier).success


def test_results_of_every_method_and_solver_have_one_structure():
    def shapes(**options):
        return jax.eval_shape(lambda x0: op.minimize(f11, x0, ineq=g11, **options), START)

    for options in [{"method": "penalty", "inner": op.LBFGS()}, {"bounds": (0, 9), "max_steps": 2}]:
        assert jax.tree.flatten(shapes(**options)) == jax.tree.flatten(shapes())


@pytest.mark.slow
def test_one_step_a_tick_drives_the_car_as_well_as_whole_solves(method):
    gusts = np.random.default_rng(0).normal(size=(30, 4)) * [0, 0, 0.004, 0.02]

    @jax.jit
    def drive(first, steps):
        return car.closed_loop(first, 30, gusts, max_steps=steps, method=method)

    first = op.minimize(**car.problem(20), method=method)
    (ticks, cheap), (wholes, full) = drive(first, 1), drive(first, 200)
    assert ticks.steps.max() == 1 and wholes.success.all()
    close(cheap / full, 1, 0.01)


@pytest.mark.parametrize(
    ("method", "wrap"),
    [("primal-dual", jax.jit), ("penalty", lambda solve: solve)],
    ids=["jit", "plain"],
)
@pytest.mark.slow
def test_a_callback_sees_each_level_and_can_stop(minimize, wrap):
    seen = []

    def watch(progress):
        seen.append(progress)
        return progress.level == 2

    def solve(x0, **options):
        return minimize(lambda p: f11(p["x"]), x0, ineq=lambda p: g11(p["x"]), **options)

    result = wrap(lambda x0: solve(x0, callback=watch, history=True))({"x": START})
    assert result.status == op.Status.STOPPED and "warm_start" in result.message
    assert [each.level for each in seen] == [1, 2]
    close([each.x["x"] for each in seen], result.history.x["x"][:2])
    close([each.fun for each in seen], [f11(each.x["x"]) for each in seen])
    close(solve(result.x, warm_start=result).x["x"], X11)


def slow(x):
    def wait(x):
        time.sleep(0.02)
        return np.zeros((), np.float32)

    return f11(x) + jax.pure_callback(
        wait, np.float32(0), jax.lax.stop_gradient(x), vmap_method="sequential"
    )


@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit], ids=["plain", "jit"])
@pytest.mark.slow
def test_a_time_limit(wrap):
    solve = wrap(lambda limit: op.minimize(slow, START, ineq=g11, time_limit=limit))
    stopped, whole = solve(0.05), solve(1e3)
    assert stopped.status == op.Status.STOPPED and 0 < stopped.steps < whole.steps
    close(stopped.fun, f11(stopped.x))
    close(whole.fun, F11)


def test_a_time_limit_is_for_the_whole_batch():
    result = op.minimize_batch(slow, np.tile(START, (3, 1)), ineq=g11, time_limit=0.2, chunk_size=1)
    assert result.success[0] and result.status[-1] == op.Status.STOPPED and result.steps[-1] == 0
    close(result.x[-1], START)


def test_bad_limits_and_callbacks():
    with pytest.raises(ValueError, match="time_limit must be zero or more"):
        op.minimize(f11, START, time_limit=-1)
    with pytest.raises(TypeError, match="callback must be a function"):
        op.minimize(f11, START, callback=True)


ENDLESS = """
import signal, jax, jax.numpy as jnp, objpen_jax as op

# A shell starts a background job with SIGINT ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)

def rosenbrock(x):
    return jnp.sum(1e4 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

def solve(steps):
    return op.minimize(rosenbrock, -jnp.ones(100_000), inner=op.NewtonCG(), max_steps=steps)

solve(1)
try:
    print("solving", flush=True)
    jax.block_until_ready(solve(10**9))
except KeyboardInterrupt:
    print("free", int(solve(1).steps))
"""


@pytest.mark.slow
def test_ctrl_c_ends_the_work_and_frees_the_device():
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "solving\n"
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "free 1\n"
        finally:
            child.kill()
