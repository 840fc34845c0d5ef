"""Edits and warm starts reuse a solver."""

import jax
import jax.numpy as jnp
import numpy as np
from support import close

import objpen_jax as op
from objpen_jax._src.solve import iteration


def test_python_floats_are_data_in_loops_and_kinks_and_a_warm_start_shares_the_program(monkeypatch):
    def solve(centre, weight, limit, x0=np.zeros(24), **options):  # noqa: B008
        def f(x):
            squares = jax.lax.scan(lambda total, u: (total + (u - centre) ** 2 / 2, None), 0.0, x)[
                0
            ]
            return squares + jax.jit(lambda x: weight * jnp.abs(x).sum())(x)

        return op.minimize(f, x0, ineq=lambda x: x - limit, **options)

    close(solve(2.0, 0.5, 3.0).x, 1.5)
    monkeypatch.delattr(iteration, "advance")
    results = [solve(2.0, 2.5, 3.0), solve(7.0, 1.0, 4.0, max_steps=99)]
    results.append(solve(7.0, 1.0, 4.1, results[1].x, warm_start=results[1], time_limit=9.0))
    close([result.x for result in results], np.repeat([[0], [4], [4.1]], 24, axis=1))
