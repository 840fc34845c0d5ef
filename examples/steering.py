"""Steer a particle of constant thrust to a given height and speed, in the least time.

The model is that of the COPS collection (Dolan, Moré and Munson). The state is the position and
then the velocity, in a plane.
"""

import jax.numpy as jnp
import numpy as np

from examples.common import run, trapezoid_gaps

THRUST = 100.0
# How far the particle has come by then is free.
GOAL = np.array([0.0, 5.0, 45.0, 0.0])


def problem(stages):
    def dynamics(path):
        states, angle = path["states"], path["angle"]
        push = THRUST * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)
        rates = jnp.concatenate([states[:, 2:], push], axis=1)
        gaps = trapezoid_gaps(states, rates, path["duration"] / stages)
        return gaps, states[0], states[-1, 1:] - GOAL[1:]

    guess = np.linspace(0, GOAL, stages + 1)
    return {
        "f": lambda path: path["duration"],
        "x0": {"states": guess, "angle": np.zeros(stages + 1), "duration": 1.0},
        "eq": dynamics,
        "bounds": (
            {"states": None, "angle": -np.pi / 2, "duration": 0},
            {"states": None, "angle": np.pi / 2, "duration": None},
        ),
    }


if __name__ == "__main__":
    run(problem, 400)
