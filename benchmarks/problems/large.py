"""Two problems of any size: `ball` has two dense rows, and `chain` has n - 1 sparse ones."""

import numpy as np

OPTIMA = {
    ("ball", 10_000): 45719.3986,
    ("ball", 100_000): 457257.750,
    ("chain", 10_000): 6615.20797,
    ("chain", 100_000): 66145.2595,
}


def ball(size, total):
    """The objective and the keywords of `op.minimize`. `total` sums JAX or CasADi vectors."""
    index = np.arange(size)
    weights, centre = 1 + 9 * index / size, 2 * np.sin(index)
    return lambda x: total((x - centre) ** 2 * weights + 0.1 * x**4), {
        "ineq": lambda x: total(x**2) / size - 0.25,
        "eq": lambda x: total(x) / size - 0.1,
        "bounds": (-0.6, 0.7),
    }


def chain(size, total):
    centre = 2 * np.sin(0.3 * np.arange(size))
    return lambda x: total((x - centre) ** 2), {"ineq": lambda x: x[:-1] ** 2 + x[1:] ** 2 - 1}


BUILDERS = {"ball": ball, "chain": chain}
