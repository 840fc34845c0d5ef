"""The worst of several functions, as: minimise t subject to fs(x) <= t."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.base.jaxprs import bind_in_place, interpret
from objpen_jax._src.capture import revision
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.transforms.protocol import Data, Start, Transform
from objpen_jax._src.xla.kernels import inf_norm


@dataclass(frozen=True)
class Epigraph(Transform):
    """The variable is t over a unit, which is the tuning, so that small pieces are resolved."""

    @classmethod
    def of(cls, wrapped: Functions) -> "Epigraph | None":
        if wrapped.kind != "worst":
            return None
        pieces, unit = wrapped.objective, jax.ShapeDtypeStruct((), wrapped.layout.dtype)
        functions = revision.with_variables(wrapped, 1, unit)

        def excess(inputs: list[Any], level: Array, unit: Array) -> list[Array]:
            values = interpret(pieces.jaxpr, inputs, bind_in_place)
            return [value - unit * level[0] for value in values]

        worst = revision.retraced(functions, pieces, "t", lambda _, level, unit: [unit * level])
        rows = revision.retraced(functions, pieces, "fs - t", excess)
        parts = worst, *wrapped.parts[1:], revision.as_rows(rows)
        return cls(wrapped, replace(functions, parts=parts, kind="value"))

    def lift(self, data: Data, start: Start) -> tuple[Start, Array]:
        x, warm = data.usable(start.x), start.warm
        worst, _, backward = self.wrapped.differentiated(0, data.parameters).linearise(x)
        slopes = finite_or(backward(jnp.ones_like(worst)) * data.scale(x), 0)
        size = jnp.maximum(jnp.abs(worst), inf_norm(slopes))
        unit = jnp.where(size > 0, jnp.minimum(size, 1), 1)
        if warm is not None:
            assert warm.weights is not None
            warm = warm._replace(multipliers=jnp.concatenate([warm.multipliers, warm.weights]))
        return Start(jnp.append(start.x, finite_or(worst, 0) / unit), warm), unit

    def lower(self, multipliers: Array) -> tuple[Array, Array]:
        count = self.wrapped.equalities.size
        return multipliers[:count], multipliers[count:]
