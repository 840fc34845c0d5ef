"""The open nodes, in memory of a fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import entry
from objpen_jax._src.problem.problem import WarmStart


class Branch(NamedTuple):
    """What made a node of its parent."""

    variable: Array
    move: Array
    """From the parent's rank to the nearest that is left. It is zero if that teaches nothing."""


class Node(NamedTuple):
    box: Array
    """The least and the greatest rank of each variable."""
    start: Array
    branch: Branch
    is_retry: Array
    warm: WarmStart


class Pool(NamedTuple):
    nodes: Node
    bounds: Array
    """No point of a node has a lower f. It is infinite in a free place."""
    ages: Array
    """The later a node was added, the greater."""
    added: Array

    @classmethod
    def of(cls, root: Node, size: int) -> "Pool":
        nodes = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), root)
        bounds = jnp.where(jnp.arange(size) == 0, -jnp.inf, jnp.inf).astype(root.start.dtype)
        return cls(nodes, bounds, jnp.zeros(size, jnp.int32), jnp.int32(1))

    @property
    def is_open(self) -> Array:
        return self.bounds < jnp.inf

    @property
    def open_count(self) -> Array:
        return jnp.sum(self.is_open)

    def next_place(self, depth_first: Array) -> Array:
        """The latest node; or else the latest of those with the least bound."""
        wanted = jnp.where(depth_first, self.is_open, self.bounds == jnp.min(self.bounds))
        return jnp.argmax(jnp.where(wanted, self.ages, -1))

    def node(self, place: Array) -> Node:
        return jax.tree.map(lambda leaf: entry(leaf, place), self.nodes)

    def without(self, closed: Array) -> "Pool":
        return self._replace(bounds=jnp.where(closed, jnp.inf, self.bounds))

    def with_nodes(self, nodes: list[Node], bounds: list[Array]) -> tuple["Pool", Array]:
        """An infinite bound adds nothing. Also the least bound of those that found no room.

        The last place is never open, so that there is always one to write to.
        """
        pool, lost, last = self, jnp.full_like(bounds[0], jnp.inf), self.bounds.size - 1
        for node, bound in zip(nodes, bounds, strict=True):
            place = jnp.argmax(pool.bounds)
            lost = jnp.where(place == last, jnp.minimum(lost, bound), lost)
            new = node, jnp.where(place == last, jnp.inf, bound), pool.added

            def written(column: Array, own: Array, place: Array = place) -> Array:
                return lax.dynamic_update_index_in_dim(column, own.astype(column.dtype), place, 0)

            columns = jax.tree.map(written, pool[:3], new)
            pool = Pool(columns[0], columns[1], columns[2], pool.added + 1)
        return pool, lost
