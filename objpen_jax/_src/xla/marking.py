"""Marking a call, so that XLA compiles all of it into one CPU kernel; and what that can hold.

XLA marks a loop that it judges small with an attribute. JAX 0.12 does that for a whole small
solve. Earlier versions have the mechanism but a far lower threshold, so the attribute is set here.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params
from jax.sharding import AxisType

from objpen_jax._src.xla import loops, scatters

# XLA may share an operation on a larger array among threads, which a kernel cannot do.
_LARGEST_ARRAY = 50_000
# These touch only a part of their arrays.
_INDEXING = "dynamic_slice", "dynamic_update_slice"
_DTYPES = frozenset(
    map(np.dtype, ["bool", "int32", "int64", "uint32", "uint64", "float32", "float64"])
)
ARITHMETIC = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy cos cosh
    custom_jvp_call div dynamic_slice dynamic_update_slice empty empty2 eq erf erfc exp exp2 expm1
    floor gather
    ge gt integer_pow iota is_finite jit le log log1p log2 logistic lt max min mul ne neg not
    optimization_barrier or pad
    platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev round rsqrt scan select_n shift_left shift_right_logical
    sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)


def is_wanted() -> bool:
    return jax.__version_info__ < (0, 12)


def call(function: Callable[[Any], Any], inputs: Any) -> Any:
    """`function(inputs)` as one kernel, for a function whose equations are all plain.

    XLA aborts if a marked call has a parameter that it never reads. So the call also returns
    something of each, and barriers keep XLA from dropping that or from folding a parameter in.
    """
    leaves, tree = jax.tree.flatten(inputs)
    types = [jax.typeof(leaf) for leaf in leaves]

    @jax.jit
    def kernel(filled: list[Array]) -> tuple[Any, Any]:
        given = iter(filled)
        whole = (next(given) if kind.size else jnp.zeros(kind.shape, kind.dtype) for kind in types)
        touched = functools.reduce(_touch, filled, jnp.asarray(False))
        return function(jax.tree.unflatten(tree, whole)), touched

    filled = [leaf for leaf, kind in zip(leaves, types, strict=True) if kind.size]
    outputs, touched = kernel(lax.optimization_barrier(filled))
    touched = set_xla_metadata(touched, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((outputs, touched))[0]


@jax.jit
def _touch(so_far: Array, array: Array) -> Array:
    return so_far ^ array[(0,) * array.ndim].astype(bool)


def cpu_bodies(equation: Any) -> list[Any]:
    """The jaxprs inside an equation, without the branches that are for other platforms."""
    bodies = list(jaxprs_in_params(equation.params))
    platforms = equation.params.get("branches_platforms") or [None] * len(bodies)
    pairs = zip(bodies, platforms, strict=True)
    return [body for body, names in pairs if names and "cpu" in names] or bodies


def is_plain(equation: Any) -> bool:
    """Whether a kernel can hold it, once `loops` has replaced what it can."""
    name, bodies = equation.primitive.name, cpu_bodies(equation)
    arrays = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    # Inside `shard_map`, JAX inserts changes of sharding that move nothing.
    local = name == "reshard" and set(arrays[-1].sharding.mesh.axis_types) == {AxisType.Manual}
    passes_on = bool(bodies) and name not in ("reduce", *scatters.NAMES)
    known = name in ARITHMETIC or name in ("reduce", "custom_vmap_call") or local
    return (
        (known or loops.replacement(equation) is not None)
        and all(array.dtype in _DTYPES for array in arrays)
        and (name in _INDEXING or passes_on or all(map(is_small, arrays)))
        and all(is_plain(each) for body in bodies for each in body.eqns)
    )


def is_small(array: Any) -> bool:
    return math.prod(array.shape) <= _LARGEST_ARRAY and array.dtype in _DTYPES
