"""Step 2: a local minimum of G, by Newton's method or by L-BFGS."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from objpen_jax._src.base.arrays import select
from objpen_jax._src.linalg.dense import DenseSystem
from objpen_jax._src.newton.inertia import Equations, corrected_step
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import inf_norm

Penalty = Callable[[Array, Array], Array]
Test = Callable[[Array], Array]

# A level that has not been minimised in this many steps will not be.
_NEWTON_STEPS, _LBFGS_STEPS = 100, 300
# c₁ of Nocedal and Wright (3.4).
_ARMIJO = 1e-4
# Toward a kinked function, ε begins here and falls by this factor.
_SMOOTHING = 1e-2


class Minimiser(Protocol):
    def __call__(
        self, G: Penalty, x: Array, eps: Array, is_zero: Test, max_steps: Array
    ) -> tuple[Array, Array]:
        """The minimiser of `G(x, eps)` from x, and the number of steps."""


class _Descent(NamedTuple):
    x: Array
    steps: Array
    done: Array
    memory: Any


def _descend(step: Any, x: Array, memory: Any, is_zero: Test, max_steps: Array) -> Any:
    def goes_on(last: _Descent) -> Array:
        return ~last.done & ~is_zero(last.x) & (last.steps < max_steps)

    return lax.while_loop(goes_on, step, _Descent(x, jnp.int32(0), jnp.asarray(False), memory))[:2]


def newton(G: Penalty, x: Array, eps: Array, is_zero: Test, max_steps: Array) -> Any:
    """With a multiple of the identity added until the Hessian is definite, and Armijo's rule."""
    machine_eps, no_rows = jnp.finfo(x.dtype).eps, jnp.zeros((0, x.size), x.dtype)

    def step(last: _Descent) -> _Descent:
        x = last.x
        value, gradient = jax.value_and_grad(G)(x, eps)
        system, right = DenseSystem(jax.hessian(G)(x, eps), no_rows), (-gradient, no_rows[:, 0])
        attempt = corrected_step(system, Equations(0 * x, right[1], right))
        move, size = attempt.answer.step, jnp.maximum(inf_norm(x), 1)
        decrement = -gradient @ move
        noise = SHARED.noise * machine_eps * (value + jnp.sqrt(value) * size + eps)

        def is_too_long(length: Array) -> Array:
            falls = G(x + length * move, eps) <= value - _ARMIJO * length * decrement + noise
            return ~falls & (length * inf_norm(move) > machine_eps * size)

        # Beside a kink G has next to no curvature, so Newton's step may be far too long.
        longest = jnp.minimum(SHARED.most_move * size / inf_norm(move), 1)
        length = lax.while_loop(is_too_long, lambda length: length / 2, longest)
        is_small = ~(length * inf_norm(move) > machine_eps * size)
        # G cannot show the last digits of x, so the gradient has the last word.
        settled = (decrement <= noise) & (decrement >= last.memory / 2)
        following = jnp.where(is_small, x, x + length * move)
        return _Descent(following, last.steps + 1, is_small | settled, decrement)

    return _descend(step, x, eps + jnp.inf, is_zero, jnp.minimum(max_steps, _NEWTON_STEPS))


def lbfgs(memory: int, G: Penalty, x: Array, eps: Array, is_zero: Test, max_steps: Array) -> Any:
    optimiser = optax.lbfgs(memory_size=memory)

    def of_x(x: Array) -> Array:
        return G(x, eps)

    def step(last: _Descent) -> _Descent:
        value, gradient = jax.value_and_grad(of_x)(last.x)
        move, state = optimiser.update(
            gradient, last.memory, last.x, value=value, grad=gradient, value_fn=of_x
        )
        x = last.x + move
        moved = inf_norm(x - last.x) > jnp.finfo(x.dtype).eps * inf_norm(x)
        return _Descent(select(moved, x, last.x), last.steps + 1, ~moved, state)

    return _descend(step, x, optimiser.init(x), is_zero, jnp.minimum(max_steps, _LBFGS_STEPS))


def as_limit(
    minimise: Minimiser, G: Penalty, x: Array, eps: Array, is_zero: Test, max_steps: Array
) -> Any:
    """The kinked function (6), as the limit of (16) while ε falls to `eps`; see Theorem 5."""

    def stage(last: _Descent) -> _Descent:
        width = jnp.maximum(_SMOOTHING * last.memory, eps)
        x, steps = minimise(G, last.x, width, is_zero, max_steps - last.steps)
        return _Descent(x, last.steps + steps, width <= eps, width)

    return _descend(stage, x, jnp.ones_like(eps), is_zero, max_steps)
