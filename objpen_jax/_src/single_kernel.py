"""Compiling a small solve as one CPU kernel.

XLA's CPU runtime dispatches each fused operation separately, which costs far more than the
arithmetic of a small problem. XLA merges loops that it judges small into one kernel, and
marks them with an attribute. Setting that attribute on the whole solve makes it several
times faster and quicker to compile. It changes no result.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from objpen_jax._src.tracing import equations

# The attribute is XLA's own, so it is set only where the tests have shown it to be safe.
_NEWEST_TESTED_JAX = (0, 12)
# Larger arrays go to library kernels, which a single kernel cannot call.
_LARGEST_ARRAY = 4000
_DTYPES = ("bool", "int32", "int64", "uint32", "float32", "float64")
_SUPPORTED = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp
    concatenate cond convert_element_type copy cos cosh custom_jvp_call div dot_general
    dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad platform_index pow
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev rsqrt scan
    select_n shift_left sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh tile transpose unstack while xor
    """.split()
)


def call(plain: Any, inputs: Any) -> Any:
    """Call a jitted function, as one kernel where that is possible. It has no derivative."""
    if jax.default_backend() != "cpu" or jax.__version_info__[:2] > _NEWEST_TESTED_JAX:
        return plain(inputs)
    if not all(map(_is_supported, equations(plain.trace(inputs).jaxpr))):
        return plain(inputs)

    @jax.custom_batching.custom_vmap
    def merged(inputs: Any) -> Any:
        return set_xla_metadata(plain(inputs), xla_cpu_small_call="true", inlineable="false")

    @merged.def_vmap
    def batch(size: int, batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        """On a CPU, one kernel per member beats lockstep, and no member waits for another."""
        axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])

        def member(index: jax.Array) -> Any:
            return merged(jax.tree.map(lambda flag, x: x[index] if flag else x, batched[0], inputs))

        outputs = lax.platform_dependent(
            cpu=lambda: lax.map(member, jnp.arange(size)),
            default=lambda: jax.vmap(plain, (axes,), axis_size=size)(inputs),
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return merged(inputs)


def _is_supported(equation: Any) -> bool:
    arrays = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    return equation.primitive.name in _SUPPORTED and all(
        math.prod(array.shape) <= _LARGEST_ARRAY and array.dtype.name in _DTYPES for array in arrays
    )
