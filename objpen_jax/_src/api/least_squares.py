"""Fitting under constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from objpen_jax._src.base.arrays import flatten, is_traced
from objpen_jax._src.capture.checks import checked_call
from objpen_jax._src.capture.functions import Functions, Parameters, read_functions
from objpen_jax._src.capture.inputs import Layout, read_number, read_start
from objpen_jax._src.capture.residuals import LOSSES, robust, split_complex
from objpen_jax._src.run import execution, program
from objpen_jax._src.run.auxiliary import split_aux
from objpen_jax._src.run.covariance import statistics
from objpen_jax._src.run.result import Result, fields_of, serialisable


@serialisable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class LeastSquaresResult(Result):
    """A `Result` whose `fun` is half the sum of squares, or of a robust loss.

    Attributes:
        fit_residuals: The value of the residuals at x. `residuals` holds those of the KKT test.
        covariance: Of the flattened x, with the active constraints held, and with the noise
            estimated from the fit. It is infinite if the data do not determine x, and None for
            a very large fit. It has no derivative.
    """

    fit_residuals: Any
    covariance: Array | None


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    *,
    ineq: Any = None,
    eq: Any = None,
    args: Any = (),
    loss: Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] = "linear",
    f_scale: ArrayLike = 1.0,
    has_aux: bool = False,
    **options: Any,
) -> LeastSquaresResult:
    """Minimise half the sum of squares of residuals(x), subject to constraints.

    The steps are Levenberg and Marquardt's, by QR, and Newton's near the end. The other keywords
    are those of `minimize`.

    Args:
        residuals: A function `residuals(x, *args)` that returns an array or a PyTree. A
            complex entry counts as its real and imaginary parts.
        x0: The start, as in `minimize`.
        loss: ρ, as in SciPy. Each residual r then costs f_scale²·ρ(r²/f_scale²)/2.
        f_scale: The size of residual at which a robust loss begins to give way.

    Returns:
        A `Result` that also has `fit_residuals` and `covariance`.

    Examples:
        >>> import jax.numpy as jnp, objpen_jax as op
        >>> t, y = jnp.arange(4.0), jnp.array([1.0, 3.0, 5.0, 7.0])
        >>> fit = op.least_squares(lambda p: p[0] + p[1] * t - y, [0.0, 0.0], bounds=(None, 1.5))
        >>> [round(float(entry), 2) for entry in fit.x]
        [1.5, 1.5]
    """
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, not {loss!r}.")
    start, (given, aux_at) = read_start(x0), split_aux(residuals, has_aux, "residuals")
    layout = Layout.of(start)
    width = _read_f_scale(f_scale, layout.dtype)

    def plain(*inputs: Any) -> Any:
        return split_complex(given(*inputs))

    def weighed(*inputs: Any) -> Array:
        return robust(flatten(checked_call(plain, "residuals", *inputs), layout.dtype), loss, width)

    def read(f: Any) -> tuple[Functions, Parameters]:
        return read_functions(f, ineq, eq, layout, args, kind="squares", source=residuals)[:2]

    functions, parameters = read(plain if callable(given) else given)
    solved = (functions, parameters) if loss == "linear" else read(weighed)
    static, arrays = program.prepare(*solved, start, **options)
    result = execution.solve(static, arrays)
    inputs = parameters, arrays.limits, result, width
    misses, spread = execution.call(
        statistics, (functions, loss), *inputs, volatile=functions.volatile
    )
    fields = fields_of(result) | {"aux": aux_at(result.x, args)}
    return LeastSquaresResult(**fields, fit_residuals=misses, covariance=spread)


def _read_f_scale(f_scale: Any, dtype: np.dtype) -> Any:
    """As an array, so that another value needs no new compilation. A traced bad one gives NaN."""
    width = read_number(f_scale, "f_scale", dtype)
    if is_traced(width):
        return jnp.where(width > 0, width, jnp.nan)[None]
    if not 0 < width < np.inf:
        raise ValueError(
            f"f_scale must be finite and above zero, not {f_scale}. Pass the size of residual "
            "at which a point begins to count as an outlier."
        )
    return np.reshape(width, 1)
