"""A function of the flat x, with the best derivatives that it has."""

import abc
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import LinearMap, map_rows
from objpen_jax._src.problem.box import Box
from objpen_jax._src.xla.kernels import inf_norm, times, transposed_times
from objpen_jax._src.xla.seeds import identity


class Calculus(NamedTuple):
    """How JAX can differentiate a function. The defaults are those of an ordinary one."""

    first: Literal["both", "transposed", "reverse", "forward"] = "both"
    """The modes that work. "transposed" is reverse mode whose pullback can be transposed."""
    second: Literal["forward", "reverse", "differences"] = "forward"
    """How the gradient is differentiated in its turn."""
    vectorises: bool = True
    """Whether `vmap` works on the derivatives, which a callback may forbid."""


class Linear(NamedTuple):
    """A function's value at a point, and the products with its Jacobian J there."""

    value: Array
    forward: LinearMap
    """J·step."""
    backward: LinearMap
    """Jᵀ·weights."""


class Stencil(NamedTuple):
    """Where differences may be taken: inside `box`, over a fraction of `scale`."""

    box: Box
    scale: Array
    machine_eps: float
    moves_fixed: bool = False
    """Whether a fixed variable may move, as it must for a derivative in its value."""


class Function(abc.ABC):
    """What the solver asks of f, which returns a scalar, and of the rows, which are a vector."""

    vectorises: bool
    is_gauss_newton: bool = False
    """Whether `curvature` leaves out the residuals' own."""

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def linearise(self, x: Array) -> Linear: ...

    @abc.abstractmethod
    def curvature(self, x: Array, weights: Array, stencil: Stencil) -> LinearMap:
        """Products with the Hessian of weights·function."""

    def near(self, x: Array, nearby: Array) -> Array:
        """The value at a point so close to x that a quadratic model would serve."""
        return self(nearby)


class Differentiated(Function):
    """A JAX function, differentiated as its `Calculus` allows.

    `jacobian` stands in for `whole_jacobian` of it, so that its users can share one trace.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        calculus: Calculus,
        jacobian: Callable[[Array], tuple[Array, Array]] | None = None,
    ) -> None:
        self.jacobian = jacobian or functools.partial(whole_jacobian, function, calculus)
        self.function, self.calculus, self.vectorises = function, calculus, calculus.vectorises

    def __call__(self, x: Array) -> Array:
        return self.function(x)

    def linearise(self, x: Array) -> Linear:
        if self.calculus.first in ("forward", "reverse"):
            return from_jacobian(*self.jacobian(x))
        if self.calculus.first == "both":
            value, pushforward = jax.linearize(self.function, x)
            transposed = jax.linear_transpose(pushforward, x)
            return Linear(value, pushforward, lambda weights: transposed(weights)[0])
        value, pullback = jax.vjp(self.function, x)
        return Linear(
            value,
            lambda step: jax.linear_transpose(pullback, value)((step,))[0],
            lambda weights: pullback(weights)[0],
        )

    def gradient(self, x: Array, weights: Array) -> Array:
        """The gradient of weights·function."""
        if self.calculus.first == "forward":
            return self.linearise(x).backward(weights)
        return jax.grad(lambda x: jnp.sum(weights * self.function(x)))(x)

    def curvature(self, x: Array, weights: Array, stencil: Stencil) -> LinearMap:
        def gradient(x: Array) -> Array:
            return self.gradient(x, weights)

        if self.calculus.second == "forward":
            return jax.linearize(gradient, x)[1]
        if self.calculus.second == "reverse":
            # The Hessian is symmetric, so its transpose serves.
            pullback = jax.vjp(gradient, x)[1]
            return lambda step: pullback(step)[0]
        return differences(gradient, x, stencil)


@dataclass
class Stacked(Function):
    """Functions end to end. Each keeps its own kind of derivative."""

    parts: Sequence[Function]
    sizes: Sequence[int]

    def __post_init__(self) -> None:
        self.vectorises = all(part.vectorises for part in self.parts)

    def __call__(self, x: Array) -> Array:
        return _joined([part(x) for part in self.parts], x)

    def linearise(self, x: Array) -> Linear:
        linears = [part.linearise(x) for part in self.parts]

        def backward(weights: Array) -> Array:
            pairs = zip(linears, self.split(weights), strict=True)
            return _summed([linear.backward(own) for linear, own in pairs], x)

        return Linear(
            _joined([linear.value for linear in linears], x),
            lambda step: _joined([linear.forward(step) for linear in linears], x),
            backward,
        )

    def curvature(self, x: Array, weights: Array, stencil: Stencil) -> LinearMap:
        pairs = zip(self.parts, self.split(weights), strict=True)
        products = [part.curvature(x, own, stencil) for part, own in pairs]
        return lambda step: _summed([product(step) for product in products], x)

    def split(self, rows: Array) -> Sequence[Array]:
        return lax.split(rows, self.sizes) if len(self.sizes) > 1 else [rows] * len(self.sizes)


class Unless(Function):
    """A function, or zero if it is set `aside`.

    Its value is still NaN outside its domain, so that no step leaves that; unless x is `outside`.
    """

    def __init__(self, aside: Array, outside: Array, function: Function) -> None:
        self.aside, self.outside, self.function = aside, outside, function
        self.vectorises, self.is_gauss_newton = function.vectorises, function.is_gauss_newton

    def __call__(self, x: Array) -> Array:
        value = self.function(x)
        return jnp.where(self.aside, jnp.where(self.outside, 0, 0 * value), value)

    def linearise(self, x: Array) -> Linear:
        value, forward, backward = self.function.linearise(x)
        return Linear(jnp.where(self.aside, 0, value), *map(self._masked, (forward, backward)))

    def curvature(self, x: Array, weights: Array, stencil: Stencil) -> LinearMap:
        return self._masked(self.function.curvature(x, weights, stencil))

    def near(self, x: Array, nearby: Array) -> Array:
        return jnp.where(self.aside, 0, self.function.near(x, nearby))

    def _masked(self, apply: LinearMap) -> LinearMap:
        return lambda vector: jnp.where(self.aside, 0, apply(vector))


def _joined(parts: list[Array], x: Array) -> Array:
    return jnp.concatenate(parts) if parts else jnp.zeros(0, x.dtype)


def _summed(parts: list[Array], x: Array) -> Array:
    return sum(parts[1:], parts[0]) if parts else jnp.zeros_like(x)


def whole_jacobian(
    function: Callable[[Array], Array], calculus: Calculus, x: Array
) -> tuple[Array, Array]:
    """The value and J, of a function that has products with J on one side only."""
    if calculus.first == "forward":
        value, pushforward = jax.linearize(function, x)
        columns = map_rows(pushforward, identity(x.size, x.dtype), calculus.vectorises)
        return value, columns.reshape(x.size, value.size).T
    value, pullback = jax.vjp(function, x)
    seeds = identity(value.size, value.dtype).reshape(value.size, *value.shape)
    return value, map_rows(lambda seed: pullback(seed)[0], seeds, calculus.vectorises)


def from_jacobian(value: Array, jacobian: Array) -> Linear:
    return Linear(
        value,
        lambda step: times(jacobian, step).reshape(value.shape),
        lambda weights: transposed_times(jacobian, weights.ravel()),
    )


def differences(gradient: LinearMap, x: Array, stencil: Stencil) -> LinearMap:
    """Hessian products by central differences. Beside a bound, the pair of points moves inward."""
    box, scale, machine_eps, moves_fixed = stencil
    loose = box.fixed & moves_fixed
    lower, upper = jnp.where(loose, -jnp.inf, box.lower), jnp.where(loose, jnp.inf, box.upper)
    scale = jnp.where(box.fixed, jnp.maximum(jnp.abs(x), 1), scale)

    def product(step: Array) -> Array:
        size = inf_norm(step / scale)
        # This length balances the error of the difference against rounding.
        length = machine_eps ** (1 / 3) / jnp.where(size > 0, size, 1)
        half = jnp.where(jnp.isfinite(size), length * step, 0)
        centre = jnp.clip(x, lower + jnp.abs(half), upper - jnp.abs(half))
        ends = jnp.clip(jnp.stack([centre + half, centre - half]), lower[None], upper[None])
        ahead, behind = lax.map(gradient, ends)
        return (ahead - behind) / (2 * length)

    return product
