"""The penalty functions (1) to (6) that the paper discusses, exactly as written there.

Each takes the problem's functions and returns the penalty as a function of x and its
parameters. Constraints may return a scalar, an array or a PyTree. Function (16) is
`op.smoothed_penalty`.

>>> import objpen_jax as op
>>> F = op.penalties.l1(lambda x: x**2, lambda x: [x - 1, -x])
>>> float(F(3.0, 10.0))
29.0
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

__all__ = [
    "exact_objective",
    "l1",
    "lower_order",
    "minimax_objective",
    "objective_power",
    "objective_square",
]

_Function = Callable[[Any], Any]


def l1(f: _Function, g: _Function) -> Callable[..., Array]:
    """Function (1), Zangwill's exact penalty: `F(x, rho)` = f + ρ·Σ gᵢ⁺."""

    def penalty(x: Any, rho: ArrayLike) -> Array:
        return f(x) + rho * _total(g(x), _plus)

    return penalty


def lower_order(f: _Function, g: _Function) -> Callable[..., Array]:
    """Function (2): `F(x, rho, k)` = f + ρ·Σ (gᵢ⁺)ᵏ, for 0 < k < 1."""

    def penalty(x: Any, rho: ArrayLike, k: ArrayLike) -> Array:
        return f(x) + rho * _total(g(x), lambda rows: _plus(rows, k))

    return penalty


def objective_power(f: _Function, g: _Function) -> Callable[..., Array]:
    """Function (3): `F(x, M, p)` = (f - M)ᵖ + Σ gᵢᵖ.

    The paper does not clip gᵢ here, so a negative term needs a whole `p`.
    """

    def penalty(x: Any, M: ArrayLike, p: ArrayLike) -> Array:
        return jnp.power(f(x) - M, p) + _total(g(x), lambda rows: rows**p)

    return penalty


def objective_square(f: _Function, g: _Function) -> Callable[..., Array]:
    """Function (4), of Algorithm 10: `F(x, M, p)` = (f - M)² + Σ (gᵢ⁺)ᵖ, for p > 1."""

    def penalty(x: Any, M: ArrayLike, p: ArrayLike) -> Array:
        return (f(x) - M) ** 2 + _total(g(x), lambda rows: _plus(rows, p))

    return penalty


def minimax_objective(
    fs: _Function, g: _Function | None = None, h: _Function | None = None
) -> Callable[..., Array]:
    """Function (5): `E(x, t, M, rho)` = ((t - M)⁺)²/2 + ρ/2·(Σ((fᵢ - t)⁺)² + Σ(gⱼ⁺)² + Σhₖ²)."""

    def penalty(x: Any, t: ArrayLike, M: ArrayLike, rho: ArrayLike) -> Array:
        squares = _total(fs(x), lambda pieces: _plus(pieces - t, 2))
        squares += _total(g and g(x), lambda rows: _plus(rows, 2)) + _total(h and h(x), jnp.square)
        return _plus(jnp.subtract(t, M), 2) / 2 + rho / 2 * squares

    return penalty


def exact_objective(f: _Function, g: _Function) -> Callable[..., Array]:
    """Function (6), of Algorithm 9: `G(x, M)` = (f - M)² + Σ gᵢ⁺."""

    def penalty(x: Any, M: ArrayLike) -> Array:
        return (f(x) - M) ** 2 + _total(g(x), _plus)

    return penalty


def _total(rows: Any, cost: Callable[[Array], Array]) -> Any:
    return sum(jnp.sum(cost(jnp.asarray(leaf))) for leaf in jax.tree.leaves(rows))


def _plus(t: Array, power: ArrayLike = 1) -> Array:
    """max(t, 0) to a power, with a zero derivative in place of NaN where t <= 0."""
    return jnp.where(t <= 0, 0, jnp.where(t <= 0, 1, t) ** power)
