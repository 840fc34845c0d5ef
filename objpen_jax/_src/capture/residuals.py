"""A fit's residuals as the real numbers whose squares are summed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

Rho = Callable[[Array], Array]


class Parts(NamedTuple):
    """Of a complex array. Each counts as a residual."""

    real: Array
    imag: Array


def split_complex(residuals: Any) -> Any:
    def split(leaf: Any) -> Any:
        return Parts(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf

    return jax.tree.map(split, residuals)


def join_complex(residuals: Any) -> Any:
    def is_parts(node: Any) -> bool:
        return isinstance(node, Parts)

    return jax.tree.map(
        lambda node: lax.complex(*node) if is_parts(node) else node, residuals, is_leaf=is_parts
    )


def _huber(z: Array) -> Array:
    outer = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(outer) - 1) / outer


def _over_z(rho: Rho, series: Rho) -> Rho:
    def ratio(z: Array) -> Array:
        # Near zero the quotient's derivatives cancel, and three terms of the series are exact.
        small = z < jnp.finfo(z.dtype).eps ** (1 / 3)
        large = jnp.where(small, 1, z)
        return jnp.where(small, series(jnp.where(small, z, 0)), rho(large) / large)

    return ratio


# ρ(z)/z for each of SciPy's losses, where z is the square of a residual over `f_scale`.
LOSSES: dict[str, Rho] = {
    "linear": jnp.ones_like,
    "soft_l1": lambda z: 2 / (1 + jnp.sqrt(1 + z)),
    "huber": _huber,
    "cauchy": _over_z(jnp.log1p, lambda z: 1 - z / 2 + z**2 / 3),
    "arctan": _over_z(jnp.arctan, lambda z: 1 - z**2 / 3),
}


def robust(residuals: Array, loss: str, f_scale: Array) -> Array:
    """Those whose squares are f_scale²·ρ(z), so that a robust fit is a plain one."""
    return residuals * jnp.sqrt(LOSSES[loss]((residuals / f_scale) ** 2))
