"""Finding out, by tracing alone, which derivatives a function has."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.jaxprs import bind, equations, interpret, opening_jits
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import Calculus, Differentiated, Stencil
from objpen_jax._src.xla.marking import ARITHMETIC

# These have every derivative, so a function made of them needs no trial, which would lengthen
# the first call.
_ORDINARY = (ARITHMETIC - {"while", "custom_jvp_call"}) | {"cumsum", "dot_general", "scatter-add"}

_REMEDIES = {
    "pure_callback": "Give the callback a derivative with jax.custom_jvp or jax.custom_vjp",
    "io_callback": "Use jax.pure_callback, with a derivative from jax.custom_jvp or jax.custom_vjp",
}
_ANY_REMEDY = (
    "Give that part a rule with jax.custom_jvp or jax.custom_vjp, or put jax.lax.stop_gradient "
    "around its input if it has no slope"
)


def is_ordinary(jaxpr: Any) -> bool:
    return all(equation.primitive.name in _ORDINARY for equation in equations(jaxpr))


def discover(
    differentiated: Callable[[Calculus], Differentiated], x: Any, order: int = 2
) -> Calculus | None:
    """The best derivatives that a function can be `differentiated` with, or None if it has none."""
    function = differentiated(Calculus()).function
    reverse = _traces(lambda x: jax.grad(lambda x: jnp.sum(function(x)))(x), x)
    forward = _traces(lambda x: jax.jvp(function, (x,), (x,)), x)

    def first(calculus: Calculus) -> Callable[[Array], Array]:
        return lambda x: differentiated(calculus).linearise(x).forward(x)

    def second(calculus: Calculus) -> Callable[[Array], Array]:
        def product(x: Array) -> Array:
            stencil = Stencil(Box(jnp.zeros((0, x.size), x.dtype)), x, 1.0)
            return differentiated(calculus).curvature(x, function(x), stencil)(x)

        return product

    if not (reverse or forward):
        return None
    # Until vectorising is known to work, nothing may rely on it.
    found = Calculus("forward", "differences", vectorises=False)
    if reverse:
        found = found._replace(first="both" if forward else "transposed")
        found = found if _traces(first(found), x) else found._replace(first="reverse")
    if order == 1:
        # Only seeds are then vectorised, and never the point.
        def products(x: Array) -> tuple[Array, Array]:
            value, *maps = differentiated(found._replace(vectorises=True)).linearise(x)
            return jax.vmap(maps[0])(jnp.stack([x, x])), jax.vmap(maps[1])(jnp.stack([value] * 2))

        return found._replace(vectorises=_traces(products, x))
    for better in found._replace(second="forward"), found._replace(second="reverse"):
        if _traces(second(better), x):
            found = better
            break
    found = found._replace(vectorises=True)
    both = jax.vmap(lambda x: (first(found)(x), second(found)(x)))
    return found._replace(vectorises=_traces(lambda x: both(jnp.stack([x, x])), x))


def _traces(work: Callable[[Array], Any], x: Any) -> bool:
    # JAX and the libraries on it refuse a derivative with all manner of exceptions.
    try:
        traced = jax.make_jaxpr(work)(x)
    except Exception:
        return False
    return can_compile(traced.jaxpr)


def can_compile(derivative: Any) -> bool:
    """Forward mode through a `custom_vjp` traces, and fails only when compiled."""
    return all(equation.primitive.name != "custom_lin" for equation in equations(derivative))


def no_derivative(name: str, function: Callable[[Array], Array], x: Any) -> TypeError:
    """The error for a function that neither mode can differentiate."""
    traced, reached = jax.make_jaxpr(function)(x), []

    def noted(equation: Any, operands: list[Any]) -> Sequence[Any]:
        reached.append(equation)
        return bind(equation, operands)

    def run(x: Array) -> list[Any]:
        return interpret(traced.jaxpr, [*traced.consts, x], opening_jits(noted))

    try:
        jax.eval_shape(lambda x: jax.jvp(run, (x,), (x,)), x)
    except Exception as error:
        operation = reached[-1].primitive.name
        inside = (equation.primitive.name for equation in equations(traced.jaxpr))
        remedy = next((_REMEDIES[each] for each in inside if each in _REMEDIES), _ANY_REMEDY)
        refusal = TypeError(
            f"{name} has no derivative: JAX cannot differentiate its operation {operation} "
            f"({str(error).splitlines()[0]}). {remedy}, or call "
            "scipy.optimize.minimize(..., method=op.scipy_method), which takes finite differences."
        )
        refusal.__cause__ = error
        return refusal
    return TypeError(
        f"{name} has no derivative: it has a custom_vjp, which allows only reverse mode, and an "
        "operation such as lax.while_loop, which allows only forward mode. Use lax.scan for the "
        "loop, or write the rule with jax.custom_jvp."
    )
