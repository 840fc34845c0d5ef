"""`has_aux`: a function that returns a pair, of which the solve uses only the first."""

from collections.abc import Callable
from typing import Any

from objpen_jax._src.capture.arguments import as_tuple


def split_aux(function: Any, has_aux: bool, name: str) -> tuple[Any, Callable[[Any, Any], Any]]:
    """The function without its aux; and a function of x and `args` that gives the aux, or None."""
    if not has_aux or not callable(function):
        return function, lambda x, args: None

    def pair(*inputs: Any) -> Any:
        output = function(*inputs)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(
                f"With has_aux=True, {name} must return a pair (value, aux). Return one, or omit "
                "has_aux."
            )
        return output

    return lambda *inputs: pair(*inputs)[0], lambda x, args: pair(x, *as_tuple(args))[1]
