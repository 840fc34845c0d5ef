"""examples/car.py as CasADi's graphs, stage by stage as Fatrop wants it."""

import casadi
import numpy as np

from examples import car
from examples.common import runge_kutta

STAGES = 20
QUIET = {"ipopt": {"print_level": 0, "sb": "yes"}, "fatrop": {"print_level": 0}}


def _rate(state, control):
    heading, speed = state[2], state[3]
    turn = speed * casadi.tan(control[0]) / car.WHEELBASE
    return casadi.vertcat(
        speed * casadi.cos(heading), speed * casadi.sin(heading), turn, control[1]
    )


def as_vector(plan):
    return np.hstack([plan["states"], np.vstack([plan["controls"], np.zeros(2)])]).ravel()[:-2]


def solver(name, stages=STAGES, **settings):
    """A function of the start and of a guess, with the solver's statistics as `.stats()`."""
    step, start = car.HORIZON / stages, casadi.SX.sym("start", 4)
    x = casadi.SX.sym("x", 6 * stages + 4)
    cost, rows, equality = 0, [], []
    for stage in range(stages + 1):
        state = x[6 * stage : 6 * stage + 4]
        cost += state[1] ** 2 + (state[3] - car.CRUISE) ** 2
        if stage < stages:
            control = x[6 * stage + 4 : 6 * stage + 6]
            cost += 10 * control[0] ** 2 + control[1] ** 2
            rows.append(
                x[6 * stage + 6 : 6 * stage + 10] - runge_kutta(_rate, state, control, step)
            )
            equality += [True] * 4
        if not stage:
            rows.append(state - start)
            equality += [True] * 4
        rows.append(car.RADIUS**2 - (state[0] - car.DISC[0]) ** 2 - (state[1] - car.DISC[1]) ** 2)
        equality.append(False)
    options = {"print_time": False, name: QUIET[name] | settings}
    if name == "fatrop":
        options |= {"structure_detection": "auto", "equality": equality}
    nlp = {"x": x, "p": start, "f": step * cost, "g": casadi.vertcat(*rows)}
    function = casadi.nlpsol("car", name, nlp, options)
    top = np.tile(np.r_[[np.inf] * 4, car.CONTROL_LIMITS], stages + 1)[:-2]
    limits = {"lbx": -top, "ubx": top, "lbg": np.where(equality, 0, -np.inf), "ubg": 0}
    limits = {key: casadi.DM(value) for key, value in limits.items()}

    def solve(start, guess):
        return function(x0=guess, p=start, **limits)

    solve.stats = function.stats
    return solve
