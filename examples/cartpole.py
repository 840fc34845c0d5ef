"""Swing a pole up on a cart in two seconds, with the least force.

The state is (position, angle, speed, spin).
"""

import jax.numpy as jnp
import numpy as np

from examples.common import run, shooting_gaps

CART, POLE, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81
GOAL = np.array([1.0, np.pi, 0.0, 0.0])


def rate(state, force):
    _, angle, speed, spin = state
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    inertia, push = CART + POLE * sine**2, force + POLE * LENGTH * spin**2 * sine
    acceleration = (push + POLE * GRAVITY * sine * cosine) / inertia
    swing = -(push * cosine + (CART + POLE) * GRAVITY * sine) / (LENGTH * inertia)
    return jnp.array([speed, spin, acceleration, swing])


def problem(stages):
    step = 2 / stages

    def dynamics(plan):
        states = plan["states"]
        return states[0], shooting_gaps(rate, states, plan["forces"], step), states[-1] - GOAL

    track = np.array([2, np.inf, np.inf, np.inf])
    return {
        "f": lambda plan: step * jnp.sum(plan["forces"] ** 2),
        "x0": {"states": np.linspace(0, GOAL, stages + 1), "forces": np.zeros(stages)},
        "eq": dynamics,
        "bounds": ({"states": -track, "forces": -20}, {"states": track, "forces": 20}),
    }


if __name__ == "__main__":
    run(problem, 40)
