"""The members of a batch in groups of one width."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Groups(NamedTuple):
    """Copies of the last member fill the last group. Any size may be symbolic, for an export."""

    size: Any
    number: Any
    width: Any

    @classmethod
    def of(cls, size: Any, widest: int | None, multiple: int = 1) -> "Groups":
        """The fewest and most even groups, in a number that `multiple` divides."""
        count = multiple * (1 if widest is None else _ceiling(size, multiple * widest))
        symbolic = jax.export.is_symbolic_dim(count)
        return cls(size, count, widest if symbolic else _ceiling(size, count))

    def split(self, leaf: Array) -> Array:
        """A leaf of one member serves them all."""
        total, length = self.number * self.width, leaf.shape[0]
        padded = leaf if length == total else leaf[jnp.minimum(jnp.arange(total), length - 1)]
        return padded.reshape(self.number, self.width, *leaf.shape[1:])

    def join(self, leaf: Array) -> Array:
        flat = leaf.reshape(self.number * self.width, *leaf.shape[2:])
        return (
            flat[jnp.arange(self.size)]
            if jax.export.is_symbolic_dim(self.size)
            else flat[: self.size]
        )


def _ceiling(total: Any, each: Any) -> Any:
    return (total + each - 1) // each
