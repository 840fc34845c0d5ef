"""Heat a square plate, or a cube, toward a wanted profile, under a cap on its temperature.

The temperature y solves -Δy + y³ - y = heating, and is zero on the edge.
"""

import jax.numpy as jnp
import numpy as np

from examples.common import run


def problem(side, dimensions=2):
    spacing = 1 / (side + 1)
    place = spacing * np.arange(1, side + 1)
    dip = 2 * place * (place - 1)
    wanted = 1 + sum(np.ix_(*[dip] * dimensions)) * 2 / dimensions

    def cost(plate):
        misses = (plate["temperature"] - wanted) ** 2
        return spacing**dimensions / 2 * jnp.sum(misses + 0.001 * plate["heating"] ** 2)

    def balance(plate):
        inside = plate["temperature"]
        bend = sum(jnp.diff(inside, 2, axis, prepend=0, append=0) for axis in range(dimensions))
        return -bend + spacing**2 * (inside**3 - inside - plate["heating"])

    return {
        "f": cost,
        "x0": {"temperature": np.zeros(wanted.shape), "heating": np.full(wanted.shape, 3.0)},
        "eq": balance,
        "bounds": ({"temperature": None, "heating": 1.5}, {"temperature": 0.185, "heating": 4.5}),
    }


if __name__ == "__main__":
    run(problem, 30)
