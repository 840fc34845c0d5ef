"""Goddard's rocket: the greatest height, with a free final time and a singular arc.

The model is that of the COPS collection (Dolan, Moré and Munson), in its units. The state is
(height, speed, mass).
"""

import jax.numpy as jnp
import numpy as np

from examples.common import run, trapezoid_gaps

DRY_MASS, TOP_THRUST, EXHAUST_SPEED = 0.6, 3.5, 0.5
LAUNCH = np.array([1.0, 0.0, 1.0])


def problem(stages):
    def dynamics(flight):
        states, thrust = flight["states"], flight["thrust"]
        height, speed, mass = states.T
        drag = 310 * speed**2 * jnp.exp(500 * (1 - height))
        acceleration = (thrust - drag) / mass - 1 / height**2
        rates = jnp.stack([speed, acceleration, -thrust / EXHAUST_SPEED], axis=1)
        gaps = trapezoid_gaps(states, rates, flight["duration"] / stages)
        return gaps, states[0] - LAUNCH, mass[-1] - DRY_MASS

    share = np.linspace(0, 1, stages + 1)
    guess = np.stack([np.ones_like(share), share * (1 - share), 1 - (1 - DRY_MASS) * share], axis=1)
    return {
        "f": lambda flight: -flight["states"][-1, 0],
        "x0": {"states": guess, "thrust": np.full(stages + 1, TOP_THRUST / 2), "duration": 1.0},
        "eq": dynamics,
        "bounds": (
            {"states": [1, 0, DRY_MASS], "thrust": 0, "duration": 0},
            {"states": [None, None, 1], "thrust": TOP_THRUST, "duration": None},
        ),
    }


if __name__ == "__main__":
    run(problem, 400)
