"""An objective that is written out as a sum of squares, solved as the fit that it is.

Its Hessian has the square of its residuals' condition number, and so may have no digit left for
the floor of a valley. The residuals are read off the traced function, and kept beside it.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.jaxprs import bind_in_place, interpret
from objpen_jax._src.capture import revision
from objpen_jax._src.capture.degree import SUMS
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.capture.tracing import Traced
from objpen_jax._src.kinks import normal_form
from objpen_jax._src.kinks.graph import PRODUCTS, Node, Value, graph_of
from objpen_jax._src.transforms.protocol import Data, Start, Transform
from objpen_jax._src.xla.cholesky import SMALL


class _NoFitError(Exception):
    pass


@dataclass(frozen=True)
class Squares(Transform):
    """It adds nothing, and derivatives of the solution still come from f as it was written.

    A fit's step costs several of Newton's, so a sum that is seldom ill-conditioned is left alone:
    one of no more squares than variables, or one with a straight term, such as a control's cost.
    """

    @classmethod
    def of(cls, wrapped: Functions) -> "Squares | None":
        # Beyond this size, QR may take far longer than forming the Hessian.
        if wrapped.kind != "value" or wrapped.layout.size > SMALL:
            return None
        try:
            found = _residuals(wrapped)
        except _NoFitError:
            return None
        is_fit = found.output_shapes[0][0] > wrapped.layout.size
        return cls(wrapped, replace(wrapped, residuals=found)) if is_fit else None

    def lift(self, data: Data, start: Start) -> tuple[Start, None]:
        return start, None


def _residuals(functions: Functions) -> Traced:
    """The vector whose sum of squares is twice f."""
    written = functions.objective
    part = revision.retraced(
        functions, written, "normal", lambda inputs: normal_form.run(written.jaxpr, inputs)
    )
    nodes = graph_of(functions, part)
    f = next((each for node in nodes for each in node.outputs if each.is_returned), None)
    if f is None:
        raise _NoFitError

    def residuals(inputs: list[Any]) -> list[Array]:
        operands = {}

        def apply(equation: Any, given: list[Any]) -> list[Any]:
            operands[id(equation)] = given
            return bind_in_place(equation, given)

        (value,) = interpret(part.jaxpr, inputs, apply)
        return [2**0.5 * _Reader(operands, _bent(nodes)).roots(f, value)]

    return revision.retraced(functions, part, "residuals", residuals)


def _bent(nodes: list[Node]) -> set[Value]:
    """The values that may not be affine in x."""
    bent: set[Value] = set()
    for node in nodes:
        moving = [each for each in node.inputs if each.moves]
        straight = node.name in (*SUMS, "neg", "sub") and node.name != "scan"
        if node.name in PRODUCTS:
            straight = not node.inputs[1].moves if node.name == "div" else len(moving) == 1
        if not straight or bent.intersection(moving):
            bent.update(node.outputs)
    return bent


class _Reader(NamedTuple):
    operands: dict[int, list[Any]]
    """What each equation was given, by its `id`."""
    bent: set[Value]

    def roots(self, value: Value, array: Any) -> Array:
        """With a further axis, along which their squares sum to the `array` that `value` holds."""
        node, shape = value.source, value.type.shape
        if not value.moves and value.is_nonnegative:
            return jnp.sqrt(array)[..., None]
        if not value.moves or node is None or not jnp.issubdtype(value.type.dtype, jnp.floating):
            raise _NoFitError

        def both() -> list[Array]:
            pair = self._of(node, 0), self._of(node, 1)
            return [jnp.broadcast_to(each, (*shape, each.shape[-1])) for each in pair]

        if node.exponent == 2:
            return self._squared(node).reshape(*shape, -1)
        if node.name == "reduce_sum":
            axes = node.equation.params["axes"]
            return jnp.moveaxis(self._of(node, 0), axes, range(-len(axes), 0)).reshape(*shape, -1)
        if node.name == "add":
            return jnp.concatenate(both(), -1)
        if node.name == "mul" and not all(each.moves for each in node.inputs):
            return jnp.multiply(*both())
        if node.name == "div" and not node.inputs[1].moves:
            return jnp.divide(*both())
        if node.name == "convert_element_type":
            return self._of(node, 0)
        raise _NoFitError

    def _of(self, node: Node, place: int) -> Array:
        return self.roots(node.inputs[place], self.operands[id(node.equation)][place])

    def _squared(self, node: Node) -> Array:
        base = node.inputs[0]
        if base not in self.bent:
            raise _NoFitError
        # A norm has no derivative at zero, where its square has.
        if base.source is not None and base.source.exponent == 1 / 2:
            return self._of(base.source, 0)
        return self.operands[id(node.equation)][0]
