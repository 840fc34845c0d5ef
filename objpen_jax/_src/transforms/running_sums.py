"""A long `cumsum` as states s with sᵢ = sᵢ₋₁ + uᵢ, so that what reads it stays sparse."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import lax

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.base.jaxprs import bind
from objpen_jax._src.capture.functions import Functions
from objpen_jax._src.capture.tracing import Traced
from objpen_jax._src.kinks.graph import graph_of
from objpen_jax._src.kinks.sites import Site, numbered, site_of
from objpen_jax._src.transforms.protocol import Data, Start, Transform
from objpen_jax._src.transforms.substitution import with_sites

# The dense rows of a shorter sum cost less than its states.
_SHORTEST = 100
# With more states than this for each variable, the rows were short anyway.
_MOST_STATES = 4


@dataclass(frozen=True)
class RunningSums(Transform):
    probe: Functions = field(compare=False)
    """The functions with the variables added to the true sums, which are its further rows."""

    @classmethod
    def of(cls, wrapped: Functions) -> "RunningSums | None":
        sites = {
            at: _long_sums(wrapped, part) for at, part in enumerate(wrapped.parts) if part.jaxpr
        }
        count = sum(site.size for own in sites.values() for site in own)
        if not 0 < count <= _MOST_STATES * wrapped.layout.size:
            return None
        functions = with_sites(wrapped, sites, (), _as_state, is_equality=True)
        probe = with_sites(wrapped, sites, (), _as_offset)
        return cls(wrapped, functions, probe, operations=(("cumsum", count),))

    def lift(self, data: Data, start: Start) -> tuple[Start, tuple[()]]:
        size, count, warm = start.x.size, self.wrapped.equalities.size, start.warm
        x = jnp.pad(data.usable(start.x), (0, self.added))
        problem = self.probe.bind(data.tuned(()), x[None][:0])
        rows, _, backward = problem.rows.linearise(x)
        if warm is not None:
            slopes = problem.objective.linearise(x).backward(jnp.ones((), x.dtype))
            slopes += backward(jnp.pad(warm.multipliers, (0, self.added)))
            warm = warm._replace(multipliers=jnp.concatenate([warm.multipliers, -slopes[size:]]))
        return Start(jnp.concatenate([start.x, finite_or(rows[count:], 0)]), warm), ()


def _long_sums(functions: Functions, part: Traced) -> list[Site]:
    numbers = numbered(part.jaxpr)
    return [
        site_of(numbers, node)
        for node in graph_of(functions, part)
        if node.name == "cumsum" and node.moves and node.output.type.dtype.kind == "f"
        if node.output.type.shape[node.equation.params["axis"]] >= _SHORTEST
    ]


def _as_state(site: Site, equation: Any, operands: list[Any], given: Any, _: Any) -> Any:
    states, axis = given[0], equation.params["axis"]
    shift = (-1, 1, 0) if equation.params["reverse"] else (1, -1, 0)
    widths = [shift if each == axis else (0, 0, 0) for each in range(states.ndim)]
    return states, states - lax.pad(states, jnp.zeros((), states.dtype), widths) - operands[0]


def _as_offset(site: Site, equation: Any, operands: list[Any], given: Any, _: Any) -> Any:
    """The slope in an offset of a term is what that term's equality must balance."""
    (sums,) = bind(equation, [operands[0] + given[0].astype(operands[0].dtype)])
    return sums, sums
