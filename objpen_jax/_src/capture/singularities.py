"""Points where JAX's derivative is NaN, though the function around them may be smooth.

‖v‖·v is smooth at zero, and so is (t/p)ᵠ in p and q for a datum t = 0. The chain rule multiplies
zero by an infinite slope there. With a huge slope in its place, the product is zero as it should
be, and a slope that is really infinite is still plain to see. Only a root's value
changes, and by less than 10⁻²⁹.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from objpen_jax._src.base.rewriting import as_equation, with_bodies, with_equations

# The huge slope is this power of the largest number, which leaves room for other factors.
_HUGE_POWER = 0.75
_TYPES = (np.float32, np.float64)


def guarded(jaxpr: Any) -> Any:
    """With such roots, powers and exponentials replaced, inside loops and branches too."""
    divisors = _divisor_terms(jaxpr)

    def replaced(equation: Any) -> Any:
        name, inputs, outputs = equation.primitive.name, equation.invars, equation.outvars
        if name not in ("sqrt", "pow", "exp") or any(at.aval.dtype not in _TYPES for at in inputs):
            return with_bodies(equation, guarded)
        exponent = inputs[-1].val if isinstance(inputs[-1], Literal) else None
        if name == "sqrt" or (name == "pow" and exponent == 1 / 2):
            return as_equation(_guarded_root, inputs[:1], outputs)
        if name == "pow" and (exponent is None or (0 < exponent < 2 and exponent != 1)):
            return as_equation(_guarded_power, inputs, outputs)
        if name == "exp" and outputs[0] in divisors:
            return as_equation(_guarded_exponential, inputs, outputs)
        return equation

    return with_equations(jaxpr, list(map(replaced, jaxpr.eqns)))


def _guarded_root(square: Array) -> Array:
    """At zero, the tangent of the root at a tiny number, so that √u·√u still has the slope 1."""
    zero, huge = square == 0, _huge(square)
    return jnp.where(zero, 1 / (2 * huge) + huge * square, lax.sqrt(jnp.where(zero, 1, square)))


def _guarded_power(base: Array, exponent: Array) -> Array:
    zero = (base == 0) & (exponent > 0) & (exponent < 2) & (exponent != 1)
    steep = _huge(base) * base * jnp.where(exponent < 1, 1, base)
    return jnp.where(zero, steep, jnp.where(zero, 1, base) ** exponent)


def _guarded_exponential(exponent: Array) -> Array:
    """For a divisor, whose square would overflow and whose quotient has long been level."""
    level = exponent > np.log(jnp.finfo(exponent.dtype).max).item() / 2
    held = functools.partial(_held, level)
    return held(jnp.exp(held(exponent)))


def _held(chosen: Array, values: Array) -> Array:
    return jnp.where(chosen, lax.stop_gradient(values), values)


def _huge(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** _HUGE_POWER


def _divisor_terms(jaxpr: Any) -> set[Any]:
    """The exponentials that are only divided by, alone or in a sum, as in 1/(1 + exp(u))."""
    readers: dict[Any, list[Any]] = {}
    for equation in jaxpr.eqns:
        for atom in equation.invars:
            if not isinstance(atom, Literal):
                readers.setdefault(atom, []).append(equation)
    returned = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}

    def divides(atom: Any, equation: Any) -> bool:
        if equation.primitive.name == "add":
            return is_divisor(equation.outvars[0])
        return equation.primitive.name == "div" and equation.invars[0] is not atom

    def is_divisor(atom: Any) -> bool:
        return atom not in returned and all(divides(atom, each) for each in readers.get(atom, []))

    exponentials = (each.outvars[0] for each in jaxpr.eqns if each.primitive.name == "exp")
    return set(filter(is_divisor, exponentials))
