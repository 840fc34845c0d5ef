import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import objpen_jax as op
from objpen_jax._src.xla import cholesky, kernels


@pytest.mark.parametrize("size", [0, 7, 300, 5000])
def test_reductions_of_every_length_keep_a_nan(size):
    values = np.random.default_rng(0).normal(size=size)
    reduce = jax.jit(lambda v: (kernels.inf_norm(v), kernels.total(v), kernels.any_of(v > 2)))
    close(reduce(values), [np.abs(values).max(initial=0), values.sum(), np.any(values > 2)], 1e-12)
    if size:
        values[size // 2] = np.nan
        assert np.isnan(reduce(values)[:2]).all()


@pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="Later versions need no mark.")
def test_a_small_solve_stays_one_kernel_inside_shard_map():
    def solve(start):
        return op.minimize(
            lambda x: x[0] * x[1] + x[2], start, ineq=lambda x: 25 - jnp.prod(x), bounds=(1, 5)
        ).x

    mesh, whole = jax.sharding.Mesh(jax.devices()[:1], ("members",)), jax.sharding.PartitionSpec()
    local = jax.shard_map(solve, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    assert "xla_cpu_small_call" in jax.jit(local).lower(jnp.full(3, 4.0)).as_text()


def test_a_small_dense_solve_calls_no_library_when_a_kink_is_lifted():
    def solve(start):
        return op.minimize(lambda x: x @ x + jnp.abs(x.sum() - 1), start, inner=op.Newton()).x

    assert "lapack" not in jax.jit(solve).lower(jnp.ones(cholesky.SMALL)).as_text()
