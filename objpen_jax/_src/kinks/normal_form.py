"""A function with its calls opened, its repeats merged, and each kind of kink written one way."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params
from jax.extend.source_info_util import new_name_stack, user_context

from objpen_jax._src.base.jaxprs import bind_in_place, calls_jax, interpret, name_of, rescanned
from objpen_jax._src.capture.tracing import digest, value_key
from objpen_jax._src.kinks import atoms, tables

_CALLS = ("jit", "checkpoint", "remat2")
# Any other custom rule may differ from its function's own derivative on purpose.
_PLAIN_RULES = ("relu", "relu6")


def run(jaxpr: Any, inputs: Sequence[Any], with_hinges: bool = False) -> list[Any]:
    """`with_hinges` is whether tables are written as those."""
    seen: dict[Hashable, tuple[Any, list[Any]]] = {}

    def opened(jaxpr: Any, inputs: Sequence[Any], call: Any) -> list[Any]:
        """`call` is the user's own call of the JAX function that this lies in."""

        def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
            name, bodies = equation.primitive.name, list(jaxprs_in_params(equation.params))
            library = calls_jax(equation)
            function = name_of(equation) if library else None
            if function == "hypot" or name == "clamp" or _is_modulus(equation):
                with user_context((call or equation).source_info.traceback):
                    return [_respelled(name, operands, equation.outvars[0].aval.dtype)]
            if with_hinges and tables.is_table(equation):
                where = (call or equation).source_info.traceback
                with user_context(where, name_stack=new_name_stack("interp")):
                    return [tables.as_hinges(equation, operands)]
            is_atom = atoms.name_of(equation) in atoms.NAMES
            if (name in _CALLS and not is_atom) or (
                name == "custom_jvp_call" and function in _PLAIN_RULES
            ):
                body = equation.params["call_jaxpr" if name == "custom_jvp_call" else "jaxpr"]
                inputs = [*getattr(body, "consts", ()), *operands]
                return opened(bodies[0], inputs, call or (equation if library else None))
            if name == "scan" and call is None:
                return rescanned(
                    equation, operands, lambda *given: (run(given[0], given[1], with_hinges), None)
                )[0]
            # One `abs` may choose a branch of Huber's loss, while its twin is a kink to lift.
            if (bodies and not is_atom) or equation.effects or name == "abs":
                return bind_in_place(equation, operands, call)
            given = atoms.name_of(equation) if is_atom else value_key(equation.params)
            key = name, given, *map(_identity, equation.invars, operands)
            if key not in seen:
                seen[key] = operands, bind_in_place(equation, operands, call)
            return seen[key][1]

        return interpret(jaxpr, inputs, apply)

    return opened(jaxpr, inputs, None)


def _identity(atom: Any, operand: Any) -> Hashable:
    is_number = isinstance(atom, Literal) or isinstance(operand, float | int)
    return (digest(np.asarray(operand)), atom.aval.dtype) if is_number else id(operand)


def _is_modulus(equation: Any) -> bool:
    return equation.primitive.name == "abs" and equation.invars[0].aval.dtype.kind == "c"


def _respelled(name: str, operands: list[Any], dtype: Any) -> Any:
    if name == "clamp":
        low, value, high = operands
        return lax.min(lax.max(value, low), high)
    parts = (operands[0].real, operands[0].imag) if name == "abs" else operands
    first, second = jnp.broadcast_arrays(*(jnp.asarray(part, dtype) for part in parts))
    return lax.sqrt(lax.square(first) + lax.square(second))
