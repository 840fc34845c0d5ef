"""One plan of a car's controller: hold the lane at 8 m/s for three seconds, and miss a disc.

The state is (along, across, heading, speed), and the controls are (steering, acceleration).
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import objpen_jax as op
from examples.common import run, runge_kutta, shooting_gaps

HORIZON, WHEELBASE, CRUISE = 3.0, 2.5, 8.0
DISC, RADIUS = (12.0, -1.0), 2.0
CONTROL_LIMITS = np.array([0.4, 3.0])
START = np.array([0.0, 0.0, 0.0, 5.0])


def rate(state, control):
    _, _, heading, speed = state
    turn = speed * jnp.tan(control[0]) / WHEELBASE
    return jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), turn, control[1]])


def problem(stages, start=START):
    step = HORIZON / stages

    def cost(plan, _):
        (_, across, _, speed), (steering, acceleration) = plan["states"].T, plan["controls"].T
        effort = jnp.sum(10 * steering**2 + acceleration**2)
        return step * (jnp.sum(across**2 + (speed - CRUISE) ** 2) + effort)

    def intrusion(plan, _):
        along, across = plan["states"].T[:2]
        return RADIUS**2 - (along - DISC[0]) ** 2 - (across - DISC[1]) ** 2

    def dynamics(plan, start):
        states = plan["states"]
        return states[0] - start, shooting_gaps(rate, states, plan["controls"], step)

    coasting = np.tile(START, (stages + 1, 1))
    coasting[:, 0] = START[3] * step * np.arange(stages + 1)
    return {
        "f": cost,
        "x0": {"states": coasting, "controls": np.zeros((stages, 2))},
        "ineq": intrusion,
        "eq": dynamics,
        "bounds": tuple({"states": None, "controls": sign * CONTROL_LIMITS} for sign in (-1, 1)),
        "args": (start,),
    }


def shifted(result):
    """One tick later, the old plan is one stage further on. Its `x` is the next guess."""

    def shift(values):
        return jnp.concatenate([values[1:], values[-1:]])

    ineq, (_, gaps), lower, upper = result.multipliers
    ineq, lower, upper, plan = jax.tree.map(shift, (ineq, lower, upper, result.x))
    last = drive(plan["states"][-1], plan["controls"][-1], len(gaps))
    plan["states"] = plan["states"].at[-1].set(last)
    moved = type(result.multipliers)(ineq, (gaps[0], shift(gaps)), lower, upper)
    return dataclasses.replace(result, x=plan, multipliers=moved)


def drive(state, control, stages):
    return runge_kutta(rate, state, control, HORIZON / stages)


def closed_loop(first, ticks, gusts=0.0, **options):
    """The results of each tick, and the cost of the road that was really driven."""
    stages = len(first.x["controls"])

    def tick(carry, gust):
        state, earlier = carry
        control, guess = earlier.x["controls"][0], shifted(earlier)
        cost = state[1] ** 2 + (state[3] - CRUISE) ** 2 + 10 * control[0] ** 2 + control[1] ** 2
        state = drive(state, control, stages) + gust
        result = op.minimize(
            **problem(stages, state) | {"x0": guess.x}, warm_start=guess, **options
        )
        return (state, result), (result, cost * HORIZON / stages)

    start = first.x["states"][0], first
    results, costs = jax.lax.scan(tick, start, gusts + jnp.zeros((ticks, 4)))[1]
    return results, costs.sum()


if __name__ == "__main__":
    run(problem, 20)
