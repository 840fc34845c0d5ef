"""Euclidean norms in a user's function, and a curvature for them that holds at their tips.

‖u‖ has no curvature along u, so near u = 0 Newton's step shoots through the tip and a solve jams.
The quadratic that majorises the norm has the curvature I/‖u‖ in every direction, and its minimisers
converge to the tip: that is Weiszfeld's method (1937). Values and gradients stay as they are.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Literal

from objpen_jax._src.base.jaxprs import Apply, bind, interpret
from objpen_jax._src.capture.singularities import guarded_root, is_root

_SUMS = ("add", "add_any", "reduce_sum")
_COPIES = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze")


def has_norms(jaxpr: Any) -> bool:
    called = (each.params["jaxpr"].jaxpr for each in jaxpr.eqns if each.primitive.name == "jit")
    return bool(_norms(jaxpr)) or any(map(has_norms, called))


def run_majorised(
    jaxpr: Any, inputs: Sequence[Any], share: Array, apply: Apply = bind
) -> list[Any]:
    """The outputs, with this `share` of the majorant's curvature in each norm."""
    norms = _norms(jaxpr)

    def majorised(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if id(equation) in norms:
            own = share.astype(operands[0].dtype)
            return [guarded_root(operands[0], lambda square: _root(square, own))]
        if equation.primitive.name == "jit" and has_norms(equation.params["jaxpr"].jaxpr):
            called = equation.params["jaxpr"]
            return run_majorised(called.jaxpr, [*called.consts, *operands], share, apply)
        return apply(equation, operands)

    return interpret(jaxpr, inputs, majorised)


def _norms(jaxpr: Any) -> set[int]:
    """The ids of the equations that take the root of a sum of squares."""
    squares, found = set(), set()
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, equation.invars
        sums = [not isinstance(atom, Literal) and atom in squares for atom in operands]
        if is_root(equation) and sums[0]:
            found.add(id(equation))
        squared = name == "square" or (name == "integer_pow" and equation.params["y"] == 2)
        squared |= name in ("mul", "dot_general") and operands[0] is operands[1]
        # A weight, which the other factor is taken for, keeps a sum of squares one.
        weighted = name in ("mul", "div", *_COPIES) and any(sums)
        if squared or weighted or (name in _SUMS and all(sums)):
            squares.update(equation.outvars)
    return found


@jax.custom_jvp
def _root(square: Array, share: Array) -> Array:
    return lax.sqrt(square)


@_root.defjvp
def _root_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The majorant holds the root's slope fixed.
    square, share = primals
    held = lax.stop_gradient(square)
    slope = lax.rsqrt(held + (1 - share) * (square - held)) / 2
    return _root(square, share), slope * tangents[0]
