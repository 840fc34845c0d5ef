"""Where a NaN or an infinity first came from, by running a function one operation at a time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from objpen_jax._src.base import jaxprs
from objpen_jax._src.base.precision import solver_arithmetic
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.capture.names import indexed
from objpen_jax._src.report.notes import Notes

_CALLS = "jit", "checkpoint", "remat2", "closed_call", "custom_jvp_call", "custom_vjp_call"
_IN_RANGE = "Start where that is finite, or add bounds that keep x there."


class _Value(NamedTuple):
    array: Any
    cause: str = ""
    """Why it is not finite, if it is not."""


def with_origin(functions: Functions, parameters: Parameters, x: Any, culprits: Any) -> Any:
    """A result's `_culprits`, with a note on where they came from at x."""
    with jax.debug_nans(False), jax.debug_infs(False), solver_arithmetic():
        cause = _origin(functions, parameters, x, int(culprits))
    return np.int32(Notes.of(culprits)._replace(origin=cause).put_in(culprits))


def _origin(functions: Functions, parameters: Parameters, x: np.ndarray, culprits: int) -> str:
    """A sentence or two on the first function that is not finite; or none."""
    variables = [_Value(leaf) for leaf in functions.layout.leaves(jnp.asarray(x))]
    arguments = list(map(_given, parameters.args, functions.given.argument_names))
    # By bit: the function, and whether its gradient is meant.
    kinds = (0, False), (0, True), (1, False), (2, False), (1, True), (2, True)
    # A lifted kink or a minimax turns a part of f into rows, so the others are tried too.
    for bit in sorted(range(len(kinds)), key=lambda bit: not culprits >> bit & 1):
        index, in_slope = kinds[bit]
        jaxpr, owned = functions.given.jaxprs[index], parameters.constants[index]
        if jaxpr is None:
            continue
        name = f"An array that {functions.parts[index].name} closes over"
        constants = [
            _given(each, name, False) for each in owned[len(owned) - len(jaxpr.constvars) :]
        ]
        inputs = [*constants, *variables, *arguments]
        if in_slope:
            own = range(len(constants), len(constants) + len(variables))
            closed = _derivative(jaxpr, [each.array for each in inputs], own)
            outputs = _run(closed.jaxpr, [*map(_Value, closed.consts), *inputs], _in_derivative)
        else:
            outputs = _run(jaxpr, inputs, _in_value)
        if cause := _inherited(outputs):
            return cause
    return ""


def _derivative(jaxpr: Any, inputs: list[Any], own: range) -> Any:
    """Its equations keep the user's lines. Reverse mode shows what a `where` has not masked."""

    def derivative(*inputs: Any) -> Any:
        def run(*x: Any) -> list[Any]:
            filled = [*inputs[: own.start], *x, *inputs[own.stop :]]
            outputs = jaxprs.interpret(jaxpr, filled, jaxprs.bind_in_place)
            return [jnp.asarray(each, x[0].dtype) for each in outputs]

        x = inputs[own.start : own.stop]
        if any(each.primitive.name == "while" for each in jaxprs.equations(jaxpr)):
            return jax.jvp(run, x, jax.tree.map(jnp.ones_like, x))[1]
        outputs, backward = jax.vjp(run, *x)
        return backward(jax.tree.map(jnp.ones_like, outputs))

    return jax.make_jaxpr(derivative)(*inputs)


def _has(test: Callable[[Any], Any], array: Any) -> bool:
    is_number = jnp.issubdtype(getattr(array, "dtype", float), jnp.inexact)
    return is_number and bool(np.any(test(np.asarray(array))))


def _is_bad(array: Any) -> bool:
    return _has(np.isnan, array) or _has(np.isinf, array)


def _kind(array: Any) -> str:
    return "NaN" if _has(np.isnan, array) else "infinity"


def _given(array: Any, name: str, has_entries: bool = True) -> _Value:
    if not _is_bad(array):
        return _Value(array)
    entry = np.argmax(np.isnan(array) if _has(np.isnan, array) else np.isinf(array))
    name = indexed(name, np.shape(array), int(entry)) if has_entries else name
    return _Value(array, f"{name} holds {_kind(array)} to begin with. Mend the data.")


def _in_value(operation: str, line: str, array: Any) -> str:
    return f"The first {_kind(array)} comes from {operation} at {line}. {_IN_RANGE}"


def _in_derivative(_: str, line: str, array: Any) -> str:
    return (
        f"The first {_kind(array)} comes from the derivative at {line}. A branch of jnp.where "
        "must have a finite slope even where it is not chosen, so guard its argument too."
    )


def _inherited(values: Sequence[_Value]) -> str:
    """An infinity may be meant, as a limit that is none, so NaN comes first."""
    causes = (each for each in values if each.cause)
    return min(causes, key=lambda each: not _has(np.isnan, each.array), default=_Value(0)).cause


def _run(jaxpr: Any, inputs: Sequence[_Value], explain: Callable[..., str]) -> list[_Value]:
    def apply(equation: Any, operands: list[Any]) -> list[_Value]:
        given, name = list(map(_wrapped, operands)), equation.primitive.name
        outputs = jaxprs.bind(equation, [each.array for each in given])
        if not any(map(_is_bad, outputs)):
            return list(map(_Value, outputs))
        is_library = name in _CALLS and jaxprs.calls_jax(equation)
        if name in _CALLS and not is_library:
            body = next(iter(jaxprs_in_params(equation.params)))
            if not body.constvars:
                return _run(body, given, explain)
        cause = _inherited(given) or (_in_scan(equation, given, explain) if name == "scan" else "")
        operation = jaxprs.name_of(equation).strip("_") if is_library else name
        line = jaxprs.line_of(equation) or "an unknown line"
        return [
            _Value(each, cause or explain(operation, line, each)) if _is_bad(each) else _Value(each)
            for each in outputs
        ]

    return list(map(_wrapped, jaxprs.interpret(jaxpr, inputs, apply)))


def _wrapped(operand: Any) -> _Value:
    """A literal comes bare."""
    return operand if isinstance(operand, _Value) else _Value(operand)


def _in_scan(equation: Any, given: list[_Value], explain: Callable[..., str]) -> str:
    """The cause in the first turn that has one."""
    body, (shared, carried) = equation.params["jaxpr"], jaxprs.scan_counts(equation)
    fixed, carry = [*map(_Value, body.consts), *given[:shared]], given[shared : shared + carried]
    for turn in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
        sliced = [_Value(each.array[turn]) for each in given[shared + carried :]]
        outputs = _run(body.jaxpr, [*fixed, *carry, *sliced], explain)
        if cause := _inherited(outputs):
            return cause
        carry = outputs[:carried]
    return ""
