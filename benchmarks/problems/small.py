"""Example 11, HS71 and HS113, written so that JAX, CasADi and NumPy can all evaluate them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Small(NamedTuple):
    """`ineq` and `eq` return lists. Random starts lie within `spread` of `start`."""

    f: Callable
    ineq: Callable
    eq: Callable
    bounds: tuple | None
    start: np.ndarray
    spread: float
    best: float

    def starts(self, count):
        noise = np.random.default_rng(0).uniform(-1, 1, (count, self.start.size))
        return np.clip(self.start + self.spread * noise, *(self.bounds or (None, None)))

    def keywords(self):
        return {
            "ineq": lambda x: jnp.array(self.ineq(x)),
            "eq": lambda x: jnp.array(self.eq(x)),
            "bounds": self.bounds,
        }

    def reached(self, points):
        """How many points are feasible to 1e-6, with f right to 1e-6."""
        x = np.asarray(points).T
        violation = np.max([*self.ineq(x), *map(np.abs, self.eq(x))], axis=0)
        return int(np.sum((violation <= 1e-6) & (np.abs(self.f(x) - self.best) <= 1e-6)))


# fmt: off
PROBLEMS = {
    "Example 11": Small(
        lambda x: (x[0]**2 + x[1]**2 + 2*x[2]**2 + x[3]**2 - 5*x[0] - 5*x[1] - 21*x[2] + 7*x[3]),
        lambda x: [
            2*x[0]**2 + x[1]**2 + x[2]**2 + 2*x[0] + x[1] + x[3] - 5,
            x[0]**2 + x[1]**2 + x[2]**2 + x[3]**2 + x[0] - x[1] + x[2] - x[3] - 8,
            x[0]**2 + 2*x[1]**2 + x[2]**2 + 2*x[3]**2 - x[0] - x[3] - 10,
        ],
        lambda x: [], None, np.zeros(4), 50, -44.2338366712,
    ),
    "HS71": Small(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        lambda x: [25 - x[0] * x[1] * x[2] * x[3]],
        lambda x: [x[0]**2 + x[1]**2 + x[2]**2 + x[3]**2 - 40],
        (1.0, 5.0), np.array([1.0, 5, 5, 1]), 1, 17.0140172889,
    ),
    "HS113": Small(
        lambda x: (
            x[0]**2 + x[1]**2 + x[0]*x[1] - 14*x[0] - 16*x[1] + (x[2] - 10)**2 + 4*(x[3] - 5)**2
            + (x[4] - 3)**2 + 2*(x[5] - 1)**2 + 5*x[6]**2 + 7*(x[7] - 11)**2 + 2*(x[8] - 10)**2
            + (x[9] - 7)**2 + 45
        ),
        lambda x: [
            4*x[0] + 5*x[1] - 3*x[6] + 9*x[7] - 105,
            10*x[0] - 8*x[1] - 17*x[6] + 2*x[7],
            -8*x[0] + 2*x[1] + 5*x[8] - 2*x[9] - 12,
            3*(x[0] - 2)**2 + 4*(x[1] - 3)**2 + 2*x[2]**2 - 7*x[3] - 120,
            5*x[0]**2 + 8*x[1] + (x[2] - 6)**2 - 2*x[3] - 40,
            (x[0] - 8)**2 / 2 + 2*(x[1] - 4)**2 + 3*x[4]**2 - x[5] - 30,
            x[0]**2 + 2*(x[1] - 2)**2 - 2*x[0]*x[1] + 14*x[4] - 6*x[5],
            -3*x[0] + 6*x[1] + 12*(x[8] - 8)**2 - 7*x[9],
        ],
        lambda x: [], None, np.array([2.0, 3, 5, 5, 1, 2, 7, 3, 6, 10]), 5, 24.3062090682,
    ),
}
# fmt: on


def numpy_functions(name):
    """f, its gradient and SLSQP's constraints, in plain NumPy."""
    problem = PROBLEMS[name]
    if name != "HS71":
        value, gradient = _quadratic(problem.f, problem.start.size)
        rows, jacobian = _quadratic(lambda x: -jnp.array(problem.ineq(x)), problem.start.size)
        return value, gradient, [{"type": "ineq", "fun": rows, "jac": jacobian}]

    def gradient(x):
        a, b, c, d = x
        return np.array([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])

    return problem.f, gradient, [
        {"type": "ineq", "fun": lambda x: x.prod() - 25, "jac": lambda x: x.prod() / x},
        {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
    ]  # fmt: skip


def _quadratic(function, size):
    orders = function, jax.jacfwd(function), jax.hessian(function)
    constant, linear, square = (np.array(jax.jit(order)(np.zeros(size))) for order in orders)
    return lambda x: constant + (linear + square @ x / 2) @ x, lambda x: linear + square @ x
