"""Calling a user's function, with an error that says what is wrong and what to do."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from objpen_jax._src.base.arrays import is_array
from objpen_jax._src.capture.between import is_two_sided

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class UntraceableError(TypeError):
    """A user's function needs the value of something that JAX traces."""


def read_constraint(constraint: Any, name: str) -> Callable[..., Any] | None:
    """One function for what was passed as `ineq` or `eq`."""
    if constraint is None or callable(constraint):
        return constraint
    members, tree = jax.tree.flatten(constraint, is_leaf=callable)
    if all(map(callable, members)) and not (isinstance(constraint, dict) and "fun" in constraint):
        return lambda *inputs: jax.tree.unflatten(tree, [member(*inputs) for member in members])
    raise TypeError(
        f"{name} must be a function or a list of functions. For SciPy's constraint dicts and "
        "objects, where 'ineq' means >= 0, call scipy.optimize.minimize(..., "
        "method=op.scipy_method); here ineq(x) <= 0 and eq(x) == 0."
    )


def checked_call(function: Callable[..., Any], name: str, *inputs: Any) -> Any:
    """Call a user's function on tracers, and explain a failure to trace it."""
    try:
        output = function(*inputs)
    except (TypeError, ValueError, IndexError) as error:
        # NumPy wraps JAX's error when a tracer is assigned into one of its arrays.
        cause = error if isinstance(error, _NEEDS_A_VALUE) else error.__cause__
        if isinstance(cause, jax.errors.TracerBoolConversionError):
            advice = "branches on a traced value. Use jnp.where, jnp.maximum or lax.cond for it"
        elif isinstance(cause, _NEEDS_A_VALUE):
            advice = (
                "passes a traced value to NumPy, math or float(), or uses it as a shape or mask. "
                "Use jax.numpy (jnp) in place of numpy and math"
            )
        else:
            raise
        raise UntraceableError(f"{name} cannot be traced by JAX: it {advice}.") from error
    return _checked_output(output, name)


def checked_pair(output: Any, name: str) -> Any:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With has_aux=True, {name} must return a pair (value, aux). Return one, or omit "
            "has_aux."
        )
    return output


def _checked_output(output: Any, name: str) -> Any:
    leaves = jax.tree.leaves(output)
    if output is None or not all(map(_is_numeric, leaves)):
        raise TypeError(
            f"{name} must return numbers, but returned {output!r}. Is a return missing?"
        )
    for dtype in map(jnp.result_type, leaves):
        if dtype == np.bool_:
            raise TypeError(
                f"{name} returns booleans, which have no derivative. Return a difference: "
                "x - 1 in ineq means x <= 1, and in eq means x == 1."
            )
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(f"{name} returns complex values. Take jnp.real, jnp.imag or jnp.abs.")
    if name != "ineq" and any(map(is_two_sided, jax.tree.leaves(output, is_two_sided))):
        raise TypeError(
            f"op.between belongs in ineq, not in {name}. It makes lo == hi an equality."
        )
    if name == "f" and sum(map(jnp.size, leaves)) != 1:
        raise ValueError(
            f"f must return a scalar, but returned shape {jax.tree.map(jnp.shape, output)}. "
            "Reduce it with jnp.sum, or use op.minimax for the worst of several values."
        )
    return output


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return is_array(leaf) or isinstance(leaf, int | float | complex)
