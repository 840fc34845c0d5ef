"""The algorithms and examples of Lian, Meng and Wang (2018), with the paper's parameters.

They are the loop of `op.minimize(..., method="penalty")` without its scaling, shifts and aimed M,
and so need a bracket and far more steps.
 docs/paper.md lists each departure from the text.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from objpen_jax._src.base.arrays import is_traced
from objpen_jax._src.capture import inputs
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.penalty.method import PenaltyMethod
from objpen_jax._src.penalty.published import Published
from objpen_jax._src.run import execution, program
from objpen_jax._src.run.result import Result

__all__ = ["algorithm7", "algorithm9", "algorithm10", "example11", "example12"]

_MAX_STEPS = 5000
_OPTIONS = ("args", "inner", "tol", "max_steps", "history", "verbose", "failure_derivative", "lift")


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

    >>> import jax, objpen_jax as op
    >>> example = op.paper.example11
    >>> with jax.enable_x64(True):
    ...     result = op.paper.algorithm7(example.f, example.g, example.starts[0], a=-60, b=0)
    >>> round(float(result.fun), 2)
    -44.23
    """
    return _solve(7, f, g, x0, (a, b), (eps, eta, 1.5), options)


def algorithm9(
    f: Callable[..., Any], g: Any, x0: Any, *, a: ArrayLike, b: ArrayLike, **options: Any
) -> Result:
    """Algorithm 9: bisection on M, minimising the exact but kinked function (6).

    The arguments are those of `algorithm7`.
    """
    return _solve(9, f, g, x0, (a, b), (1e-2, 1e-2, 1.5), options)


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
    return _solve(10, f, g, x0, (a, b), (1.0, 0.1, p), options)


def _solve(
    algorithm: int,
    f: Callable[..., Any],
    g: Any,
    x0: Any,
    bracket: tuple[ArrayLike, ArrayLike],
    constants: tuple[ArrayLike, ...],
    options: dict[str, Any],
) -> Result:
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(f"algorithm{algorithm} does not take {unknown[0]}. Use op.minimize for it.")
    start = inputs.read_start(x0)
    layout = inputs.Layout.of(start)
    names = "a", "b", "eps", "eta", "p"
    ranges = (-np.inf, np.inf), (-np.inf, np.inf), (0, np.inf), (0, 1), (1, np.inf)
    numbers = []
    for name, given, (low, high) in zip(names, (*bracket, *constants), ranges, strict=True):
        numbers.append(inputs.read_number(given, name, layout.dtype))
        if not is_traced(given) and not low < numbers[-1] < high:
            raise ValueError(f"{name} must lie strictly between {low} and {high}, not {given}.")
    functions, parameters, _ = read_functions(f, g, None, layout, options.pop("args", ()), "g")
    if options.get("max_steps") is None:
        options["max_steps"] = _MAX_STEPS
    options |= {"method": PenaltyMethod(Published(algorithm)), "bracket": bracket}
    static, arrays = program.prepare(functions, parameters, start, **options)
    return execution.solve(
        static,
        arrays._replace(options=arrays.options._replace(constants=tuple(numbers[2:]))),
    )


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
