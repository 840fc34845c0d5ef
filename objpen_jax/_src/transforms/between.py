"""`op.between` has a row for each side of an entry, and users see one signed multiplier."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import flatten
from objpen_jax._src.capture.between import is_two_sided, signed
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.transforms.protocol import Data, Start, Transform


def entry_layout(functions: Functions) -> Layout:
    """Of the multipliers of `ineq`, as users see them."""
    dtype = functions.layout.dtype

    def entries(node: Any) -> Any:
        if not is_two_sided(node):
            return jax.ShapeDtypeStruct(node.shape, dtype)
        layout = node.sides.layout
        return layout.tree.unflatten(jax.ShapeDtypeStruct(each, dtype) for each in layout.shapes)

    return Layout.of(jax.tree.map(entries, functions.ineq_template, is_leaf=is_two_sided))


@dataclass(frozen=True)
class Between(Transform):
    """`between` itself computes the rows, since a loss for training needs them too."""

    @classmethod
    def of(cls, functions: Functions) -> "Between | None":
        nodes = jax.tree.leaves(functions.ineq_template, is_two_sided)
        return cls(functions, functions) if any(map(is_two_sided, nodes)) else None

    def lift(self, data: Data, start: Start) -> tuple[Start, None]:
        warm = start.warm and start.warm._replace(multipliers=self.rows(start.warm.multipliers))
        return Start(start.x, warm), None

    def rows(self, multipliers: Array) -> Array:
        """The reverse of `lower`."""
        layout, dtype = entry_layout(self.wrapped), multipliers.dtype
        rows = jax.tree.map(
            lambda node, given: node.unsigned(given, dtype) if is_two_sided(node) else given,
            self.wrapped.ineq_template,
            layout.restore(multipliers),
            is_leaf=is_two_sided,
        )
        return flatten([rows, multipliers[layout.size :]], dtype)

    def lower(self, multipliers: Array) -> tuple[Array, None]:
        ineq, eq = lax.split(multipliers, self.wrapped.row_counts)
        entries = signed(self.wrapped.row_layout(self.wrapped.ineq).restore(ineq))
        return jnp.concatenate([flatten(entries, eq.dtype), eq]), None
