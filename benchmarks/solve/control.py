"""The car of examples/car.py at 20 stages: alone, in a batch and in closed loop."""

import dataclasses
import time

import jax
import jax.numpy as jnp
import numpy as np

import objpen_jax as op
from benchmarks.problems import car_in_casadi
from benchmarks.problems.car_in_casadi import STAGES
from benchmarks.support import processes, results
from benchmarks.support.timing import compiled, median_seconds
from examples import car
from examples.common import runge_kutta

jax.config.update("jax_enable_x64", True)

MEMBERS, TICKS = 256, 30
STARTS = car.START + np.random.default_rng(0).uniform(-1, 1, (MEMBERS, 4)) * [1, 0.5, 0.1, 1]
GUESS = car_in_casadi.as_vector(car.problem(STAGES)["x0"])
# Fatrop's closed loop runs with whichever is fastest.
WARM_SETTINGS = [{}] + [
    {"mu_init": level, "bound_push": level, "bound_frac": level} for level in (1e-2, 1e-4, 1e-6)
]


def plan(start, **options):
    return op.minimize(**car.problem(STAGES, start) | options)


def drive(state, control):
    return runge_kutta(car.rate, state, control, car.HORIZON / STAGES)


def row(ours, peer_name, peer, count, first_call, steps, peer_steps, **timing):
    times = median_seconds([ours, peer], **timing)
    return {
        "peer": peer_name,
        "seconds": [each / count for each in times],
        "steps": [float(steps), float(peer_steps)],
        "first_call": first_call,
    }


def alone():
    first_call, ours = compiled(plan, car.START)
    peer, result = car_in_casadi.solver("ipopt"), ours()
    if not (result.success and np.isclose(result.fun, float(peer(car.START, GUESS)["f"]))):
        raise RuntimeError("The two solvers disagree.")
    steps = result.steps, peer.stats()["iter_count"]
    return row(
        ours, "IPOPT", lambda: peer(car.START, GUESS), 1, first_call, *steps, repeats=30, calls=10
    )


def batch():
    first_call, ours = compiled(jax.vmap(plan), STARTS)
    solve, result, steps = car_in_casadi.solver("fatrop"), ours(), []
    for start, value in zip(STARTS, result.fun, strict=True):
        if not value <= float(solve(start, GUESS)["f"]) * (1 + 1e-5):
            raise RuntimeError(f"Fatrop does better from {start}.")
        steps.append(solve.stats()["iter_count"])
    if not result.success.all():
        raise RuntimeError(result.message)

    def peer():
        return [solve(start, GUESS) for start in STARTS]

    return row(
        ours, "Fatrop", peer, MEMBERS, first_call, result.steps.mean(), np.mean(steps), repeats=7
    )


def shifted(values):
    """One tick later, the old plan is one stage further on."""
    return jnp.concatenate([values[1:], values[-1:]])


def our_loop(first):
    def tick(earlier, _):
        ineq, (_, gaps), lower, upper = earlier.multipliers
        ineq, lower, upper = jax.tree.map(shifted, (ineq, lower, upper))
        moved = earlier.multipliers._replace(
            ineq=ineq, eq=(gaps[0], shifted(gaps)), lower=lower, upper=upper
        )
        guess = jax.tree.map(shifted, earlier.x)
        guess["states"] = (
            guess["states"].at[-1].set(drive(guess["states"][-1], guess["controls"][-1]))
        )
        state = drive(earlier.x["states"][0], earlier.x["controls"][0])
        result = plan(state, x0=guess, warm_start=dataclasses.replace(earlier, multipliers=moved))
        return result, (result.x, result.fun, result.success, result.steps)

    return jax.lax.scan(tick, first, length=TICKS)[1]


def closed_loop():
    first_call, ours = compiled(our_loop, jax.jit(plan)(car.START))
    plans, values, success, our_steps = jax.device_get(ours())
    if not success.all():
        raise RuntimeError(f"Ticks {np.flatnonzero(~success)} failed.")
    # Fatrop gets the same states and the same shifted guesses, made beforehand.
    states, guesses = plans["states"][1:, 0], []
    for index in range(TICKS - 1):
        guess = {name: np.array(shifted(part[index])) for name, part in plans.items()}
        guess["states"][-1] = drive(guess["states"][-1], guess["controls"][-1])
        guesses.append(car_in_casadi.as_vector(guess))

    def run(solve):
        return [
            (float(solve(*pair)["f"]), solve.stats()["iter_count"])
            for pair in zip(states, guesses, strict=True)
        ]

    def cost(solve):
        began = time.perf_counter()
        agrees = np.allclose(np.array(run(solve))[:, 0], values[1:], 1e-5, 1e-6)
        return time.perf_counter() - began if agrees else np.inf

    solve = min((car_in_casadi.solver("fatrop", **each) for each in WARM_SETTINGS), key=cost)

    def peer():
        return [solve(*pair) for pair in zip(states, guesses, strict=True)]

    steps = our_steps.mean(), np.array(run(solve))[:, 1].mean()
    record = row(ours, "Fatrop", peer, 1, first_call, *steps, repeats=15)
    return record | {"seconds": [record["seconds"][0] / TICKS, record["seconds"][1] / (TICKS - 1)]}


CASES = {
    "one solve": alone,
    "per member of a batch of 256": batch,
    "per tick in closed loop": closed_loop,
}


def measure(name):
    return CASES[name]()


if __name__ == "__main__":
    found = dict(zip(CASES, processes.each(measure, [(name,) for name in CASES]), strict=True))
    print(*found.items(), sep="\n")
    results.save("control", found)
