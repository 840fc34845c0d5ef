"""A fit through an ODE: the rates and the first amount of A → B → C, from samples of B."""

import diffrax
import jax.numpy as jnp
import numpy as np

TIMES, START, ANSWER = np.linspace(0, 8, 25), np.array([1.0, 0.3, 0.8]), [1.2, 0.45, 1]
DATA, BOUNDS = 1.6 * (np.exp(-0.45 * TIMES) - np.exp(-1.2 * TIMES)), (0, 10)


def residuals(p):
    term = diffrax.ODETerm(lambda t, y, p: jnp.array([-p[0] * y[0], p[0] * y[0] - p[1] * y[1]]))
    saved, y0 = diffrax.SaveAt(ts=TIMES), jnp.array([p[2], 0])
    solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 8, 0.1, y0, p, saveat=saved)
    return solution.ys[:, 1] - DATA
