"""A user's function as a jaxpr with a fingerprint, so that equal computations compile once.

`jax.jit` keys its cache on the function object. That recompiles for every fresh lambda,
and misses a change in a variable that the function reads. Tracing on every call and keying
on what was traced does neither.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from objpen_jax._src.base.jaxprs import equations

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


@dataclass(frozen=True)
class Traced:
    """A function of flat leaves. The arrays that it closed over are passed to each call."""

    fingerprint: Hashable
    output_tree: Any
    output_shapes: tuple[tuple[int, ...], ...]
    output_dtypes: tuple[np.dtype, ...]
    jaxpr: Any = field(compare=False)
    """None for a function that was not given."""


def trace(function: Callable[..., Any], leaves: Sequence[Any]) -> tuple[Traced, list[Array]]:
    """Trace `function`, which must be a fresh object, and return what it closed over."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*leaves)
    outputs, tree = jax.tree.flatten(shapes)
    fingerprint = _fingerprint(closed.jaxpr)
    if any(equation.primitive.name in _CUSTOM_RULES for equation in equations(closed.jaxpr)):
        fingerprint = fingerprint, _derivative_fingerprint(closed, leaves)
    traced = Traced(
        fingerprint,
        tree,
        tuple(output.shape for output in outputs),
        tuple(output.dtype for output in outputs),
        # Newer jaxprs carry their constants, which a cache must not keep alive.
        ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr,
    )
    return traced, list(closed.consts)


def _derivative_fingerprint(closed: Any, leaves: Sequence[Any]) -> Hashable:
    """A custom derivative rule is opaque in a jaxpr, so it is known by what it computes."""

    def pullback(constants: list[Array], *inputs: Array) -> Any:
        outputs, backward = jax.vjp(
            lambda *inputs: jax.core.eval_jaxpr(closed.jaxpr, constants, *inputs), *inputs
        )
        return backward(outputs)

    if not all(jnp.issubdtype(output.dtype, jnp.floating) for output in closed.out_avals):
        return object()
    return _value_key(jax.make_jaxpr(pullback)(closed.consts, *leaves))


def _fingerprint(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def define(variables: Sequence[Any]) -> Hashable:
        numbers.update({variable: len(numbers) + i for i, variable in enumerate(variables)})
        return tuple(variable.aval for variable in variables)

    def use(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            (atom.aval, np.asarray(atom.val).tobytes())
            if isinstance(atom, Literal)
            else numbers[atom]
            for atom in atoms
        )

    parts = [define([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        parameters = equation.params
        if equation.primitive.name in _CUSTOM_RULES:
            parameters = dict(enumerate(jaxprs_in_params(parameters)))
        parts.append(
            (
                equation.primitive,
                use(equation.invars),
                _value_key(parameters),
                define(equation.outvars),
            )
        )
    return (*parts, use(jaxpr.outvars))


def _value_key(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _fingerprint(value.jaxpr), _value_key(list(value.consts))
    if isinstance(value, Jaxpr):
        return _fingerprint(value)
    if isinstance(value, dict):
        return tuple((name, _value_key(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_value_key, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if hasattr(value, "__array__") and hasattr(value, "shape") and not isinstance(value, type):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        return value.shape, value.dtype, np.asarray(value).tobytes()
    # What cannot be compared equals nothing, which costs a compilation and is never stale.
    return value if isinstance(value, Hashable) else object()
