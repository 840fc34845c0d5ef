"""Convex functions that have an epigraph with variables of its own.

Each is a jitted call, so that it stays one equation which `transforms.envelopes` can find.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

LARGEST, SPECTRAL, POWER = NAMES = "_sum_of_largest", "_sum_of_eigenvalues", "_power_of_size"


@jax.jit
def _sum_of_largest(values: Array, count: float) -> Array:
    size = values.shape[-1]
    return jnp.sum(jnp.sort(values), -1, where=_ranks(values) >= size - count)


@jax.jit
def _sum_of_eigenvalues(matrix: Array, count: float) -> Array:
    values = jnp.linalg.eigvalsh(matrix)
    return jnp.sum(values, -1, where=_ranks(values) >= values.shape[-1] - count)


@jax.jit
def _power_of_size(values: Array, exponent: float) -> Array:
    return jnp.abs(values) ** exponent


def _ranks(values: Array) -> Array:
    return jax.lax.broadcasted_iota(values.dtype, values.shape, values.ndim - 1)


def largest(values: Array, count: int) -> Array:
    """The sum of so many, along the last axis. An entry may be -∞."""
    return jnp.max(values, -1) if count == 1 else _sum_of_largest(values, float(count))


def largest_eigenvalues(matrix: Array, count: int) -> Array:
    """The sum of so many, of a symmetric matrix."""
    return _sum_of_eigenvalues(matrix, float(count))


def power(values: Array, exponent: float) -> Array:
    """|u|ᵖ. For p below 2 its curvature is infinite at zero."""
    return _power_of_size(values, exponent)


def name_of(equation: Any) -> str:
    """Of the atom that it calls, or else of its primitive."""
    name = equation.primitive.name
    return equation.params["name"] if name == "jit" and equation.params["name"] in NAMES else name
