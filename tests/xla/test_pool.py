"""An accelerator's batch, run on the CPU: a member that ends gives its place to the next."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import close

import objpen_jax as op
from benchmarks.problems.small import PROBLEMS
from examples import car
from objpen_jax._src.xla import pool


@pytest.fixture
def turns(monkeypatch):
    """Makes every choice an accelerator's, and has an entry for each turn of a small pool."""
    monkeypatch.setattr(lax, "platform_dependent", lambda *given, cpu, default: default(*given))
    monkeypatch.setattr(pool, "_BUSY_BYTES", 1)
    seen, real = [], jnp.cumsum

    def counting(ended, **options):
        jax.debug.callback(lambda: seen.append(ended.size))
        return real(ended, **options)

    monkeypatch.setattr(pool, "jnp", type("Counting", (), vars(jnp) | {"cumsum": counting}))
    return seen


@pytest.mark.slow
def test_most_iterations_are_needed_ones_and_each_member_gets_its_own_answer(turns):
    problem, count = PROBLEMS["HS71"], 1000
    starts, tilts = problem.starts(count), np.linspace(-0.1, 0.1, count)
    starts[7] = np.nan

    def solve(x0, tilt):
        return op.minimize(lambda x: problem.f(x) + tilt * x[1], x0, **problem.keywords())

    batch = jax.block_until_ready(jax.vmap(solve)(starts, tilts))
    jax.effects_barrier()
    assert batch.status[7] == op.Status.INVALID_INPUT and batch.success.sum() == count - 1
    # The last iteration of each takes no step.
    assert set(turns) == {125} and (batch.steps + 1).sum() >= 0.8 * sum(turns)
    for member in 0, 124, 125, 600, count - 1:
        alone = solve(starts[member], tilts[member])
        close([*batch.x[member], batch.steps[member]], [*alone.x, alone.steps])


@pytest.mark.slow
def test_cars_in_blocks_and_their_derivative(turns):
    def cost(start):
        result = op.minimize(**car.problem(6, start), inner=op.SparseNewton())
        return result.fun, result

    starts = car.START + np.random.default_rng(0).normal(size=(19, 4)) / 20
    slopes, batch = jax.jit(jax.vmap(jax.grad(cost, has_aux=True)))(starts)
    assert batch.success.all() and turns
    close(slopes, -batch.multipliers.eq[0])
    close(batch.fun[-1], op.minimize(**car.problem(6, starts[-1]), inner=op.Newton()).fun)
