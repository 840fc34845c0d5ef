"""For each of `kinks.atoms`, the variables and rows over which it is the least of a smooth value.

Arrays have any leading axes, and the variables and the rows lie along the last.
"""

import abc
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.kinks import atoms

# A start lies this share of its operand's size inside its rows.
_MARGIN = 0.1


@dataclass(frozen=True)
class Form(abc.ABC):
    shape: tuple[int, ...]
    """Of the operand."""
    number: float
    """How many are summed, or the exponent."""
    is_lifted: bool = True

    is_equality: ClassVar[bool] = False
    is_power: ClassVar[bool] = False

    def unlifted(self) -> "Form":
        """With one variable and one row, which are idle."""
        return replace(self, is_lifted=False)

    @property
    def lower(self) -> np.ndarray:
        """The variables' bounds."""
        return self._lower() if self.is_lifted else np.zeros(1)

    @property
    def variables(self) -> int:
        return self.lower.size

    @property
    def rows(self) -> int:
        return self._rows() if self.is_lifted else 1

    def lifted(self, operand: Array, variables: Array) -> tuple[Array, Array]:
        """The value and the rows."""
        return (
            self._lifted(operand, variables) if self.is_lifted else (variables[..., 0], variables)
        )

    def observed(self, operand: Array) -> tuple[Array, Array, Array]:
        """A start for the variables; the operand's size; and its distance from a tie."""
        start, size, lead = self._observed(operand)
        return start[..., : self.variables], size, lead

    def harmless(self, wanted: Array, operand: Array) -> Array:
        """Where `wanted`, another operand, at which the atom has finite derivatives."""
        return operand

    def wrong_sign(self, multipliers: Array, tol: Array) -> Array:
        """How far they are from giving a subgradient, where their own signs do not see to that."""
        return jnp.zeros_like(multipliers[..., 0])

    @abc.abstractmethod
    def _lower(self) -> np.ndarray: ...

    @abc.abstractmethod
    def _rows(self) -> int: ...

    @abc.abstractmethod
    def _lifted(self, operand: Array, variables: Array) -> tuple[Array, Array]: ...

    @abc.abstractmethod
    def _observed(self, operand: Array) -> tuple[Array, Array, Array]: ...

    def _threshold(self, ordered: Array) -> tuple[Array, Array, Array]:
        """Of values from the least: the last that is summed, their size, and its lead."""
        size = jnp.max(finite_or(jnp.abs(ordered), 0), -1)
        last = ordered[..., -int(self.number)]
        has_next = self.number < ordered.shape[-1]
        lead = last - ordered[..., -int(self.number) - 1] if has_next else size + jnp.inf
        return last, jnp.where(size > 0, size, 1), finite_or(lead, 1 + size)


class Largest(Form):
    """k·t + Σ s, with s ≥ u - t and s ≥ 0, as in Rockafellar and Uryasev (2000)."""

    def _lower(self) -> np.ndarray:
        return np.r_[-np.inf, np.zeros(self.shape[-1])]

    def _rows(self) -> int:
        return self.shape[-1]

    def _lifted(self, operand: Array, variables: Array) -> tuple[Array, Array]:
        level, excess = variables[..., :1], variables[..., 1:]
        rows = jnp.where(operand == -jnp.inf, -1, operand - level - excess)
        return self.number * level[..., 0] + jnp.sum(excess, -1), rows

    def _observed(self, operand: Array) -> tuple[Array, Array, Array]:
        level, size, lead = self._threshold(jnp.sort(operand))
        excess = jnp.maximum(operand - level[..., None], 0) + _MARGIN * size[..., None]
        return jnp.concatenate([level[..., None], excess], -1), size, lead


class Spectral(Form):
    """k·t + tr GGᵀ, with t·I + GGᵀ - A = FFᵀ; see Alizadeh (1995). For k = 1 there is no G.

    F and G are square and free, as in Burer and Monteiro (2003). Symmetric or triangular ones
    would be fewer variables, but solves get stuck on them. The rows' multipliers make up the
    subgradient, a matrix, and nothing but `wrong_sign` tests that for being semidefinite.
    """

    is_equality = True

    def _rows(self) -> int:
        return self.shape[-1] * (self.shape[-1] + 1) // 2

    def _lower(self) -> np.ndarray:
        return np.full(1 + self.shape[-1] ** 2 * (1 if self.number == 1 else 2), -np.inf)

    def _packed(self, matrix: Array) -> Array:
        return matrix[..., *np.tril_indices(self.shape[-1])]

    def _unpacked(self, entries: Array) -> Array:
        high, low = (
            pick.outer(*[np.arange(self.shape[-1])] * 2) for pick in (np.maximum, np.minimum)
        )
        return entries[..., high * (high + 1) // 2 + low]

    def _identity(self, like: Array) -> Array:
        return jnp.broadcast_to(np.eye(self.shape[-1], dtype=like.dtype), like.shape)

    def _lifted(self, operand: Array, variables: Array) -> tuple[Array, Array]:
        level, size = variables[..., 0], self.shape[-1]
        roots = variables[..., 1:].reshape(*level.shape, -1, size, size)
        slack, *excess = (root @ root.mT for root in jnp.unstack(roots, axis=-3))
        value = self.number * level + jnp.sum(roots[..., 1:, :, :] ** 2, (-3, -2, -1))
        miss = operand + slack - sum(excess) - level[..., None, None] * self._identity(operand)
        return value, self._packed(miss)

    def _observed(self, operand: Array) -> tuple[Array, Array, Array]:
        values, vectors = jnp.linalg.eigh(operand)
        level, size, lead = self._threshold(values)
        # No barrier keeps F from turning singular too soon, so it starts far from that.
        margin = size[..., None]
        level = level[..., None] + (margin if self.number == 1 else 0)
        excess = jnp.maximum(values - level, 0) + (0 if self.number == 1 else margin)
        roots = (
            (vectors * jnp.sqrt(each)[..., None, :] @ vectors.mT).reshape(*size.shape, -1)
            for each in (level + excess - values, excess)
        )
        return jnp.concatenate([level, *roots], -1), size, lead

    def harmless(self, wanted: Array, operand: Array) -> Array:
        distinct = self._identity(operand) * jnp.cumsum(jnp.ones_like(operand), -1)
        return jnp.where(wanted[..., None, None], distinct, operand)

    def wrong_sign(self, multipliers: Array, tol: Array) -> Array:
        if not self.is_lifted:
            return super().wrong_sign(multipliers, tol)
        matrix = self._unpacked(multipliers)
        values = jnp.linalg.eigvalsh(matrix * (1 + self._identity(matrix)) / 2)
        weight = jnp.sum(values, -1) / self.number
        beyond = jnp.maximum(-values[..., 0], values[..., -1] - weight)
        return jnp.maximum(beyond - jnp.sqrt(tol) * jnp.abs(weight), 0)


class Power(Form):
    """tᵖ, with t ≥ |u|. The bound t ≥ 0 keeps it defined."""

    is_power = True

    def _lower(self) -> np.ndarray:
        return np.zeros(1)

    def _rows(self) -> int:
        return 2

    def _lifted(self, operand: Array, variables: Array) -> tuple[Array, Array]:
        # A variable that is not lifted is fixed at zero, where the power has no curvature to give.
        size = jnp.where(variables[..., 0] > 0, variables[..., 0], 1)
        value = jnp.where(variables[..., 0] > 0, size**self.number, 0)
        return value, jnp.stack([operand, -operand], -1) - variables

    def _observed(self, operand: Array) -> tuple[Array, Array, Array]:
        lead = jnp.abs(operand)
        size = jnp.full_like(lead, jnp.where(jnp.max(lead) > 0, jnp.max(lead), 1))
        return (lead + _MARGIN * size)[..., None], size, lead

    def harmless(self, wanted: Array, operand: Array) -> Array:
        return jnp.where(wanted, 1, operand)


FORMS: dict[str, type[Form]] = {
    atoms.LARGEST: Largest,
    atoms.SPECTRAL: Spectral,
    atoms.POWER: Power,
}
