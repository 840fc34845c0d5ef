"""The bisection on M, which all three algorithms share."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.published.minimisers import Minimiser
from objpen_jax._src.solve import history
from objpen_jax._src.solve.history import History

Function = Callable[[Array], Array]
Cost = Callable[[Array, Array], Array]


class Tolerances(NamedTuple):
    zero: Array
    """A violation this small counts as none. So does this share of M, as a gap between f and M."""
    least_eps: Array
    max_steps: Array


class Level(NamedTuple):
    j: Array
    x: Array
    a: Array
    b: Array
    eps: Array
    steps: Array
    is_optimal: Array
    history: History | None


def bisect(
    f: Function,
    g: Function,
    p: Cost,
    minimise: Minimiser,
    first: Level,
    eta: Array,
    tolerances: Tolerances,
    verbose: bool,
) -> Level:
    """Algorithm 7, if `p(t, eps)` is p_ε. Step 1 is the `first` level."""
    zero, least_eps, max_steps = tolerances

    def level(last: Level) -> Level:
        j, x, a, b, eps = last[:5]
        M = (a + b) / 2

        def G(x: Array, eps: Array) -> Array:  # Equation (16).
            return (f(x) - M) ** 2 + jnp.sum(p(g(x), eps))

        def reaches_M(x: Array) -> Array:
            return f(x) - M <= zero * jnp.maximum(jnp.abs(M), 1)

        def violation(x: Array) -> Array:
            return jnp.max(g(x), initial=0)

        # Step 2. Departure: the minimum is local, and is not sought further once G = 0.
        is_zero = lambda x: reaches_M(x) & (violation(x) <= zero)  # noqa: E731
        x, steps = minimise(G, x, eps, is_zero, max_steps - last.steps)
        # Step 3: M is above the optimal value. Departure: G = 0 is tested to a tolerance.
        too_high = reaches_M(x)
        # Step 4: M is too low if x is infeasible, and otherwise x is the solution.
        too_low = ~too_high & (violation(x) > zero)
        # Departure: ε shrinks only while M stays, and the end waits until it is at its floor.
        stays = ~too_high & ~too_low

        row = History(M, a, b, eps, f(x), violation(x), steps, x)
        if verbose:
            history.show("eps", jnp.where(goes_on(last), j + 1, 0), row)
        return Level(
            j=j + 1,
            x=x,
            a=jnp.where(too_low, M, a),
            b=jnp.where(too_high, M, b),
            eps=jnp.where(stays, jnp.maximum(eta * eps, least_eps), eps),
            steps=last.steps + jnp.maximum(steps, 1),
            is_optimal=stays & (eps <= least_eps),
            history=last.history and history.record(last.history, j + 1, row),
        )

    def goes_on(last: Level) -> Array:
        M = (last.a + last.b) / 2
        return ~last.is_optimal & (last.a < M) & (last.b > M) & (last.steps < max_steps)

    return lax.while_loop(goes_on, level, first)
