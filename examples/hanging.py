"""A chain of length 4 that hangs between posts of heights 1 and 3. Its length is one dense row.

The model is that of the COPS collection (Dolan, Moré and Munson).
"""

import jax.numpy as jnp
import numpy as np

from examples.common import run, trapezoid_gaps


def problem(pieces):
    step = 1 / pieces

    def along_chain(chain, values):
        return jnp.trapezoid(values * jnp.sqrt(1 + chain["slope"] ** 2), dx=step)

    def shape(chain):
        height = chain["height"]
        gaps = trapezoid_gaps(height, chain["slope"], step)
        return gaps, height[0] - 1, height[-1] - 3, along_chain(chain, 1) - 4

    across = np.linspace(0, 1, pieces + 1)
    return {
        "f": lambda chain: along_chain(chain, chain["height"]),
        "x0": {"height": 4 * across**2 - 2 * across + 1, "slope": 8 * across - 2},
        "eq": shape,
    }


if __name__ == "__main__":
    run(problem, 800)
