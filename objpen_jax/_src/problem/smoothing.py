"""The smoothed plus function p_ε of equation (12), and its derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def smooth_plus(t: ArrayLike, eps: ArrayLike) -> Array:
    """A twice differentiable stand-in for max(t, 0), equation (12) of the paper.

    p_ε(t) = max(t, 0) + ε/4·exp(-2|t|/ε). It is convex, and exceeds max(t, 0) by at
    most ε/4. Its derivatives in `t` and `eps` are right at t = 0 and finite far from it.

    Args:
        t: A number or an array.
        eps: The width ε of the smoothing, above zero.

    Examples:
        >>> import jax, objpen_jax as op
        >>> float(op.smooth_plus(0.0, 1.0)), float(jax.grad(op.smooth_plus)(0.0, 1.0))
        (0.25, 0.5)
    """
    if isinstance(eps, int | float) and not eps > 0:
        raise ValueError(f"eps must be above zero, not {eps}. For ε = 0 use jnp.maximum(t, 0).")
    t, eps = jnp.asarray(t), jnp.asarray(eps)
    dtype = jnp.result_type(t, eps, float)
    return _smooth_plus(*jnp.broadcast_arrays(t.astype(dtype), eps.astype(dtype)))


def smoothed_penalty(f: Callable[..., Any], g: Callable[..., Any]) -> Callable[..., Array]:
    """The paper's smoothed objective penalty function, equation (16), unscaled.

    Args:
        f: The objective, which returns a scalar.
        g: The constraints g(x) <= 0, which return a scalar, an array or a PyTree.

    Returns:
        The function `G(x, M, eps)` = (f(x) - M)² + Σ p_ε(gᵢ(x)).

    Examples:
        >>> import objpen_jax as op
        >>> G = op.smoothed_penalty(lambda x: x**2, lambda x: x - 2)
        >>> float(G(2.0, 1.0, 1.0))
        9.25
    """

    def penalty(x: Any, M: ArrayLike, eps: ArrayLike) -> Array:
        costs = (jnp.sum(smooth_plus(rows, eps)) for rows in jax.tree.leaves(g(x)))
        return sum(costs, (jnp.reshape(f(x), ()) - M) ** 2)

    return penalty


def _distance(t: Array, eps: Array) -> Array:
    """2|t|/ε, differentiated at zero as the left branch and cut where exp underflows."""
    magnitude = jnp.where(t > 0, t, -t)
    near = ~(magnitude > 400 * eps)
    return jnp.where(near, 2 * jnp.where(near, magnitude, 0) / eps, 800)


def _tail(t: Array, eps: Array) -> Array:
    """exp(-2|t|/ε)/2: how far p' is from 0 on the left, and from 1 on the right."""
    return jnp.exp(-2 * jnp.abs(t) / eps) / 2


@jax.custom_jvp
def _smooth_plus(t: Array, eps: Array) -> Array:
    return jnp.maximum(t, 0) + eps / 2 * _tail(t, eps)


@_smooth_plus.defjvp
def _smooth_plus_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    t, eps = primals
    distance = _distance(t, eps)
    by_eps = (1 + distance) * jnp.exp(-distance) / 4
    return _smooth_plus(t, eps), _slope(t, eps) * tangents[0] + by_eps * tangents[1]


@jax.custom_jvp
def _slope(t: Array, eps: Array) -> Array:
    return jnp.where(t > 0, 1 - _tail(t, eps), _tail(t, eps))


@_slope.defjvp
def _slope_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Written out because the chain rule would form 1/ε², which overflows long before 1/ε.
    t, eps = primals
    distance = _distance(t, eps)
    curvature = jnp.exp(-distance) / eps
    by_eps = -jnp.sign(t) * distance / 2 * curvature
    return _slope(t, eps), curvature * tangents[0] + by_eps * tangents[1]
