import jax
import numpy as np
import pytest
from support import close

from objpen_jax._src.xla import kernels


@pytest.mark.parametrize("size", [0, 7, 300, 5000])
def test_reductions_of_every_length_keep_a_nan(size):
    values = np.random.default_rng(0).normal(size=size)
    reduce = jax.jit(lambda v: (kernels.largest(v), kernels.total(v), kernels.union(v > 2)))
    close(reduce(values), [np.abs(values).max(initial=0), values.sum(), np.any(values > 2)], 1e-12)
    if size:
        values[size // 2] = np.nan
        assert np.isnan(reduce(values)[:2]).all()
