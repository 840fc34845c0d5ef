"""Heat a square plate toward a wanted profile, under a cap on its temperature.

The temperature y solves -Δy + y³ - y = heating, and is zero on the edge.
"""

import jax.numpy as jnp
import numpy as np

from examples.common import run


def problem(side):
    spacing = 1 / (side + 1)
    place = spacing * np.arange(1, side + 1)
    dip = 2 * place * (place - 1)
    wanted = 1 + np.add.outer(dip, dip)

    def cost(plate):
        misses = (plate["temperature"] - wanted) ** 2
        return spacing**2 / 2 * jnp.sum(misses + 0.001 * plate["heating"] ** 2)

    def balance(plate):
        inside = plate["temperature"]
        framed = jnp.pad(inside, 1)
        around = framed[2:, 1:-1] + framed[:-2, 1:-1] + framed[1:-1, 2:] + framed[1:-1, :-2]
        return 4 * inside - around + spacing**2 * (inside**3 - inside - plate["heating"])

    return {
        "f": cost,
        "x0": {"temperature": np.zeros((side, side)), "heating": np.full((side, side), 3.0)},
        "eq": balance,
        "bounds": ({"temperature": None, "heating": 1.5}, {"temperature": 0.185, "heating": 4.5}),
    }


if __name__ == "__main__":
    run(problem, 30)
