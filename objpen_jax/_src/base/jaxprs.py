"""Walking a jaxpr, and running it with other rules for its equations."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

Apply = Callable[[Any, list[Any]], Sequence[Any]]

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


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
