"""The devices on which a batch runs: those of its inputs, or else all of them."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from objpen_jax._src.base.arrays import is_traced
from objpen_jax._src.base.groups import Groups

_AXIS = "objpen_members"


@dataclass(frozen=True)
class Placement:
    mesh: Mesh | AbstractMesh | None
    """None for one device."""
    axes: tuple[str, ...] = ()
    """The axes of the mesh along which the members are split."""
    keeps_split: bool = False
    """Whether the members came split, so that the results leave so."""

    @property
    def devices(self) -> int:
        return int(np.prod([self.mesh.shape[axis] for axis in self.axes])) if self.mesh else 1

    @property
    def is_own_choice(self) -> bool:
        """Whether no mesh or device of the user's decides where the results lie."""
        alone = self.mesh is None and jax.device_count() == 1
        return alone or self.axes == (_AXIS,)

    def tracing(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which to trace a function that each device will run on its own."""
        if self.mesh is None or jax.sharding.get_abstract_mesh().empty:
            return contextlib.nullcontext()
        manual = self.mesh.abstract_mesh.update(
            axis_types=(AxisType.Manual,) * len(self.mesh.shape)
        )
        return jax.sharding.use_abstract_mesh(manual)

    def gather(self, arrays: Any) -> Any:
        """Copy shared arrays that are committed to one device, which a mesh would refuse."""

        def release(leaf: Any) -> Any:
            pinned = self.mesh is not None and _is_committed(leaf) and len(leaf.devices()) == 1
            return np.asarray(leaf) if pinned else leaf

        return jax.tree.map(release, arrays)

    def replicated(self, arrays: Any) -> Any:
        if self.mesh is None or AxisType.Auto not in self.mesh.axis_types:
            return arrays
        return lax.with_sharding_constraint(arrays, NamedSharding(self.mesh, PartitionSpec()))

    def spread(self, work: Callable[..., Any], groups: Groups, shared: Any, own: Any) -> Any:
        """`work(shared, own)` on each device, for its share of the groups of members in `own`."""
        mesh, whole, split = self.mesh, PartitionSpec(), PartitionSpec(self.axes)
        if mesh is None:
            return jax.tree.map(groups.join, work(shared, jax.tree.map(groups.split, own)))
        # Otherwise, with several processes, none could read the whole answer.
        final = NamedSharding(mesh, split if self.keeps_split else whole)

        def run(shared: Any, own: Any, mesh: Any = None) -> Any:
            each = jax.shard_map(
                work, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
            )
            return jax.tree.map(groups.join, each(shared, jax.tree.map(groups.split, own)))

        if AxisType.Explicit in mesh.axis_types:
            # The padding is left to the compiler to place.
            with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
                return jax.sharding.auto_axes(run, out_sharding=final.spec)(shared, own)
        results = run(shared, own, mesh)
        placed = self.keeps_split or jax.process_count() > 1
        return lax.with_sharding_constraint(results, final) if placed else results


def find(members: Any, others: Any) -> Placement:
    """What the inputs ask for. The arrays in `members` have a leading axis of members."""
    for leaf in jax.tree.leaves(members):
        sharding = _sharding(leaf)
        if sharding is not None and len(sharding.spec) and sharding.spec[0]:
            axes = sharding.spec[0]
            return Placement(sharding.mesh, axes if isinstance(axes, tuple) else (axes,), True)
    leaves = jax.tree.leaves((members, others))
    meshes = [sharding.mesh for sharding in map(_sharding, leaves) if sharding is not None]
    for mesh in [*meshes, jax.sharding.get_abstract_mesh()]:
        if not mesh.empty:
            # Inside a `shard_map` of the user's, the work has been split already.
            alone = AxisType.Manual in mesh.axis_types or mesh.size == 1
            return Placement(None) if alone else Placement(mesh, tuple(mesh.axis_names))
    if jax.device_count() == 1 or jax.default_device.value or any(map(_is_committed, leaves)):
        return Placement(None)
    return Placement(Mesh(np.array(jax.devices()), (_AXIS,)), (_AXIS,))


def _sharding(leaf: Any) -> NamedSharding | None:
    if not isinstance(leaf, Array):
        return None
    sharding: Any = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
    on_mesh = isinstance(sharding, NamedSharding) and not sharding.mesh.empty
    return sharding if on_mesh and AxisType.Manual not in sharding.mesh.axis_types else None


def _is_committed(leaf: Any) -> bool:
    return isinstance(leaf, Array) and not is_traced(leaf) and leaf.committed
