"""The car of examples/car.py, from the states that a controller meets."""

import dataclasses

import jax
import numpy as np
import pytest
from support import close

import objpen_jax as op
from examples import car
from examples.common import runge_kutta

pytestmark = pytest.mark.slow

STAGES = 10


def test_a_start_on_the_edge_of_the_obstacle():
    # The first state is then held by an equality at the limit of an inequality.
    start = np.array([car.DISC[0], car.DISC[1] + car.RADIUS, 0.0, car.CRUISE])
    result = op.minimize(**car.problem(STAGES, start))
    assert result.success
    close(result.x["states"][0], start)
    assert np.hypot(*(result.x["states"][:, :2] - np.array([car.DISC])).T).min() > car.RADIUS - 1e-8


def test_a_float32_loop_keeps_solving_as_the_states_come_to_rest():
    def plan(state, **options):
        return op.minimize(**car.problem(STAGES, state) | options)

    def tick(earlier, _):
        states, controls = earlier.x["states"], earlier.x["controls"]
        state = runge_kutta(car.rate, states[0], controls[0], car.HORIZON / STAGES)
        result = plan(state, x0=earlier.x, warm_start=earlier)
        return result, result

    with jax.enable_x64(False):
        # A failed result is a cold start, so one compiled solve serves every tick.
        shapes = jax.eval_shape(plan, car.START)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        guess = jax.tree.map(np.float32, car.problem(STAGES)["x0"])
        _, results = jax.lax.scan(tick, dataclasses.replace(blank, x=guess), length=40)
    assert results.success.all() and results.steps.max() < 40
    close(results.x["states"][-1, 0, 1:], [0, 0, car.CRUISE], 1e-3)
