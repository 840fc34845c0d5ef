"""Operations such as `psum`, which wait for the other members of a `vmap` or `shard_map`.

Each member's solve takes its own number of steps and trials, so inside it such an operation would
meet a partner from another step, or none at all.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

from objpen_jax._src.base.jaxprs import bind, interpret
from objpen_jax._src.base.rewriting import without_dead_code

# These bind the axes that they use, and so are whole in themselves.
_OWN_AXES = ("shard_map", "xla_pmap")
# These only change a type.
_SILENT = ("pvary", "pbroadcast")


def is_collective(equation: Any) -> bool:
    """Or holds one."""
    if equation.primitive.name in (*_OWN_AXES, *_SILENT):
        return False
    named = "axis_name" in equation.params or any(
        not hasattr(axis, "__index__") for axis in equation.params.get("axes") or ()
    )
    bodies = jaxprs_in_params(equation.params)
    return named or any(is_collective(each) for body in bodies for each in body.eqns)


def hoisted(closed: Any, name: str, variables: int, arguments: Sequence[Any]) -> Any:
    """With each collective done now, once, and its result as a further constant."""
    jaxpr = without_dead_code(closed.jaxpr)
    given = zip(jaxpr.invars[variables:], arguments, strict=True)
    unknown = {*jaxpr.invars[:variables]}
    unknown |= {atom for atom, value in given if isinstance(value, jax.ShapeDtypeStruct)}
    results = []
    for equation in jaxpr.eqns:
        if any(not isinstance(atom, Literal) and atom in unknown for atom in equation.invars):
            if is_collective(equation):
                raise TypeError(
                    f"{name} has a collective, such as lax.psum, of values that vary within the "
                    "solve. Each member solves on its own, so they cannot exchange those. Solve "
                    f"outside the vmap or shard_map and put that inside {name}, or pass sharded "
                    "arrays in args and use jnp.sum."
                )
            unknown.update(equation.outvars)
        if is_collective(equation):
            results += equation.outvars

    inputs = [*closed.consts, *[None] * variables, *arguments]
    values = interpret(without_dead_code(jaxpr.replace(outvars=results)), inputs, bind)

    def remaining(*leaves: Any) -> list[Any]:
        ready = iter(values)

        def apply(equation: Any, operands: list[Any]) -> list[Any]:
            if is_collective(equation):
                return [next(ready) for _ in equation.outvars]
            return bind(equation, operands)

        return interpret(jaxpr, [*closed.consts, *leaves], apply)

    return jax.make_jaxpr(remaining)(*(atom.aval for atom in jaxpr.invars))
