"""The algorithms and examples of Lian, Meng and Wang (2018), with the paper's parameters.

They have no scaling, shifts or aimed M, and so need a bracket and far more steps than
`op.minimize(..., method="penalty")`. docs/paper.md lists each departure from the text.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from objpen_jax._src.api.paper import Algorithm, solve
from objpen_jax._src.problem.smoothing import smooth_plus
from objpen_jax._src.run.result import Result

__all__ = ["algorithm7", "algorithm9", "algorithm10", "example11", "example12"]


def _smoothed(t: Array, eps: Array, _: Array) -> Array:
    return smooth_plus(t, eps)


def _power(t: Array, _: Array, p: Array) -> Array:
    return jnp.where(t > 0, jnp.where(t > 0, t, 1) ** p, 0)


def algorithm7(
    f: Callable[..., Any],
    g: Any,
    x0: Any,
    *,
    a: ArrayLike,
    b: ArrayLike,
    eps: ArrayLike = 0.05,
    eta: ArrayLike = 0.1,
    **options: Any,
) -> Result:
    """Algorithm 7: bisection on M, minimising the smoothed function (16).

    Args:
        f: The objective.
        g: The constraints g(x) <= 0.
        x0: The start.
        a: A value below the optimum.
        b: A value above the optimum that f takes at some feasible point.
        eps: The first ε.
        eta: The factor η, between 0 and 1, by which ε shrinks.
        **options: `args`, `inner`, `tol`, `max_steps`, `history`, `verbose`,
            `failure_derivative` and `lift`, as in `op.minimize`.

    Returns:
        A `Result`, whose `success` means that the KKT conditions were checked.

    Examples:
        >>> import jax, objpen_jax as op
        >>> example = op.paper.example11
        >>> with jax.enable_x64(True):
        ...     result = op.paper.algorithm7(example.f, example.g, example.starts[0], a=-60, b=0)
        >>> round(float(result.fun), 2)
        -44.23
    """
    constants = {"a": a, "b": b, "eps": eps, "eta": eta}
    return solve(Algorithm("algorithm7", _smoothed), f, g, x0, constants, options)


def algorithm9(
    f: Callable[..., Any], g: Any, x0: Any, *, a: ArrayLike, b: ArrayLike, **options: Any
) -> Result:
    """Algorithm 9: bisection on M, minimising the exact but kinked function (6).

    The arguments are those of `algorithm7`.
    """
    algorithm = Algorithm("algorithm9", _smoothed, is_kinked=True)
    return solve(algorithm, f, g, x0, {"a": a, "b": b}, options)


def algorithm10(
    f: Callable[..., Any],
    g: Any,
    x0: Any,
    *,
    a: ArrayLike,
    b: ArrayLike,
    p: ArrayLike = 1.5,
    **options: Any,
) -> Result:
    """Algorithm 10: bisection on M, minimising function (4) with the power `p`, above 1.

    The other arguments are those of `algorithm7`.
    """
    return solve(Algorithm("algorithm10", _power), f, g, x0, {"a": a, "b": b, "p": p}, options)


class _Example(NamedTuple):
    """A problem, with the starts of its tables, the paper's parameters and the optimum."""

    f: Callable[[Array], Array]
    g: Callable[[Array], Array]
    starts: tuple[tuple[float, ...], ...]
    a: float
    b: float
    eps: float
    eta: float
    x: tuple[float, ...]
    fun: float


def _objective11(x: Array) -> Array:
    x1, x2, x3, x4 = x
    return x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4


def _constraints11(x: Array) -> Array:
    x1, x2, x3, x4 = x
    return jnp.array(
        [
            2 * x1**2 + x2**2 + x3**2 + 2 * x1 + x2 + x4 - 5,
            x1**2 + x2**2 + x3**2 + x4**2 + x1 - x2 + x3 - x4 - 8,
            x1**2 + 2 * x2**2 + x3**2 + 2 * x4**2 - x1 - x4 - 10,
        ]
    )


example11 = _Example(
    _objective11,
    _constraints11,
    starts=(
        (-10.0, -10.0, -10.0, -10.0),
        (10.0, 10.0, -10.0, -10.0),
        (-10.0, -10.0, 10.0, 10.0),
        (10.0, 10.0, 10.0, 10.0),
        (5.0, 5.0, 5.0, 5.0),
        (20.0, 20.0, 20.0, 20.0),
    ),
    a=-2e6,
    b=0.0,
    eps=0.05,
    eta=0.1,
    x=(0.1695600877, 0.8355309060, 2.0086343375, -0.9648761248),
    fun=-44.2338366712,
)

example12 = _Example(
    lambda x: x[0] ** 2 + x[1] ** 2,
    lambda x: jnp.array([x[0] ** 2 - x[1], -x[0]]),
    starts=((1.0, 1.0), (0.0, 0.0)),
    a=-400.0,
    b=100.0,
    eps=1e-5,
    eta=0.1,
    x=(0.0, 0.0),
    fun=0.0,
)
