"""A battery's dispatch, hour by hour, with its kinks and its running sum written as they come."""

import jax.numpy as jnp
import numpy as np

from examples.common import run

WEAR, PEAK_CHARGE, POWER, STORE = 5.0, 5000.0, 2.0, 4.0


def forecast(hours):
    hour, noise = np.arange(hours), np.random.default_rng(0).normal(size=(2, hours))
    price = 60 + 30 * np.sin(hour * np.pi / 12) + 10 * noise[0]
    return price, 3 + np.sin((hour - 3) * np.pi / 12) + 0.1 * noise[1]


def problem(hours):
    price, load = forecast(hours)

    def bill(charge):
        drawn = load + charge
        return price @ drawn + WEAR * jnp.abs(charge).sum() + PEAK_CHARGE * jnp.max(drawn)

    return {
        "f": bill,
        "x0": np.zeros(hours),
        "ineq": lambda charge: jnp.abs(jnp.cumsum(charge)) - STORE,
        "bounds": (-POWER, POWER),
    }


if __name__ == "__main__":
    run(problem, 24 * 30)
