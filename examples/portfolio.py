"""The best return under a cap on the variance. It is dense, and so gets the dense solver."""

import jax.numpy as jnp
import numpy as np

from examples.common import run

RISK = 0.02


def market(assets):
    """The expected returns, and their covariance."""
    number = np.arange(assets)
    exposures = 0.1 * np.cos(0.37 * np.outer(number + 1, np.arange(1, 11)))
    covariance = exposures @ exposures.T + np.diag(0.02 + 0.01 * np.sin(1.3 * number) ** 2)
    return 0.06 + 0.04 * np.sin(2.1 * number), covariance


def problem(assets):
    returns, covariance = market(assets)
    return {
        "f": lambda weights: -jnp.dot(returns, weights),
        "x0": np.full(assets, 1 / assets),
        "ineq": lambda weights: weights @ covariance @ weights - RISK**2,
        "eq": lambda weights: jnp.sum(weights) - 1,
        "bounds": (0, 0.05),
    }


if __name__ == "__main__":
    run(problem, 500)
