import functools
import gc
import os

import jax
import pytest

import objpen_jax as op
from objpen_jax._src.capture import cache

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Nearly all of the suite's time is compilation, and no test measures speed.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # For the tests that start a process.
jax.config.update("jax_disable_most_optimizations", True)
# Tracing makes millions of small objects, and collecting as often as usual costs minutes.
gc.set_threshold(200_000, 20, 20)
FLAGS = [
    # These two only polish loops, and take a sixth of the time.
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
    "--xla_cpu_parallel_codegen_split_count=1",  # The workers already fill the cores.
    *(["--xla_cpu_use_fusion_emitters=false"] if jax.__version_info__ < (0, 11) else []),
]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))


@pytest.fixture(autouse=True)
def forget_recompilations():
    """Tests share functions, and must not be warned of each other's variants."""
    cache._variants.clear()


@pytest.fixture(params=["primal-dual", "penalty"])
def method(request):
    return request.param


@pytest.fixture
def minimize(method):
    """`op.minimize`, once with each method."""
    return functools.partial(op.minimize, method=method)
