"""Whether the compiler splits the program over several devices. A kernel cannot be split."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import AxisType


def shows(inputs: Any) -> bool:
    """Whether their types or the current mesh say that it may."""
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(inputs)]
    meshes = [jax.sharding.get_abstract_mesh(), *(each.mesh for each in shardings)]
    automatic = any(AxisType.Auto in mesh.axis_types for mesh in meshes if not mesh.empty)
    return automatic or any(any(each.spec) for each in shardings)


def may_be_hidden() -> bool:
    """The shardings of an outer `jit` do not show while its function is traced."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().are_all_axes_manual


def is_split() -> Array:
    """A constant that is filled in when the program is lowered, by when its devices are known."""
    return _is_split.bind()


def _lowered(context: mlir.LoweringRuleContext) -> list[Any]:
    devices = context.module_context.axis_context
    is_one = isinstance(devices, mlir.ShardingContext) and devices.num_devices == 1
    return [mlir.ir_constant(np.bool_(not is_one))]


_is_split = Primitive("is_split")
_is_split.def_abstract_eval(lambda: jax.typeof(np.True_))
# Outside `jit` each branch is a program of its own, and the one for any placement is safe.
_is_split.def_impl(lambda: np.True_)
mlir.register_lowering(_is_split, _lowered)
