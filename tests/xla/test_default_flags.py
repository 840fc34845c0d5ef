"""The rest of the suite compiles without optimisation. This runs the programs that users get."""

import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import F11, INNERS, close, f11, g11, run_python

import objpen_jax as op
from benchmarks.problems.small import PROBLEMS
from examples import car
from objpen_jax._src.xla import single_kernel
from objpen_jax._src.xla.kernels import inf_norm, total


def batch():
    starts = np.random.default_rng(0).uniform(-50, 50, (100, 4))
    close(op.minimize_batch(f11, starts, ineq=g11, bounds=(-60, 60)).fun, F11)


def gradient():
    def nearest(p):
        return op.minimize(
            lambda x: jnp.sum((x - p) ** 2), np.zeros(2), ineq=lambda x: x @ x - 1
        ).x[0]

    close(
        jax.jit(jax.vmap(jax.grad(nearest)))(np.array([[3.0, 4.0], [0, 2]])),
        [[0.128, -0.096], [0.5, 0]],
    )


def large():
    centre = 2 * np.sin(0.3 * np.arange(10_000))
    result = op.minimize(
        lambda x: jnp.sum((x - centre) ** 2),
        0 * centre,
        ineq=lambda x: x[:-1] ** 2 + x[1:] ** 2 - 1,
    )
    assert result.success
    close(result.fun, 6615.20797)


def every_solver(method, name, bits):
    """A solve with bounds and both kinds of constraint."""

    def solve(x0):
        return op.minimize(
            lambda x: jnp.sum((x - jnp.array([3.0, 4.0, 1.0, -2.0])) ** 2),
            x0,
            ineq=lambda x: jnp.sum(x[:2] ** 2) - 1,
            eq=lambda x: x[2] - 2,
            bounds=(0, 9),
            method=method,
            inner=INNERS[name],
        )

    with jax.enable_x64(bits == 64):
        result = jax.jit(solve)(np.full(4, 0.5))
    assert result.success and result.x.dtype.itemsize == bits // 8
    close(result.x, [0.6, 0.8, 2, 0], 1e-6 if bits == 64 else 1e-3)


def kernels():
    """The count does not vary from run to run, and the wait for the first call follows it."""
    small = PROBLEMS["HS71"]
    for given, most in [
        ({"f": small.f, "x0": small.start, **small.keywords()}, 515),
        (car.problem(20), 760),
    ]:
        solve = jax.jit(lambda x0, given=given: op.minimize(**given | {"x0": x0}))
        executable = solve.lower(given["x0"]).compile({"xla_backend_optimization_level": 0})
        count = executable.as_text().count(" fusion(")
        assert 0 < count <= most, count


def nan_in_a_norm():
    """LLVM vectorises a reduction as it sees fit, and must not lose a NaN in doing so."""
    arrays = [np.ones(size, kind) for size in (7, 300, 60_000) for kind in (np.float32, np.float64)]
    norms = jax.jit(lambda arrays: [(inf_norm(each), total(each)) for each in arrays])
    norms = jax.jit(functools.partial(single_kernel.call, norms))
    for place in (0, 5, -1):
        for each in arrays:
            each[:], each[place] = 1, np.nan
        assert np.isnan(norms(arrays)).all()


def solvers(method):
    """Each method and each inner solver meets both precisions."""
    for number, name in enumerate(INNERS, method == "penalty"):
        every_solver(method, name, 64 if number % 2 else 32)


# Each process must start JAX afresh, so several cases share one.
@pytest.mark.parametrize(
    "calls",
    [
        "batch(); gradient(); nan_in_a_norm()",
        "large(); kernels()",
        "solvers('primal-dual')",
        "solvers('penalty')",
    ],
)
@pytest.mark.slow
def test_with_default_flags(calls):
    ours = "XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS"
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    here = Path(__file__).parent
    environment |= {
        "PYTHONPATH": os.pathsep.join([str(here), str(here.parent), str(here.parents[1])]),
        "JAX_ENABLE_X64": "1",
    }
    script = f"from {Path(__file__).stem} import *; {calls}; print('done')"
    assert run_python("-c", script, env=environment).strip() == "done"
