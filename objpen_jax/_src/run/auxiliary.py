"""`has_aux`: a function that returns a pair, of which the solve uses only the first."""

from collections.abc import Callable
from typing import Any

from objpen_jax._src.base.precision import full_precision
from objpen_jax._src.capture.arguments import as_tuple
from objpen_jax._src.capture.checks import checked_pair


def split_aux(function: Any, has_aux: bool, name: str) -> tuple[Any, Callable[[Any, Any], Any]]:
    """The function without its aux; and a function of x and `args` that gives the aux, or None."""
    if not has_aux or not callable(function):
        return function, lambda x, args: None

    def pair(*inputs: Any) -> Any:
        return checked_pair(function(*inputs), name)

    aux_at = full_precision()(lambda x, args: pair(x, *as_tuple(args))[1])
    return lambda *inputs: pair(*inputs)[0], aux_at
