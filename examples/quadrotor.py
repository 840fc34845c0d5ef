"""Fly a quadrotor of unit mass round a column in three seconds.

The state is the position, the velocity, (roll, pitch, yaw) and the rates about the body's axes.
"""

import jax.numpy as jnp
import numpy as np

from examples.common import run, shooting_gaps

GRAVITY, ARM, DRAG = 9.81, 0.2, 0.02
INERTIA = np.array([0.01, 0.01, 0.02])
GOAL = np.array([4.0, 3.0, 1.0] + [0.0] * 9)
COLUMN, RADIUS = (2.0, 1.3), 0.8


def rate(state, rotors):
    _, velocity, angles, spin = jnp.split(state, 4)
    (sin_roll, sin_pitch, sin_yaw), (cos_roll, cos_pitch, cos_yaw) = (
        jnp.sin(angles),
        jnp.cos(angles),
    )
    lean = cos_roll * sin_pitch
    up = [
        lean * cos_yaw + sin_roll * sin_yaw,
        lean * sin_yaw - sin_roll * cos_yaw,
        cos_roll * cos_pitch,
    ]
    acceleration = jnp.sum(rotors) * jnp.array(up) - jnp.array([0, 0, GRAVITY])

    yawing = (sin_roll * spin[1] + cos_roll * spin[2]) / cos_pitch
    turning = [spin[0] + yawing * sin_pitch, cos_roll * spin[1] - sin_roll * spin[2], yawing]
    front, left, back, right = rotors
    torque = jnp.array(
        [ARM * (left - right), ARM * (back - front), DRAG * (front - left + back - right)]
    )
    spinning = (torque - jnp.cross(spin, INERTIA * spin)) / INERTIA
    return jnp.concatenate([velocity, acceleration, jnp.array(turning), spinning])


def problem(stages):
    step, hover = 3 / stages, GRAVITY / 4

    def cost(flight):
        effort = jnp.sum((flight["rotors"] - hover) ** 2)
        return step * (effort + 0.1 * jnp.sum(flight["states"][:, 9:] ** 2))

    def intrusion(flight):
        east, north = flight["states"].T[:2]
        return RADIUS**2 - (east - COLUMN[0]) ** 2 - (north - COLUMN[1]) ** 2

    def dynamics(flight):
        states = flight["states"]
        return states[0], shooting_gaps(rate, states, flight["rotors"], step), states[-1] - GOAL

    return {
        "f": cost,
        "x0": {"states": np.linspace(0, GOAL, stages + 1), "rotors": np.full((stages, 4), hover)},
        "ineq": intrusion,
        "eq": dynamics,
        "bounds": ({"states": None, "rotors": 0}, {"states": None, "rotors": 5}),
    }


if __name__ == "__main__":
    run(problem, 20)
