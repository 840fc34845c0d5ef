"""The derivative of the KKT conditions in the parameters, at a fixed solution."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from objpen_jax._src.base.arrays import map_rows
from objpen_jax._src.capture import calculus
from objpen_jax._src.capture.functions import Functions, Parameters
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import Differentiated, Stencil
from objpen_jax._src.xla.kernels import times
from objpen_jax._src.xla.seeds import identity


class ParameterDerivative(NamedTuple):
    """Each is linear in the change of the parameters, so that JAX can transpose it."""

    gradient: Array
    """Of the Lagrangian."""
    value: Array
    rows: Array


def parameter_derivative(
    functions: Functions,
    parameters: Parameters,
    changes: dict[int, Array],
    x: Array,
    multipliers: Array,
    stencil: Stencil,
) -> ParameterDerivative:
    """`changes` maps the number of a leaf of `parameters` to its tangent."""
    weights = jnp.ones((), x.dtype), *lax.split(multipliers, functions.row_counts)
    gradients, values = zip(
        *(
            _of_one_function(functions, index, parameters, changes, x, own, stencil)
            if changes and own.size
            else (jnp.zeros_like(x), jnp.zeros_like(own))
            for index, own in enumerate(weights)
        ),
        strict=True,
    )
    return ParameterDerivative(
        sum(gradients[1:], gradients[0]), values[0], jnp.concatenate(values[1:])
    )


def _of_one_function(
    functions: Functions,
    index: int,
    parameters: Parameters,
    changes: dict[int, Array],
    x: Array,
    weights: Array,
    stencil: Stencil,
) -> tuple[Array, Array]:
    """The change in the gradient of weights·function, and in the function."""
    leaves, tree = jax.tree.flatten(parameters)
    moving = {number: jnp.asarray(leaves[number]) for number in changes}

    def evaluate(x: Array, moving: dict[int, Array]) -> Array:
        filled = [moving.get(number, leaf) for number, leaf in enumerate(leaves)]
        return functions.evaluate(index, jax.tree.unflatten(tree, filled), x)

    def weighted(x: Array, moving: dict[int, Array]) -> tuple[Array, Array]:
        value = evaluate(x, moving)
        return jnp.sum(weights * value), value

    if not calculus.is_ordinary(functions.parts[index].jaxpr):
        point, restore = ravel_pytree((x, moving))
        joint = jax.jit(lambda point: evaluate(*restore(point)))
        found = calculus.discover(functools.partial(Differentiated, joint), point)
        if found is None:
            raise calculus.no_derivative(f"{functions.parts[index].name}, in args,", joint, point)
        if (found.first, found.second) != ("both", "forward"):
            change = ravel_pytree(changes)[0].astype(point.dtype)
            return _by_matrices(Differentiated(joint, found), point, change, weights, stencil)
    conditions = jax.grad(weighted, has_aux=True)
    return jax.jvp(lambda moving: conditions(x, moving), (moving,), (changes,))[1]


def _by_matrices(
    joint: Differentiated, point: Array, change: Array, weights: Array, stencil: Stencil
) -> tuple[Array, Array]:
    """For a function of x and the parameters, end to end, whose tangents JAX cannot transpose.

    The mixed second derivative is symmetric, so it is found by moving x, once for each variable.
    """
    size, dtype = point.size - change.size, stencil.scale.dtype

    def widened(values: Array, filler: Any) -> Array:
        extra = jnp.full(change.size, filler, point.dtype)
        return jnp.concatenate([values.astype(point.dtype), extra])

    box = Box(
        jnp.stack([widened(stencil.box.lower, -jnp.inf), widened(stencil.box.upper, jnp.inf)])
    )
    wider = stencil._replace(box=box, scale=lax.stop_gradient(widened(stencil.scale, 1)))
    curvature = joint.curvature(point, weights, wider)
    mixed = map_rows(curvature, identity(size, point.dtype, point.size), joint.vectorises)
    seeds = identity(weights.size, dtype).reshape(weights.size, *weights.shape)
    slopes = map_rows(joint.linearise(point).backward, seeds, joint.vectorises)
    return (
        times(mixed[:, size:], change).astype(dtype),
        times(slopes[:, size:], change).reshape(weights.shape).astype(dtype),
    )
