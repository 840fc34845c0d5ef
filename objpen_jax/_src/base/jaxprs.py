"""Walking a jaxpr, and running it with other rules for its equations."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params
from jax.extend.source_info_util import new_name_stack, summarize, user_context

Apply = Callable[[Any, list[Any]], Sequence[Any]]

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "call_hi_primitive")
_ROUGH = frozenset(
    """
    abs argmax argmin ceil clamp cummax cummin cumsum eigh floor ge gt le le_to lt lt_to max min
    pow reduce_max reduce_min reduce_window_max reduce_window_min rem round sign sort sqrt svd top_k
    """.split()  # noqa: SIM905
)
_JAX = f"{Path(jax.__file__).parent}{os.sep}"


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for nested in jaxprs_in_params(equation.params):
            yield from equations(nested)


def bind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The outputs of an equation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        answer = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return answer if primitive.multiple_results else [answer]


def bind_in_place(equation: Any, operands: Sequence[Any], call: Any = None) -> list[Any]:
    """The same, keeping its line of source; or else the line and the name of a `call` around it."""
    info = (call or equation).source_info
    names = new_name_stack(name_of(call)) if call else info.name_stack
    with user_context(info.traceback, name_stack=names):
        return bind(equation, operands)


def name_of(call: Any) -> str:
    """Of the function that an equation calls."""
    return next(iter(jaxprs_in_params(call.params))).debug_info.func_name


def line_of(equation: Any) -> str:
    """In the user's code, as file:number."""
    return re.sub(r"(:\d+)(:\d+)? \(.*", r"\1", summarize(equation.source_info))


def may_be_rough(equation: Any) -> bool:
    """Or may hold something that is. This is quick, and spares most functions a closer look."""
    name, kinds = equation.primitive.name, (atom.aval.dtype for atom in equation.invars)
    if name == "convert_element_type":
        return _is_inexact(next(kinds)) and not _is_inexact(equation.outvars[0].aval.dtype)
    if name in _ROUGH:
        return any(map(_is_inexact, kinds))
    return any(
        may_be_rough(each) for body in jaxprs_in_params(equation.params) for each in body.eqns
    )


def _is_inexact(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def calls_jax(equation: Any) -> bool:
    """Whether it calls one of JAX's own functions, and not one of the user's."""
    bodies = jaxprs_in_params(equation.params)
    return any(_JAX in body.debug_info.func_src_info for body in bodies)


def scan_counts(equation: Any) -> tuple[int, int]:
    """How many operands of a `scan` are shared, and how many carried. The rest are stacked.

    The names of these counts differ between versions of JAX, but the shapes tell them.
    """

    def unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(outside, inside, strict=True))

    body = equation.params["jaxpr"]
    carried = unstacked(equation.outvars, body.out_avals)
    return unstacked(equation.invars, body.in_avals) - carried, carried


def rescanned(
    equation: Any, operands: Sequence[Any], run: Callable[..., Any], given: Any = None
) -> tuple[list[Any], Any]:
    """A `scan` whose body is `run(jaxpr, inputs, given)`, which returns its outputs and more.

    Each turn gets its own slice of `given`, and what it returns more is stacked.
    """
    body, (shared, carried) = equation.params["jaxpr"], scan_counts(equation)

    def typed(values: Sequence[Any]) -> list[Any]:
        pairs = zip(values[:carried], body.out_avals, strict=False)
        return [
            value if isinstance(value, jax.Array) else jnp.asarray(value, kind.dtype)
            for value, kind in pairs
        ]

    def turn(carry: list[Any], sliced: tuple[Any, Any]) -> Any:
        inputs = [*body.consts, *operands[:shared], *carry, *sliced[0]]
        outputs, more = run(body.jaxpr, inputs, sliced[1])
        return typed(outputs), (outputs[carried:], more)

    how = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    stacked = list(operands[shared + carried :]), given
    carry, (outputs, more) = jax.lax.scan(turn, typed(operands[shared:]), stacked, **how)
    return [*carry, *outputs], more


def interpret(jaxpr: Any, inputs: Sequence[Any], apply: Apply) -> list[Any]:
    """Run a jaxpr with `apply` for each equation. `inputs` begins with the constants."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    # Each value is dropped after its last reader, since a sparsity pattern may be large.
    last_reader = {id(atom): equation for equation in jaxpr.eqns for atom in equation.invars}
    last_reader |= dict.fromkeys(map(id, jaxpr.outvars))
    for equation in jaxpr.eqns:
        outputs = apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
        for atom in equation.invars:
            if last_reader[id(atom)] is equation and not isinstance(atom, Literal):
                values.pop(atom, None)
    return [read(atom) for atom in jaxpr.outvars]


def opening_jits(apply: Apply) -> Apply:
    """`apply`, but with the equations of a jitted function in place of its call."""

    def opened(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if equation.primitive.name != "jit":
            return apply(equation, operands)
        called = equation.params["jaxpr"]
        return interpret(called.jaxpr, [*called.consts, *operands], opened)

    return opened
